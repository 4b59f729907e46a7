"""Tells whether the ordered sums match the installed SciPy, whose compiler has a say in that."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from packconv._filters.edges import Boundary, Reach
from packconv._patch.ties.ordered import correlate_footprint, correlate_in_order
from packconv._types import DType


def _agreements(dtype: DType, scale: float) -> Iterator[bool]:
    """Yield whether each kind of ordered sum equals SciPy's, on samples up to `scale`."""
    import scipy.ndimage

    samples, taps = scale * np.sin(np.arange(200.0) ** 2), np.cos(np.arange(9.0) ** 2)
    out, reach, boundary = np.empty(200, dtype), Reach(9, 4), Boundary("reflect")
    for weights in taps, taps + taps[::-1], taps - taps[::-1]:
        correlate_in_order(samples, weights, reach, boundary, out)
        yield np.array_equal(out, scipy.ndimage.correlate1d(samples, weights, output=dtype))
    correlate_footprint(samples, taps, [reach], boundary, out)
    yield np.array_equal(out, scipy.ndimage.correlate(samples, taps, dtype))


@cache
def has_scipys_bits() -> bool:
    """Return whether SciPy rounds as the ordered sums do. Its build may fuse multiply-adds."""
    return all(_agreements(np.dtype(float), 1))


@cache
def wraps_as_scipy(dtype: DType) -> bool:
    """Return whether SciPy too wraps the sums that a narrow integer type cannot hold."""
    return all(_agreements(dtype, 3.0)) and all(_agreements(dtype, 1e8))
