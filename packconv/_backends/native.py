"""The two cores written in C."""

import math
from functools import cache, lru_cache
from typing import Any

from packconv._backends import isa
from packconv._backends.base import DirectBackend, FFTBackend
from packconv._native._stage import DIRECT_RUN, fft_table
from packconv._types import Array

#: Time for each byte of a vector, against AVX-512.
SLOWNESS = {64: 1.0, 32: 1.5, 16: 3.2}[isa.VECTOR_BYTES]


class NativeDirect(DirectBackend):
    name = "native_direct"
    native = True
    overhead = 150

    def chain(self, taps: int, parts: int) -> float:
        return min(taps, DIRECT_RUN) * parts + taps // (DIRECT_RUN // 64 * 64)

    def cost(self, taps: int, size: int, outputs: int, word: int, parts: int) -> float:
        made = max(outputs * parts * word, 8 * isa.VECTOR_BYTES)
        return made * (0.0075 * SLOWNESS * taps * parts + 0.1)

    def core_arguments(self, parts: int, word: int, size: int) -> dict[str, Any]:
        return {}


@cache
def _small_table(word: int, points: int) -> Array:
    return fft_table(isa.DISPATCH, word, points)


@lru_cache(maxsize=2)
def _large_table(word: int, points: int) -> Array:
    return fft_table(isa.DISPATCH, word, points)


def is_always_kept(points: int) -> bool:
    """Whether a table is so small that other caches may hold on to it."""
    return points <= 2**17


def twiddles(word: int, points: int) -> Array:
    """The FFT core's table, from caches that together stay under 70 MB."""
    if is_always_kept(points):
        return _small_table(word, points)
    if points <= 2**21:
        return _large_table(word, points)
    return fft_table(isa.DISPATCH, word, points)


class NativeFFT(FFTBackend):
    name = "native_fft"
    native = True
    overhead = 250

    def fit(self, length: int, parts: int) -> int:
        return max(512 // parts, 1 << (length - 1).bit_length())

    def cost(self, taps: int, size: int, outputs: int, word: int, parts: int) -> float:
        held = size * parts * word
        levels = math.log2(size * parts)
        # Past the first-level cache, and then the second, each doubling costs more.
        spill = math.log2(held) - 14
        waits = 0.012 * max(spill, 0) + 0.06 * max(spill - 3, 0)
        return held * (0.034 * SLOWNESS * levels + waits)

    def core_arguments(self, parts: int, word: int, size: int) -> dict[str, Any]:
        points = size * parts // 2
        return {"table": twiddles(word, points), "points": points}
