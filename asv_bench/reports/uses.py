"""Short calls, long kernels, rows, lags, streams, threads and memory."""

import os
import subprocess
import sys
import tracemalloc
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

import packconv
from packconv._backends.isa import instruction_sets
from reports.common import best_seconds, recording, repeated, speedup, table, workload

convolve = partial(packconv.convolve, workers=1)


def over_oaconvolve(dtype: str = "d", **keywords: Any) -> float:
    pair = workload(800, dtype=dtype)
    return speedup(partial(convolve, *pair, **keywords), partial(scipy.signal.oaconvolve, *pair))


def _on_instruction_set(name: str) -> float:
    code = "from reports.uses import over_oaconvolve; print(over_oaconvolve())"
    environment = {**os.environ, "PACKCONV_ISA": name}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def _streaming(room: Any) -> float:
    chunks = workload(1, 512 * 256)[0].reshape(-1, 512)

    def ours() -> None:
        convolver = packconv.Convolver(room, workers=1)
        for chunk in chunks:
            convolver.process(chunk)

    def overlap_add() -> None:
        out = np.zeros(chunks.size + len(room))
        for i, chunk in enumerate(chunks):
            out[512 * i :][: 511 + len(room)] += scipy.signal.fftconvolve(chunk, room)

    return speedup(ours, overlap_add, 5)


def _cases(arguments: Namespace) -> Iterator[tuple[str, str, float]]:
    for length, taps, name, rival in [
        (4352, 65, "np.convolve", np.convolve),
        (64, 8, "scipy.signal.convolve", scipy.signal.convolve),
    ]:
        pair = workload(taps, length)
        ratio = speedup(repeated(partial(convolve, *pair)), repeated(partial(rival, *pair)))
        yield f"{length} samples, {taps} taps, repeated", f"`{name}`", ratio
    for length in (4410, 2**20):
        pair = workload(length, length)
        ratio = speedup(partial(convolve, *pair), partial(scipy.signal.fftconvolve, *pair))
        yield f"equal lengths, {length}", "`fftconvolve`", ratio
    yield '`mode="sym"`, N=800', "`oaconvolve`", over_oaconvolve(mode="sym")
    yield "complex64, N=800", "`oaconvolve`", over_oaconvolve("F")
    for name in instruction_sets():
        yield f"`PACKCONV_ISA={name}`, N=800", "`oaconvolve`", _on_instruction_set(name)

    signal, kernel = workload(32, 10**7)
    rows = signal.reshape(10_000, 1000)
    rival = partial(scipy.signal.oaconvolve, rows, kernel[None], axes=-1)
    ratio = speedup(partial(convolve, rows, kernel, axis=-1), rival, 5)
    yield "10,000 rows of 1000, 32 taps", "`oaconvolve(axes=-1)`", ratio
    pair = workload(2**22, 2**22)
    ours = partial(packconv.correlate, *pair, maxlag=100, workers=1)
    ratio = speedup(ours, partial(scipy.signal.correlate, *pair), 3)
    yield "`maxlag=100`, two signals of 2^22", "`scipy.signal.correlate`", ratio
    if arguments.data:
        room = recording(arguments.data / "rir_clap.wav")[0][:, 0]
        yield f"512-sample chunks, {len(room)} taps", "`fftconvolve` per chunk", _streaming(room)

    signal, kernel = workload(2048, 2**23)
    call = partial(packconv.convolve, signal, kernel, out=np.ones(2**23 + 2047))
    ratio = speedup(partial(call, workers=2), partial(call, workers=1), 30)
    yield "two workers, N=2048, L=2^23, `out=`", "one worker", ratio

    pair = workload(2**20, 2**20)
    ours = partial(packconv.correlate, *pair, "valid", workers=1)
    yield (
        "one output: `valid`, equal lengths",
        "`np.correlate`",
        speedup(ours, partial(np.correlate, *pair)),
    )
    call = partial(convolve, *workload(512, 512))
    ratio = speedup(repeated(call), repeated(partial(call, method="fft")))
    yield "512 samples, 512 taps", 'its own `method="fft"`', ratio


def _memory() -> Iterator[list[object]]:
    signal, kernel = workload(800, 2**26)
    for label, keywords in (
        ("full precision", {}),
        ("`snr_db=40`", {"snr_db": 40}),
        ("`sym`", {"mode": "sym"}),
    ):
        calls = {n: partial(convolve, signal[:n], kernel, **keywords) for n in (2**23, 2**26)}
        seconds = best_seconds(calls, 5)
        tracemalloc.start()
        result = calls[2**26]()
        extra = tracemalloc.get_traced_memory()[1] - result.nbytes
        tracemalloc.stop()
        yield [label, f"{extra / 1e6:.1f}", f"{seconds[2**26] / 8 / seconds[2**23]:.2f}"]


def report(arguments: Namespace) -> None:
    rows = ([case, rival, f"{ratio:.2f}"] for case, rival, ratio in _cases(arguments))
    table("Other uses", ["case", "against", "ratio"], rows)
    heads = ["L=2^26, N=800", "MB beyond input and output", "time per sample over that at 2^23"]
    table("Memory", heads, _memory())
