"""The routine behind ``scipy.signal.convolve(method="direct")`` for 1-D input."""

import numpy as np

from packconv._backends.base import DirectBackend
from packconv._types import Array, Core


class SciPyDirect(DirectBackend):
    name = "scipy_direct"

    def chain(self, taps: int) -> float:
        # Each output is a BLAS dot product, which keeps four partial sums or more.
        return min(taps, taps / 4 + 32)

    def cost(self, taps: int, size: int, outputs: int, word: int, parts: int) -> float:
        if taps < 12 and parts == 1:  # NumPy unrolls these
            return outputs * 0.4 * taps
        return outputs * (45 + (0.06 + 0.012 * word) * taps * parts * parts)

    def bind(self, kernel: Array, size: int) -> Core:
        def core(rows: Array) -> tuple[Array, bool]:
            results = [np.convolve(row, kernel, "valid") for row in rows]
            return results[0][None] if len(rows) == 1 else np.stack(results), True

        return core
