"""The two cores written in C."""

import math
from functools import cache, lru_cache, partial

from packconv._backends import isa
from packconv._backends.base import DirectBackend, FFTBackend, NativeCore, Table

_CORES = "_backends._cores"
#: The direct core starts a new partial sum within this many taps.
DIRECT_RUN: int = isa.build_of(_CORES, 8).DIRECT_RUN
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

    def native_core(self, size: int, word: int, parts: int) -> NativeCore:
        return NativeCore(isa.build_of(_CORES, word).DIRECT)


def _new_table(word: int, points: int) -> Table:
    table: Table = isa.build_of(_CORES, word).fft_table(points)
    return table


_small_table = cache(_new_table)
_large_table = lru_cache(maxsize=2)(_new_table)


def fft_core(word: int, points: int) -> NativeCore:
    """Its tables come from caches that together stay under 70 MB."""
    source = _small_table if points <= 2**17 else _large_table if points <= 2**21 else _new_table
    return NativeCore(isa.build_of(_CORES, word).FFT, points, partial(source, word, points))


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

    def native_core(self, size: int, word: int, parts: int) -> NativeCore:
        return fft_core(word, size * parts // 2)
