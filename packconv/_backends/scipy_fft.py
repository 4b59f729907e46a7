"""The FFT core on ``scipy.fft``."""

import math

from packconv._backends.base import FFTBackend, PythonCore
from packconv._types import Array


class SciPyFFT(FFTBackend):
    name = "scipy_fft"
    overhead = 40_000

    def cost(self, taps: int, size: int, outputs: int, real_size: int, n_parts: int) -> float:
        levels = math.log2(size * n_parts)
        return size * n_parts * (0.5 + real_size / 6) * (levels + 2 * max(levels - 13, 0))

    def bind(self, kernel: Array, size: int) -> PythonCore:
        import scipy.fft  # slow to import, and most calls never need it

        real = kernel.dtype.kind == "f"
        forward = scipy.fft.rfft if real else scipy.fft.fft
        backward = scipy.fft.irfft if real else scipy.fft.ifft
        response = forward(kernel, size, norm="forward")

        def core(rows: Array) -> tuple[Array, bool]:
            spectra = forward(rows, size, workers=1)
            spectra *= response
            wrapped = backward(spectra, size, norm="forward", overwrite_x=True, workers=1)
            return wrapped[:, len(kernel) - 1 : rows.shape[1]], True

        return core
