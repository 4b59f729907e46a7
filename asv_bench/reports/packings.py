"""What each packing gains on the default backend, over packconv's own full precision."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import scipy.signal

import packconv
from reports.common import (
    PACKINGS,
    best_seconds,
    geometric_mean,
    recording,
    snr_db,
    table,
    workload,
)

correlate = partial(packconv.correlate, workers=1)
_TAPS = (128, 800, 2048, 8192)
_FLOOR = "`snr_db=90`"


def _gains(signal: Any, kernel: Any) -> dict[str, float]:
    """Of each packing, and of float32 arithmetic under a floor."""
    call = partial(correlate, signal, kernel)
    calls = {"full": call} | {name: partial(call, mode=name) for name in PACKINGS}
    calls[_FLOOR] = partial(call, snr_db=90)
    seconds = best_seconds(calls, max(100, 2**25 // len(signal)))
    full = seconds.pop("full")
    return {name: full / taken for name, taken in seconds.items()}


def _noise() -> Iterator[list[object]]:
    cases = {"float64": (2**20, "d"), "float32": (2**20, "f"), "4096 samples": (2**12, "d")}
    for label, (length, dtype) in cases.items():
        rows = [_gains(*workload(taps, length, dtype)) for taps in _TAPS if taps < length]
        means = (geometric_mean(row[name] for row in rows) for name in rows[0])
        yield [f"noise, {label}", *(f"{mean:.2f}" for mean in means)]


def _recordings(data: Path) -> Iterator[list[object]]:
    for name in ("brahms_hungarian5", "speech_198"):
        samples, rate = recording(data / f"{name}.wav")
        signal = samples.mean(axis=1)
        kernels = {
            "0.1 s of itself": signal[3 * rate :][: rate // 10].copy(),
            "low-pass": scipy.signal.firwin(255, 0.1),
        }
        for label, kernel in kernels.items():
            gains, want = _gains(signal, kernel), scipy.signal.correlate(signal, kernel)
            cells = (
                f"{gains[p]:.2f} ({snr_db(correlate(signal, kernel, p), want):.0f})"
                for p in PACKINGS
            )
            yield [f"{name}, {label}", *cells, f"{gains[_FLOOR]:.2f}"]


def report(arguments: Namespace) -> None:
    rows = chain(_noise(), _recordings(arguments.data) if arguments.data else ())
    table("Over full precision", ["input", *PACKINGS, _FLOOR], rows)
