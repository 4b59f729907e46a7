"""packconv built by Clang, against the same built by GCC. Both must be installed."""

import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import packconv
from reports.common import GRID, PACKINGS, best_seconds, snr_db, table, workload

_ROOT = Path(__file__).resolve().parents[2]
_ROUNDS = 30
_CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "float64": ("d", {}),
    "float32": ("f", {}),
    "complex64": ("F", {}),
    "`snr_db=40`": ("d", {"snr_db": 40}),
    **{f"`{name}`": ("d", {"packing": name}) for name in PACKINGS},
}


@lru_cache(maxsize=1)
def _call(case: str, taps: int) -> Any:
    dtype, keywords = _CASES[case]
    return partial(packconv.convolve, *workload(taps, dtype=dtype), workers=1, **keywords)


def _seconds(case: str, taps: int) -> float:
    return best_seconds({case: _call(case, taps)}, 2)[case]


def _result(case: str, taps: int) -> Any:
    return _call(case, taps)()


def _location() -> str:
    return packconv.__file__


def _process_with(compiler: str, folder: Path) -> ProcessPoolExecutor:
    """A process that has imported that compiler's build."""
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-build-isolation", "--no-deps"]
    environment = {**os.environ, "CC": compiler}
    subprocess.run([*install, "--target", folder, _ROOT], env=environment, check=True)
    process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    editable = {"MESONPY_EDITABLE_SKIP": str(Path(sys.prefix, "build"))}
    with patch.dict(os.environ, editable), patch.object(sys, "path", [str(folder), *sys.path]):
        if not process.submit(_location).result().startswith(str(folder)):
            raise RuntimeError(f"another packconv hides the one that {compiler} built")
    return process


def _rows(gcc: ProcessPoolExecutor, clang: ProcessPoolExecutor) -> Iterator[list[object]]:
    order = random.Random(0)
    for case in _CASES:
        cells, agreement = [], []
        for taps in GRID:
            times: dict[ProcessPoolExecutor, list[float]] = {gcc: [], clang: []}
            for _ in range(_ROUNDS):
                for build in order.sample(list(times), 2):
                    times[build].append(build.submit(_seconds, case, taps).result())
            cells.append(f"{np.median(np.divide(times[gcc], times[clang])):.2f}")
            results = [build.submit(_result, case, taps).result() for build in (gcc, clang)]
            agreement.append(snr_db(*results))
        yield [case, *cells, f"{min(agreement):.0f}"]


def report(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        gcc, clang = (_process_with(name, Path(folder, name)) for name in ("gcc", "clang"))
        with gcc, clang:
            if hasattr(os, "sched_setaffinity"):  # two cores may differ in what they share
                for build in gcc, clang:
                    build.submit(os.sched_setaffinity, 0, {min(os.sched_getaffinity(0))}).result()
            heads = ["case", *(f"N={taps}" for taps in GRID), "agreement, dB"]
            table("Speed of Clang's build over GCC's (median)", heads, _rows(gcc, clang))
