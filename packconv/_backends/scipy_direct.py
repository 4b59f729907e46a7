"""The routine behind ``scipy.signal.convolve(method="direct")`` for 1-D input."""

import numpy as np
from numpy import convolve  # by name, so that it stays NumPy's own under the deep patch

from packconv._backends.base import DirectBackend, PythonCore
from packconv._types import Array

# A longer kernel is applied in runs of this many taps, to keep the worst rounding error down.
_RUN = 2048


def _valid(row: Array, kernel: Array) -> Array:
    taps = len(kernel)
    total = convolve(row[max(taps - _RUN, 0) :], kernel[:_RUN], "valid")
    for first in range(_RUN, taps, _RUN):
        samples = row[max(taps - first - _RUN, 0) : len(row) - first]
        with np.errstate(all="ignore"):  # as silent about infinities as NumPy's own sum
            total += convolve(samples, kernel[first : first + _RUN], "valid")
    return total


class SciPyDirect(DirectBackend):
    name = "scipy_direct"

    def chain(self, taps: int, n_parts: int) -> float:
        return min(taps, _RUN) * n_parts + (taps - 1) // _RUN  # whatever order BLAS takes

    def usual_chain(self, taps: int) -> float:
        # Each output is a BLAS dot product, and most keep four partial sums or more.
        return min(taps, min(taps, _RUN) / 4 + 32) + (taps - 1) // _RUN

    def cost(self, taps: int, size: int, outputs: int, real_size: int, n_parts: int) -> float:
        if taps < 12 and n_parts == 1:  # NumPy unrolls these
            return outputs * 0.4 * taps
        return outputs * (45 + (0.06 + 0.012 * real_size) * taps * n_parts * n_parts)

    def bind(self, kernel: Array, size: int) -> PythonCore:
        def core(rows: Array) -> tuple[Array, bool]:
            results = [_valid(row, kernel) for row in rows]
            return results[0][None] if len(rows) == 1 else np.stack(results), True

        return core
