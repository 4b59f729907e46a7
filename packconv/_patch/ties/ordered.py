"""Computes ``scipy.ndimage.correlate1d`` and ``correlate`` with their own bits in every output.

A separable filter hands one pass's rounding on to the next, so on an image with flat areas only
identical bits keep its ties. For a short kernel this also costs less than a search for them. An
integer output needs those bits too, since it is truncated.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from packconv._backends import isa
from packconv._engine.edges import Boundary, extended, split_at_edges
from packconv._engine.rows import Box, Reach, slabs_of
from packconv._patch.ties._ordered import CHUNK, sum_at_offsets, sum_in_order
from packconv._types import Array, DType

# Samples that are copied and summed at a time, so that they stay in the cache.
_SLAB = 2**15
# The lines under a window must stay in the cache, if they are read where they lie.
_CACHED_BYTES = 2**19


def symmetry_of(weights: Array) -> int:
    """Return 1 for even weights, -1 for odd, else 0. As in SciPy, they may be off by epsilon."""
    half = len(weights) // 2
    before, after = weights[:half], weights[:half:-1]
    for sign in (1, -1) if len(weights) % 2 else ():
        if not (abs(after - sign * before) > np.finfo(float).eps).any():
            return sign
    return 0


def _sum_slabs(
    samples: Array, depths: list[int], add: Callable[[Array, list[int], Array], None], out: Array
) -> None:
    """Fill `out` with a "valid" correlation, whose windows span `depths` more samples on each axis.

    `add` gets each slab as a flat copy in float64, that copy's stride on each axis, and the flat
    sums to fill. The copy keeps the samples' order in memory.
    """
    order = sorted(range(out.ndim), key=lambda axis: -abs(samples.strides[axis]))
    source, target = samples.transpose(order), out.transpose(order)
    depths, buffers = [depths[axis] for axis in order], np.zeros((2, 0))
    wraps = out.dtype.kind in "iu" and out.itemsize < 4
    for box in slabs_of(tuple(slice(0, n) for n in target.shape), depths, _SLAB):
        sides = zip(box, depths, strict=True)
        part = source[tuple(slice(side.start, side.stop + depth) for side, depth in sides)]
        if buffers.shape[1] < part.size + CHUNK:
            buffers = np.zeros((2, part.size + CHUNK))
        copy, sums = buffers[:, : part.size].reshape(2, *part.shape)
        copy[...] = part
        strides = [math.prod(part.shape[i + 1 :]) for i in range(out.ndim)]
        count = max(part.size - sum(map(operator.mul, depths, strides)), CHUNK)
        add(buffers[0], [strides[order.index(i)] for i in range(out.ndim)], buffers[1, :count])
        kept = sums[tuple(slice(n) for n in target[box].shape)]
        target[box] = kept.astype(np.int32) if wraps else kept


def _sum_valid(samples: Array, weights: Array, symmetry: int, out: Array) -> None:
    """Fill `out` with the "valid" correlation on the last axis."""

    def add(samples: Array, strides: list[int], sums: Array) -> None:
        sum_in_order(samples, strides[-1], weights, symmetry, sums, isa.NAME != "baseline")

    _sum_slabs(samples, [0] * (out.ndim - 1) + [len(weights) - 1], add, out)


def _flattened(array: Array) -> Array | None:
    """Return a 1-D view in memory order, or None unless the array is dense, aligned float64."""
    dense = array.transpose(sorted(range(array.ndim), key=lambda axis: -array.strides[axis]))
    usable = dense.flags.c_contiguous and dense.flags.aligned and array.dtype == np.float64
    return dense.reshape(-1) if usable else None


def can_sum_flat(rows: Array, taps: int, out: Array) -> bool:
    """Return whether the arrays can be read and written as two long rows, with no copy."""
    fits = rows.shape[-1] >= max(8 * taps, 2 * CHUNK) and taps * rows.strides[-1] <= _CACHED_BYTES
    dense = _flattened(rows) is not None and _flattened(out) is not None
    return fits and dense and rows.strides == out.strides


def _sum_flat(rows: Array, weights: Array, start: int, symmetry: int, out: Array) -> None:
    """Fill all but the ends of the rows, whose windows run on into the next row."""
    samples, outputs, wide = _flattened(rows), _flattened(out), isa.NAME != "baseline"
    assert samples is not None
    assert outputs is not None
    step = rows.strides[-1] // rows.itemsize
    reach = (len(weights) - 1) * step
    outputs = outputs[reach - start * step :][: len(samples) - reach]
    count = max(len(outputs) // max(_SLAB // 4, reach), 1)
    slabs = itertools.pairwise(len(outputs) * i // count for i in range(count + 1))
    if not np.may_share_memory(rows, out):
        for lo, hi in slabs:
            sum_in_order(samples[lo:], step, weights, symmetry, outputs[lo:hi], wide)
        return
    # A slab is written only when the next one has read its samples.
    buffers, waiting, target = np.empty((2, len(outputs) // count + 1)), outputs[:0], outputs[:0]
    for (lo, hi), buffer in zip(slabs, itertools.cycle(buffers)):
        sum_in_order(samples[lo:], step, weights, symmetry, buffer[: hi - lo], wide)
        target[...] = waiting
        waiting, target = buffer[: hi - lo], outputs[lo:hi]
    target[...] = waiting


def correlate_in_order(
    rows: Array, weights: Array, reach: Reach, boundary: Boundary | None, out: Array
) -> None:
    """Fill `out` with ``correlate1d`` along the last axis, for contiguous float64 weights.

    `out` may be `rows` itself only if `can_sum_flat`.
    """
    boundary, symmetry = boundary or Boundary("constant", rows.dtype.type(0)), symmetry_of(weights)
    if not can_sum_flat(rows, len(weights), out):
        for box, samples, _ in split_at_edges(rows, [reach], out.shape, boundary):
            _sum_valid(samples, weights, symmetry, out[box])
        return
    length, ends = rows.shape[-1], []
    inside = reach.inside(length, length)
    for end in slice(0, inside.start), slice(inside.stop, length):
        if end.start < end.stop:
            needed, sums = reach.samples(end), np.empty_like(out[..., end])
            _sum_valid(extended(rows, needed.start, needed.stop, boundary), weights, symmetry, sums)
            ends.append((end, sums))
    _sum_flat(rows, weights, reach.start, symmetry, out)
    for end, sums in ends:
        out[..., end] = sums


def sum_footprint(samples: Array, weights: Array, out: Array) -> None:
    """Fill `out` with the "valid" outputs of ``correlate``. Weights of zero are left out."""
    places, nonzero = np.argwhere(weights), weights[weights != 0]

    def add(samples: Array, strides: list[int], sums: Array) -> None:
        sum_at_offsets(samples, places @ strides, nonzero, sums, isa.NAME != "baseline")

    _sum_slabs(samples, [taps - 1 for taps in weights.shape], add, out)


def _sum_footprint_flat(
    signal: Array, weights: Array, reaches: Sequence[Reach], out: Array
) -> Box | None:
    """Sum the arrays as two long rows if that pays, and return the box of outputs that are right.

    The windows of the others run on into the next line.
    """
    samples, outputs = _flattened(signal), _flattened(out)
    inside = tuple(reach.inside(n, n) for reach, n in zip(reaches, out.shape, strict=True))
    pays = out[inside].size >= max(0.8 * out.size, _SLAB)
    if samples is None or outputs is None or signal.strides != out.strides or not pays:
        return None
    strides = np.floor_divide(signal.strides, signal.itemsize)
    first, reach = strides @ [side.start for side in inside], strides @ np.add(weights.shape, -1)
    offsets, sums = np.argwhere(weights) @ strides, outputs[first:][: out.size - reach]
    sum_at_offsets(samples, offsets, weights[weights != 0], sums, isa.NAME != "baseline")
    return inside


def correlate_footprint(
    signal: Array, weights: Array, reaches: Sequence[Reach], boundary: Boundary | None, out: Array
) -> None:
    """Fill `out` with ``correlate`` over all axes."""
    done = _sum_footprint_flat(signal, weights, reaches, out)
    for box, samples, _ in split_at_edges(signal, reaches, out.shape, boundary):
        if box != done:
            sum_footprint(samples, weights, out[box])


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
