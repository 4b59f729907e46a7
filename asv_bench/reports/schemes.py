"""What each packing gains on each backend, and what ``snr_db`` gains and risks."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

import packconv
from reports.common import (
    PACKINGS,
    Call,
    best_seconds,
    fastest,
    recording,
    snr_db,
    speedup,
    table,
    workload,
)

convolve = partial(packconv.convolve, workers=1)
_BACKENDS = ("native_direct", "scipy_direct", "native_fft", "scipy_fft", "pyfftw")


def _at_best_block_size(call: Call, slots: int) -> Call:
    """Sizes that fill an FFT of a power of two, for either way of packing 800 taps."""
    sizes = [None, *(slots * (2**bits - lead) for bits in (11, 12, 13, 14) for lead in (400, 800))]
    calls = {size: partial(call, block_size=size) for size in sizes}
    return calls[fastest(calls)]


def _gains() -> Iterator[list[object]]:
    signal, kernel = workload(800)
    for backend in _BACKENDS:
        call = partial(convolve, signal, kernel, backend=backend)
        calls = {"none": _at_best_block_size(call, 1)}
        for packing, slots, levels in zip(PACKINGS, (2, 2, 3, 2), (16, 256, 16, 4), strict=True):
            calls[packing] = _at_best_block_size(
                partial(call, packing=packing, levels=levels), slots
            )
        calls["float32"] = partial(call, packing="none", snr_db=40)
        seconds = best_seconds(calls)
        yield [f"`{backend}`", *(f"{seconds['none'] / seconds[x]:.2f}" for x in list(calls)[1:])]


def _accuracy() -> Iterator[list[object]]:
    cases: dict[str, dict[str, Any]] = {name: {"packing": name} for name in PACKINGS}
    cases["float32"] = {"packing": "none", "snr_db": 0}
    for name, keywords in cases.items():
        row: list[object] = [name]
        for taps in (128, 800, 8192):
            pair = workload(taps, 2**18)
            measured = snr_db(convolve(*pair, **keywords), scipy.signal.oaconvolve(*pair))
            blocks = packconv.explain(*pair, **{**keywords, "snr_db": 0}).blocks
            floor = np.median([block.floor_db for block in blocks])  # infinite if they fell back
            row.append(f"{measured:.0f} ({f'{floor:.0f}' if np.isfinite(floor) else 'none'})")
        yield row


def _floors(arguments: Namespace) -> Iterator[list[object]]:
    low_pass = scipy.signal.firwin(255, 0.1)
    pairs = {"the paper's workload": workload(800)}
    if arguments.data:
        room = recording(arguments.data / "rir_clap.wav")[0][:, 0].copy()
        for name in ("brahms_hungarian5", "vibe_ace"):
            music = recording(arguments.data / f"{name}.wav")[0].mean(axis=1)
            pairs[f"{name}, low-pass"], pairs[f"{name}, room"] = (music, low_pass), (music, room)
    for label, pair in pairs.items():
        seconds = best_seconds({x: partial(convolve, *pair, snr_db=x) for x in (None, 40, 20)}, 30)
        yield [label, *(f"{seconds[None] / seconds[x]:.2f}" for x in (40, 20))]


def _fallbacks() -> Iterator[list[object]]:
    for length, taps in (2**20, 9), (2**20, 801), (2**20, 44101), (2**16, 801), (2**17, 2**16 + 1):
        tone = np.sin(2.0 * np.arange(length))
        stop = scipy.signal.firwin(taps - 2, 0.1, window=("kaiser", 14))
        call = partial(convolve, tone, np.convolve(stop, [1, -2 * np.cos(2.0), 1]), "valid")
        if not np.array_equal(call(snr_db=40), call()):
            raise RuntimeError("some block did not fall back")
        yield [length, taps, f"{speedup(call, partial(call, snr_db=40), 40):.2f}"]


def report(arguments: Namespace) -> None:
    table(
        "Speed over the same backend unpacked, N=800", ["backend", *PACKINGS, "float32"], _gains()
    )
    table(
        "Measured SNR (and provable), dB",
        ["Packing", "128 taps", "800 taps", "8192 taps"],
        _accuracy(),
    )
    table("Speed over full precision", ["input", "`snr_db=40`", "`snr_db=20`"], _floors(arguments))
    table("Time over full precision when every block falls back", ["L", "N", "ratio"], _fallbacks())
