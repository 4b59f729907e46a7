"""Exact sums of integer products, from a convolution in floating point.

Values too wide for that convolution's error bound are cut into limbs. The limbs' convolutions
are rounded to the integers that they must be, and added up modulo 2 ** 64.
"""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from packconv._types import Array, DType

#: Takes a kernel, and returns a function that convolves a signal with it into a new float64 array.
Convolution = Callable[[Array], Callable[[Array], Array]]


def _extremes(values: Array) -> tuple[int, int]:
    """Return the minimum and maximum, on a few values 5 times faster than ``min`` and ``max``."""
    return int(values.item(values.argmin())), int(values.item(values.argmax()))


def _holds(dtype: DType, values: Array) -> bool:
    if dtype.kind not in "iu":
        return True
    lowest, highest = _extremes(values)
    span = 1 << 8 * dtype.itemsize
    least = -span // 2 if dtype.kind == "i" else 0
    return least <= lowest and highest < least + span


class ExactSums(NamedTuple):
    low_bits: Array | None  # modulo 2 ** 64; None if `rough` is exact
    rough: Array  # each whole sum, rounded to floating point

    def write(self, out: Array) -> bool:
        """Write the sums to `out`, and return whether any wrapped around."""
        if self.low_bits is None and _holds(out.dtype, self.rough):
            out[...] = self.rough
            return False
        out[...] = self.rough.astype(np.int64) if self.low_bits is None else self.low_bits
        # A value that wrapped is off by a multiple of the type's whole range.
        half_range = 2.0 ** (8 * out.itemsize - 1)
        return out.dtype.kind in "iu" and bool(np.abs(self.rough - out).max() > half_range)


def warn_of_wrapping(dtype: DType) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("packconv."):
        frame, level = frame.f_back, level + 1
    wider = "np.int64" if dtype.itemsize < 8 else "np.float64"
    warnings.warn(
        f"the result overflowed {dtype} and wrapped around, as it does in SciPy; "
        f"pass dtype={wider} for the true values",
        RuntimeWarning,
        stacklevel=level,
    )


def peak_of(values: Array) -> int:
    """Return the largest magnitude, or 1 if all values are 0."""
    lowest, highest = _extremes(values)
    return max(-lowest, highest, 1)


def _limbs(values: Array, bits: int, width: int) -> list[Array]:
    """Return the values cut into limbs of `width` bits, lowest first. Only the top is signed."""
    count = -(-bits // width)
    if count == 1:
        return [values]
    wide = values.astype(np.uint64 if values.dtype.kind == "u" else np.int64)
    lower = [(wide >> (i * width)) & ((1 << width) - 1) for i in range(count - 1)]
    return [*lower, wide >> ((count - 1) * width)]


def _fewest_limbs(signal_bits: int, kernel_bits: int, budget: int) -> tuple[int, int]:
    """Return the limb widths, `budget` bits in all, that need the fewest convolutions."""
    return min(
        ((width, budget - width) for width in range(1, budget)),
        key=lambda widths: -(-signal_bits // widths[0]) * -(-kernel_bits // widths[1]),
    )


def exact_sums(convolution: Convolution, signal: Array, kernel: Array, safe: float) -> ExactSums:
    """Return the exact convolution of integers, cutting them into limbs if need be.

    `safe` is the largest product of a sample and a tap that `convolution` can be given.
    """
    signal_peak, kernel_peak = peak_of(signal), peak_of(kernel)
    if signal_peak * kernel_peak <= safe:
        part = convolution(kernel)(signal)
        return ExactSums(None, np.rint(part, out=part))

    signal_bits, kernel_bits = signal_peak.bit_length(), kernel_peak.bit_length()
    signal_width, kernel_width = _fewest_limbs(signal_bits, kernel_bits, int(math.log2(safe)))
    signal_limbs = _limbs(signal, signal_bits, signal_width)
    by_weight: dict[int, Array] = {}
    for j, taps in enumerate(_limbs(kernel, kernel_bits, kernel_width)):
        convolve = convolution(taps)
        for i, samples in enumerate(signal_limbs):
            shift, part = i * signal_width + j * kernel_width, convolve(samples)
            by_weight[shift] = by_weight.get(shift, 0) + np.rint(part, out=part).astype(np.int64)
    # From the top down, so that limbs which cancel do so before any digit is lost.
    low_bits, rough = np.zeros_like(by_weight[0]), np.zeros(by_weight[0].shape)
    for shift, part in sorted(by_weight.items(), reverse=True):
        rough += part * 2.0**shift
        if shift < 64:
            low_bits += part << shift
    return ExactSums(low_bits, rough)
