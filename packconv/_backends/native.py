"""The cores that are written in C."""

import math
import platform
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from packconv._backends import isa
from packconv._backends.base import DirectBackend, FFTBackend, NativeCore, Table

#: The direct core starts a new partial sum within this many taps.
DIRECT_RUN: int = isa.CORES[8].DIRECT_RUN
#: The image core takes at most this many taps on a side.
IMAGE_TAPS: int = isa.CORES[8].IMAGE_TAPS


class Timing(NamedTuple):
    """The cost model's constants for one instruction set. Times are relative to AVX-512's."""

    fft: float  # for each byte
    direct: float
    odd_level: float  # the FFT's extra time where a level is left that no radix-4 step takes
    spilled_byte: float  # nanoseconds to read a byte again, for each doubling past the cache


#: Fitted on a Skylake Xeon for AVX-512, and on a Zen 3 for AVX2 and SSE2. NEON's is a guess.
TIMING = {
    "avx512": Timing(1.0, 1.0, 0.0, 0.04),
    "avx2": Timing(1.5, 1.55, 0.04, 0.04),
    "baseline": Timing(3.2, 4.3 if platform.machine() in ("x86_64", "AMD64") else 3.2, 0.0, 0.04),
}[isa.NAME]


class NativeDirect(DirectBackend):
    name = "native_direct"
    native = True
    skips_padding = True
    overhead = 150

    def chain(self, taps: int, n_parts: int) -> float:
        return min(taps, DIRECT_RUN) * n_parts + taps // (DIRECT_RUN // 64 * 64)

    def cost(self, taps: int, size: int, outputs: int, real_size: int, n_parts: int) -> float:
        made = max(outputs * n_parts * real_size, 8 * isa.VECTOR_BYTES)
        return made * (0.0075 * TIMING.direct * taps * n_parts + 0.1)

    def native_core(self, size: int, real_size: int, n_parts: int) -> NativeCore:
        return NativeCore(isa.CORES[real_size].DIRECT)


def _new_table(real_size: int, points: int) -> Table:
    owner = np.empty(isa.CORES[real_size].table_bytes(points) + 64, np.uint8)
    address = -(-owner.ctypes.data // 64) * 64
    isa.CORES[real_size].fill_table(points, address)
    return Table(address, owner)


_small_table = cache(_new_table)
_large_table = lru_cache(maxsize=2)(_new_table)


def fft_core(real_size: int, points: int) -> NativeCore:
    """Return the native FFT core of that size. The caches of its tables stay under 60 MB."""
    source = _small_table if points <= 2**17 else _large_table if points <= 2**21 else _new_table
    return NativeCore(isa.CORES[real_size].FFT, points, partial(source, real_size, points))


class NativeFFT(FFTBackend):
    name = "native_fft"
    native = True
    overhead = 250

    def fit(self, length: int, n_parts: int) -> int:
        return max(512 // n_parts, 1 << (length - 1).bit_length())

    def cost(self, taps: int, size: int, outputs: int, real_size: int, n_parts: int) -> float:
        held = size * n_parts * real_size
        levels = math.log2(size * n_parts)
        # Past the first-level cache, and then the second, each doubling costs more.
        spill = math.log2(held) - 14
        waits = 0.012 * max(spill, 0) + 0.06 * max(spill - 3, 0)
        return held * (0.034 * TIMING.fft * levels + waits)

    def native_core(self, size: int, real_size: int, n_parts: int) -> NativeCore:
        return fft_core(real_size, size * n_parts // 2)


class SummingCore(NamedTuple):
    """The FFT of `size` samples, and the core that sums the products of its spectra."""

    size: int
    real_size: int
    n_parts: int = 1
    is_packed: bool = False  # as 16-bit integers, which needs float32

    @property
    def fft(self) -> NativeCore:
        return fft_core(self.real_size, self.size * self.n_parts // 2)

    @property
    def functions(self) -> object:
        return isa.CORES[self.real_size].SUMMING[self.is_packed * (1 + isa.HAS_VNNI)]

    @property
    def stored_bytes(self) -> int:
        """The size of one spectrum."""
        return self.size * self.n_parts * self.real_size >> self.is_packed

    @property
    def fft_nanoseconds(self) -> float:
        """The time of one transform, either way."""
        return 100 + NativeFFT().cost(1, self.size, self.size, self.real_size, self.n_parts) / 4

    @property
    def product_nanoseconds(self) -> float:
        return 0.007 * TIMING.fft * self.stored_bytes
