"""What it costs that the default's quiet outputs are as trustworthy as a direct sum's."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import packconv
from reports.common import median_time_ratio, recording, speedup, table, workload

convolve = partial(packconv.convolve, workers=1)
_TAPS = (128, 800, 2048)
_KINDS = ("excerpt", "low-pass", "high-pass")
_RECORDINGS = ("brahms_hungarian5", "vibe_ace", "trumpet", "speech_198")


def _ordinary_signals(data: Path | None) -> Iterator[tuple[str, Any]]:
    yield "noise", workload(1)[0]
    if data:
        for name in _RECORDINGS:
            yield name, recording(data / f"{name}.wav")[0][:, 0].copy()
        yield "ECG", np.load(data / "ecg_mitbih208_360hz.npy").astype(float)


def _hard_signals(length: int, dtype: str) -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(0)
    noise, place = rng.standard_normal(length, dtype), np.arange(length)
    yield "silent half of the time", np.where(place // 5000 % 2, noise, 0)
    yield "one sample in 1000 is not zero", np.where(rng.random(length) < 1e-3, noise, 0)
    yield "a fill value in every 3000", np.where(place % 3000, noise, np.finfo(dtype).min)


def _kernels(signal: Any, taps: int) -> dict[str, Any]:
    odd, loudest = taps - 1, max(int(np.abs(signal).argmax()) - taps, 0)
    filters = [scipy.signal.firwin(odd, 0.1, pass_zero=low) for low in (True, False)]
    return dict(zip(_KINDS, [signal[loudest:][:taps], *filters], strict=True))


def _over_plain_fft(signal: Any, kernel: Any, dtype: str) -> float:
    call = partial(convolve, signal.astype(dtype), kernel.astype(dtype))
    return median_time_ratio(call, partial(call, method="fft"), 2**25 // len(signal))


def _ordinary(data: Path | None) -> Iterator[list[object]]:
    for name, signal in _ordinary_signals(data):
        cells = [
            [_over_plain_fft(signal, _kernels(signal, taps)[kind], dtype) for taps in _TAPS]
            for dtype in "df"
            for kind in _KINDS
        ]
        yield [name, *(f"{min(cell):.2f} to {max(cell):.2f}" for cell in cells)]


def _hard() -> Iterator[list[object]]:
    for name, signal in _hard_signals(2**18, "d"):
        cells = []
        for taps in _TAPS:
            call = partial(convolve, signal, kernel := workload(taps)[1] / 1e4)
            theirs = partial(scipy.signal.convolve, signal, kernel, method="direct")
            cost = median_time_ratio(call, partial(call, method="fft"), 15)
            cells.append(f"{cost:.1f} ({speedup(call, theirs, 3):.1f})")
        yield [name, *cells]


def _where_scipy_sums_directly() -> Iterator[list[object]]:
    """The least favourable of noise and the hard signals, over the sizes that SciPy sums."""
    for length in 64, 512, 4096, 2**15, 2**18:
        ratios = [
            (speedup(*(partial(f, x, k) for f in (convolve, scipy.signal.convolve)), 9), len(k))
            for dtype in "df"
            for _, x in (*_hard_signals(length, dtype), ("noise", workload(1, length, dtype)[0]))
            for k in (workload(2**bits, 1, dtype)[1] / 1e4 for bits in range(1, 12))
            if len(k) <= length and scipy.signal.choose_conv_method(x, k) == "direct"
        ]
        yield [length, max(taps for _, taps in ratios), "{:.1f} (N={})".format(*min(ratios))]


def _other_inputs() -> Iterator[list[object]]:
    """Calls in which checking and converting the arguments is most of the work."""
    signal, kernel = workload(8, 64)
    long, few = workload(4, 50_000)
    for name, pair in {
        "float64 and float32": (signal, kernel.astype("f")),
        "int16 and float64": (signal.astype("h"), kernel),
        "every other sample": (np.repeat(signal, 2)[::2], kernel),
        "the longer second": (kernel, signal),
        "lists": (signal.tolist(), kernel.tolist()),
        "integers": (signal.astype(int), kernel.astype(int)),
        "booleans": (signal > 0, kernel > 0),
        "integers of 29 bits": ((signal * 2**22).astype(int), (kernel * 2**22).astype(int)),
        "50,000 integers, 4 taps": (long.astype(int), few.astype(int)),
    }.items():
        calls = (partial(function, *pair) for function in (convolve, scipy.signal.convolve))
        yield [name, f"{speedup(*calls, 200):.1f}"]


def report(arguments: Namespace) -> None:
    heads = [f"{dtype}, {kind}" for dtype in ("float64", "float32") for kind in _KINDS]
    table("Time over the plain FFT", ["signal", *heads], _ordinary(arguments.data))
    heads = ["signal", *(f"N={taps}" for taps in _TAPS)]
    table("The same on hard signals (and speed over SciPy's direct sum)", heads, _hard())
    heads = ["L", "most taps", "least speed over `scipy.signal.convolve`"]
    table("Where SciPy sums directly", heads, _where_scipy_sums_directly())
    table("64 samples and 8 taps, unless stated", ["input", "speed over SciPy"], _other_inputs())
