"""The FFT core on FFTW, through the optional pyFFTW."""

import importlib.util
import math
from collections import deque
from functools import lru_cache

import numpy as np

from packconv._backends.base import FFTBackend, PythonCore
from packconv._types import Array, DType

# FFTW's plans for larger sizes are not cached, since each owns arrays of that size.
_LONGEST_KEPT = 2**18


class _Plans:
    """FFTW's forward and backward transforms of one size, with the arrays that they own."""

    def __init__(self, size: int, dtype: DType) -> None:
        import pyfftw

        bins = size if dtype.kind == "c" else size // 2 + 1
        self.row = pyfftw.empty_aligned(size, dtype)
        self.spectrum = pyfftw.empty_aligned(bins, np.result_type(dtype, np.complex64))
        # Measured plans would differ from run to run, and so would the result's last bits.
        flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
        self.forward = pyfftw.FFTW(self.row, self.spectrum, flags=flags, threads=1)
        self.backward = pyfftw.FFTW(
            self.spectrum, self.row, direction="FFTW_BACKWARD", flags=flags, threads=1
        )

    def transform(self, samples: Array) -> Array:
        self.row[: len(samples)] = samples
        self.row[len(samples) :] = 0
        self.forward.execute()
        spectrum: Array = self.spectrum
        return spectrum


@lru_cache(maxsize=8)
def _idle_plans(size: int, dtype: DType) -> deque[_Plans]:
    return deque(maxlen=8)


class PyFFTW(FFTBackend):
    name = "pyfftw"

    def missing(self) -> str | None:
        if importlib.util.find_spec("pyfftw") is None:
            return "pyFFTW: pip install pyFFTW, or install packconv with the extra [pyfftw]"
        return None

    def cost(self, taps: int, size: int, outputs: int, real_size: int, n_parts: int) -> float:
        levels = math.log2(size * n_parts)
        return 12_000 + size * n_parts * (0.35 + real_size / 14) * (
            levels + 2 * max(levels - 13, 0)
        )

    def bind(self, kernel: Array, size: int) -> PythonCore:
        idle = _idle_plans(size, kernel.dtype) if size <= _LONGEST_KEPT else deque[_Plans]()

        def borrow() -> _Plans:
            """Return idle or new FFTW plans, which this thread owns until it returns them."""
            try:
                return idle.pop()
            except IndexError:
                return _Plans(size, kernel.dtype)

        plans = borrow()
        response = plans.transform(kernel) / size
        idle.append(plans)

        def core(rows: Array) -> tuple[Array, bool]:
            plans = borrow()
            first, end = len(kernel) - 1, rows.shape[1]
            for row in rows:
                spectrum = plans.transform(row)
                spectrum *= response
                plans.backward.execute()
                row[first:] = plans.row[first:end]
            idle.append(plans)
            return rows[:, first:], True

        return core
