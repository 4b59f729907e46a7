"""Computes ``scipy.ndimage.correlate1d`` with its own bits in every output.

A separable filter hands one pass's rounding on to the next, so on an image with flat areas nothing
less keeps its ties. For a short kernel this also costs less than a search for them.
"""

import math
from functools import cache

import numpy as np

from packconv._backends import isa
from packconv._filters.boxes import slabs_of
from packconv._filters.edges import Boundary, Reach, split_at_edges
from packconv._patch._ordered import TILE, sum_in_order
from packconv._types import Array

# Samples that are copied and summed at a time, so that they stay in the cache.
_SLAB = 2**15


def _symmetry(weights: Array) -> int:
    """As SciPy judges it, to within an absolute rounding error."""
    half = len(weights) // 2
    before, after = weights[:half], weights[:half:-1]
    for sign in (1, -1) if len(weights) % 2 else ():
        if not (abs(after - sign * before) > np.finfo(float).eps).any():
            return sign
    return 0


def _sum_valid(samples: Array, weights: Array, symmetry: int, out: Array) -> None:
    """The axes keep their order in memory, and the last one is summed along."""
    order = sorted(range(out.ndim), key=lambda axis: -abs(samples.strides[axis]))
    source, target, summed = (
        samples.transpose(order),
        out.transpose(order),
        order.index(out.ndim - 1),
    )
    depths = [(len(weights) - 1) * (axis == summed) for axis in range(out.ndim)]
    buffers = np.zeros((2, 0))
    for box in slabs_of(tuple(slice(0, n) for n in target.shape), depths, _SLAB):
        sides = zip(box, depths, strict=True)
        part = source[tuple(slice(side.start, side.stop + depth) for side, depth in sides)]
        if buffers.shape[1] < part.size + TILE:
            buffers = np.zeros((2, part.size + TILE))
        copy, sums = buffers[:, : part.size].reshape(2, *part.shape)
        copy[...] = part
        step = math.prod(part.shape[summed + 1 :])
        count = -(-(part.size - depths[summed] * step) // TILE) * TILE
        sum_in_order(
            buffers[0], step, weights, symmetry, buffers[1, :count], isa.NAME != "baseline"
        )
        target[box] = sums[tuple(slice(n) for n in target[box].shape)]


def correlate_in_order(
    rows: Array, weights: Array, reach: Reach, boundary: Boundary | None, out: Array
) -> None:
    """Fill `out` along the last axis. The weights are contiguous, and of float64."""
    boundary, symmetry = boundary or Boundary("constant", rows.dtype.type(0)), _symmetry(weights)
    for box, samples, _ in split_at_edges(rows, [reach], out.shape, boundary):
        _sum_valid(samples, weights, symmetry, out[box])


@cache
def has_scipys_bits() -> bool:
    """Whether this build of SciPy rounds as those sums do. Its compiler may have fused products."""
    import scipy.ndimage

    samples, taps, out = np.sin(np.arange(200.0) ** 2), np.cos(np.arange(9.0) ** 2), np.empty(200)
    for weights in taps, taps + taps[::-1], taps - taps[::-1]:
        correlate_in_order(samples, weights, Reach(9, 4), Boundary("reflect"), out)
        if not np.array_equal(out, scipy.ndimage.correlate1d(samples, weights)):
            return False
    return True
