"""Sets aside the few integers that are too wide for an exact convolution in floating point.

One marker such as the least int64 would have every value cut into limbs, and each pair of limbs
convolved. Instead the rest are convolved once, and each such outlier adds its own products.
Without this, such an input takes 10 to 90 times as long as one that has no marker.
"""

import math
from typing import NamedTuple

import numpy as np

from packconv._engine.rows import Rows
from packconv._types import Array

# With fewer outputs than this, limbs cost less than looking for outliers.
_MIN_OUTPUTS = 2**13
# The most products that outliers may have for each output, and one outlier's overhead in products.
_MAX_PRODUCTS, _OUTLIER_COST = 6, 2000


def extremes(values: Array) -> tuple[int, int]:
    """Return the minimum and maximum, on a few values 5 times faster than ``min`` and ``max``."""
    return int(values.item(values.argmin())), int(values.item(values.argmax()))


def peak_of(values: Array) -> int:
    """Return the largest magnitude, or 1 if all values are 0."""
    lowest, highest = extremes(values)
    return max(-lowest, highest, 1)


def _usual_size(values: Array) -> float:
    """Return a magnitude that three quarters of a sample of the values are within, at least 1."""
    sample = np.sort(abs(values.flat[:: 1 + values.size // 256].astype(float)))
    return max(float(sample[len(sample) * 3 // 4]), 1)


def _beyond(values: Array, limit: float) -> Array:
    wide: Array = (values > int(limit)) | (values < -int(limit))
    return wide


def _add_products(
    sums: tuple[Array, Array], start: int, values: Array, wide: Array, other: Array
) -> None:
    """Add the convolution of the `wide` values with `other`, from output `start` on."""
    low_bits, rough = sums
    *rows, count = rough.shape
    other = np.broadcast_to(other, (*rows, other.shape[-1]))
    for index in zip(*np.unravel_index(np.flatnonzero(wide), wide.shape), strict=True):
        row = (i if n > 1 else slice(None) for i, n in zip(index[:-1], wide.shape, strict=False))
        served, offset = (..., *row), int(index[-1]) - start
        lo, hi = max(offset, 0), min(offset + other.shape[-1], count)
        if lo < hi:
            factors, at = (
                other[(*served, slice(lo - offset, hi - offset))],
                (*served, slice(lo, hi)),
            )
            low_bits[at] += factors.astype(np.int64, copy=False) * values[index].astype(np.int64)
            rough[at] += factors * float(values[index])


class Outliers(NamedTuple):
    """The inputs of some rows with zeros in place of their outliers, and where those were."""

    signal: Array
    kernels: Array
    in_signal: Array
    in_kernels: Array

    def add_to(self, narrow: Array, rows: Rows) -> tuple[Array, Array]:
        """Add the outliers' products to the `narrow` sums. Return them in int64 and in float64."""
        sums = narrow.astype(np.int64), narrow
        _add_products(sums, rows.start, rows.signal, self.in_signal, rows.kernels.array)
        _add_products(sums, rows.start, rows.kernels.array, self.in_kernels, self.signal)
        return sums


def find_outliers(rows: Rows, safe: float) -> Outliers | None:
    """Return the outliers if the rows need limbs only because of a few values, else None.

    `safe` is the largest product of a sample and a tap that can be convolved exactly.
    """
    signal, kernels, outputs = rows.signal, rows.kernels.array, rows.out.size
    if outputs < _MIN_OUTPUTS or rows.out.dtype.kind not in "iu":
        return None
    usual_sample, usual_tap = _usual_size(signal), _usual_size(kernels)
    tap_limit: float = peak_of(kernels)
    if usual_sample * usual_tap > safe or peak_of(signal) * tap_limit <= safe:
        return None
    if 16 * usual_sample * tap_limit > safe:  # the inputs share the room that there is
        tap_limit = min(tap_limit, math.sqrt(safe * usual_tap / usual_sample))
    in_signal, in_kernels = _beyond(signal, safe / tap_limit), _beyond(kernels, tap_limit)
    count, work = rows.out.shape[-1], 0
    for wide, other in (in_signal, kernels), (in_kernels, signal):
        served = outputs // count * wide.shape[-1] // wide.size
        work += np.count_nonzero(wide) * (_OUTLIER_COST + served * min(other.shape[-1], count))
    if work > _MAX_PRODUCTS * outputs:
        return None
    return Outliers(signal * ~in_signal, kernels * ~in_kernels, in_signal, in_kernels)
