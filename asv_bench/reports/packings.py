"""What each packing gains on the default backend, over packconv's own full precision."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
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


def _gains(signal: Any, kernel: Any) -> dict[str, float]:
    """Of each packing, of float32 arithmetic at two floors, and of a plain copy."""
    call = partial(correlate, signal, kernel)
    calls = {"full": call} | {name: partial(call, mode=name) for name in PACKINGS}
    calls |= {f"`snr_db={floor}`": partial(call, snr_db=floor) for floor in (90, 20)}
    seconds = best_seconds(calls | {"array copy": signal.copy}, max(100, 2**25 // len(signal)))
    full = seconds.pop("full")
    return {name: full / taken for name, taken in seconds.items()}


def _by_taps(length: int, dtype: Any) -> None:
    rows = {taps: _gains(*workload(taps, length, dtype)) for taps in _TAPS if taps < length}
    names = list(rows[_TAPS[0]])
    means = {name: geometric_mean(row[name] for row in rows.values()) for name in names}
    table(
        f"L={length}, {np.dtype(dtype)}",
        ["N", *names],
        (
            [label, *(f"{row[name]:.2f}" for name in names)]
            for label, row in (*rows.items(), ("geometric mean", means))
        ),
    )


def _recordings(data: Path) -> Iterator[list[object]]:
    for name in ("brahms_hungarian5", "vibe_ace", "speech_198"):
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
            yield [f"{name}, {label}", *cells]


def report(arguments: Namespace) -> None:
    for length, dtype in (2**20, "d"), (2**20, "f"), (2**15, "d"), (2**12, "d"):
        _by_taps(length, dtype)
    if arguments.data:
        table("Recordings: speed (and SNR, dB)", ["input", *PACKINGS], _recordings(arguments.data))
