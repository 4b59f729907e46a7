"""A core that a user registered. Nothing is assumed of it but its signature."""

import math
from collections.abc import Callable

import numpy as np

from packconv._backends.base import PythonCore, roundoff
from packconv._backends.scipy_fft import SciPyFFT
from packconv._scipy import call_unpatched
from packconv._types import Array

UserCore = Callable[[Array, Array], Array]

_SPOT_CHECKS = 6


class UserBackend(SciPyFFT):
    """Costed like SciPy's FFT, and allowed the rounding of a direct and an FFT core together.

    A few outputs of each call are recomputed. If the core proves less exact than float64
    arithmetic should be, packed buffers cannot be unpacked and the driver moves on.
    """

    built_in = False

    def __init__(self, name: str, core: UserCore) -> None:
        self.name = name
        self.core = core

    def fit(self, length: int, n_parts: int) -> int:
        return length

    def rounding(self, taps: int, size: int, real_size: int, n_parts: int) -> float:
        return super().rounding(taps, 2 * size, real_size, n_parts) + taps / 2 * roundoff(real_size)

    def worst_error(
        self, taps: int, size: int, real_size: int, n_parts: int, l1: float, l2: float
    ) -> float:
        by_fft = super().worst_error(taps, 2 * size, real_size, n_parts, l1, l2)
        return by_fft + taps * roundoff(real_size) * l1

    def bind(self, kernel: Array, size: int) -> PythonCore:
        def core(rows: Array) -> tuple[Array, bool]:
            if kernel.dtype.kind == "f":
                return self._call(rows, kernel)
            halves = np.concatenate([rows.real, rows.imag])
            by_real, real_exact = self._call(halves, kernel.real)
            by_imag, imag_exact = self._call(halves, kernel.imag)
            n = len(rows)
            result = by_real[:n] - by_imag[n:] + 1j * (by_real[n:] + by_imag[:n])
            return result, real_exact and imag_exact

        return core

    def _call(self, rows: Array, kernel: Array) -> tuple[Array, bool]:
        taps = len(kernel)
        shape = (len(rows), rows.shape[1] - taps + 1)
        try:
            result = np.asarray(call_unpatched(self.core, rows.copy(), kernel.copy()))
        except Exception as error:
            raise RuntimeError(f"backend {self.name!r} failed: {error!r}") from error
        if result.shape != shape or result.dtype.kind not in "fiu":
            raise ValueError(
                f"backend {self.name!r} returned {result.dtype} of shape {result.shape}; its core "
                f"must return each row's valid convolution, here floats of shape {shape}"
            )
        result = np.array(result, np.float64, order="C")

        loudest = int(np.argmax(np.einsum("ij,ij->i", rows, rows)))
        row, got = rows[loudest], result[loudest]
        places = {*np.linspace(0, shape[1] - 1, _SPOT_CHECKS, dtype=int), np.argmax(np.abs(got))}
        # NumPy sums pairwise, so the check rounds less than it allows the core to.
        miss = np.max([abs(got[at] - np.sum(row[at : at + taps] * kernel[::-1])) for at in places])
        scale = float(np.linalg.norm(row) * np.linalg.norm(kernel))
        if not miss <= 1e-3 * scale:
            raise ValueError(
                f"backend {self.name!r} returned wrong values; its core must convolve each row "
                "with the kernel, as numpy.convolve(row, kernel, 'valid') does"
            )
        allowed = (math.log2(2 * len(row)) + 1 + taps / 8) * roundoff(8) * scale
        if miss > allowed:
            self.coarse = True
        return result, bool(miss <= allowed)
