"""Whether int16 or int8 lanes could beat float32 in a direct core on this processor."""

import ctypes
import subprocess
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

from packconv._native._machine import instruction_sets
from reports.common import best_seconds, table

_OUTPUTS = 2048


def report(arguments: Namespace) -> None:
    if "avx512" not in instruction_sets():
        raise SystemExit("this report needs AVX-512")
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "lanes.so"), Path(__file__).with_suffix(".c")
        subprocess.run(
            ["cc", "-O3", "-mavx512bw", "-shared", "-fPIC", source, "-o", built], check=True
        )
        cores = ctypes.CDLL(str(built))
    memory = np.ones(4 * _OUTPUTS + 16, np.float32)
    start = memory.ctypes.data + -memory.ctypes.data % 64
    x, out = (ctypes.c_void_p(start + 4 * at) for at in (0, 3 * _OUTPUTS))
    rows = []
    for taps in (8, 32, 128):
        names = ("float32", "int16", "int8")
        calls = {
            name: partial(getattr(cores, name), x, x, out, _OUTPUTS, taps, 500) for name in names
        }
        seconds = best_seconds(calls, 50)
        rows.append([taps, *(f"{seconds['float32'] / seconds[name]:.2f}" for name in names[1:])])
    table("Speed of the inner loop alone, over float32's", ["N", "int16", "int8"], rows)
