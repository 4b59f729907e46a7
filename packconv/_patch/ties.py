"""Gives the original's own bits to the outputs whose rounding a program could notice.

Programs count peaks, test for zero and take the greatest value, and on a plateau the last digit
decides all three. So wherever the signal has flat stretches, two kinds of output come from the
original: those of flat windows, once for each value, and those within rounding of a neighbour, of
zero, or of the greatest or least output.
"""

import math
from typing import Any

import numpy as np

from packconv._filters.boxes import Box, along, slabs_of
from packconv._filters.edges import Boundary, Reach, samples_for
from packconv._patch.direct import DirectSums, may_have_runs
from packconv._patch.resumming import all_within, resum, sum_flat_windows
from packconv._types import Array

# Samples that are examined at a time. Their temporaries fit in the cache.
_SLAB = 2**15


def _phases(reach: Reach) -> int:
    return reach.up // math.gcd(reach.up, reach.down)


def _first_samples(reach: Reach, start: int, outputs: int) -> Any:
    """Index the first sample of each window, among just those that the outputs need."""
    if reach.up == 1:
        return slice(0, (outputs - 1) * reach.down + 1, reach.down)
    return (start + np.arange(outputs) * reach.down) // reach.up - (reach.taps - 1)


def _flat_windows(samples: Array, reaches: tuple[Reach, ...]) -> Any:
    """Whether the window that begins at each sample holds one repeated value."""
    flat, axes = None, range(-len(reaches), 0)
    for axis in (axis for axis in axes if reaches[axis].taps > 1):
        same = along(samples, axis, 1, None) == along(samples, axis, 0, -1)
        for other in axes:
            same = all_within(same, reaches[other].taps - (other == axis), other)
        flat = same if flat is None else flat & same
    return flat


def _fill_flat_windows(sums: DirectSums, values: Array, flat: Array, out: Array, at: int) -> None:
    """`values` has a sample of each window. On the last axis, `out` begins at output `at`."""
    reach = sums.reaches[-1]
    order = np.argsort([-abs(stride) for stride in flat.strides])  # as they lie in memory
    flat = flat.transpose(order)
    values = values.transpose(order)[flat]
    if not values.size:
        return
    firsts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    distinct, which = np.unique(values[firsts], return_inverse=True)
    table, lengths = sum_flat_windows(sums, distinct), np.diff(firsts, append=len(values))
    if _phases(reach) == 1:
        out.transpose(order)[flat] = np.repeat(table[which, 0], lengths)
        return
    phases = (reach.start // reach.down + at + np.arange(out.shape[-1])) % _phases(reach)
    phases = np.broadcast_to(phases, out.shape).transpose(order)[flat]
    out.transpose(order)[flat] = table[np.repeat(which, lengths), phases]


def _in_doubt(sums: DirectSums, middles: Array, out: Array, extremes: list[Any]) -> Array:
    """Whether each output is within rounding of something. `middles` has a sample of its window."""
    sizes = abs(out)
    gain = float(abs(sums.kernel).sum(dtype=float)) / sums.reaches[-1].up
    slack = abs(middles.astype(out.dtype, copy=False)) * gain
    slack += sizes
    slack *= sums.tolerance
    doubtful = np.zeros_like(out, bool)
    for extreme in extremes:
        doubtful |= abs(out - extreme) < slack
    for axis, reach in enumerate(sums.reaches, -len(sums.reaches)):
        if reach.taps > 1:
            earlier, later = (0, -_phases(reach)), (_phases(reach), None)
            limit = along(slack, axis, *earlier) + along(slack, axis, *later)
            tied = abs(along(out, axis, *earlier) - along(out, axis, *later)) < limit
            for side in earlier, later:
                along(doubtful, axis, *side)[...] |= tied | (along(sizes, axis, *side) < limit)
    return doubtful


def _settle_slab(sums: DirectSums, box: Box, out: Array, runs: list[int], extremes: Any) -> None:
    assert sums.boundary is not None
    samples, starts = samples_for(sums.signal, sums.reaches, box, sums.boundary)
    if not may_have_runs(samples, runs):
        return
    part, reaches = out[box], sums.reaches
    firsts = (..., *map(_first_samples, reaches, starts, part.shape[-len(reaches) :]))
    halfway: Any = (..., *(slice(reach.taps // 2, None) for reach in reaches))
    middles = samples[halfway][firsts]
    flat = _flat_windows(samples, reaches)[firsts]
    _fill_flat_windows(sums, middles, flat, part, box[-1].start)
    if not flat.all():
        resum(sums, box, samples, _in_doubt(sums, middles, part, extremes) & ~flat, out)


def settle_ties(sums: DirectSums, out: Array) -> None:
    """Mend `out`, which holds all of those sums as packconv has computed them."""
    sums = sums._replace(boundary=sums.boundary or Boundary("constant", sums.signal.dtype.type(0)))
    reaches, last = sums.reaches, sums.reaches[-1]
    lags = [0] * (out.ndim - len(reaches)) + [_phases(reach) for reach in reaches]
    depths = [reach.taps * reach.up // reach.down for reach in reaches]
    whole, most = tuple(slice(0, n) for n in out.shape), _SLAB * last.up // max(last.up, last.down)
    with np.errstate(all="ignore"):
        ordered = out.dtype.kind == "f" and not sums.has_several_rows
        extremes = [np.fmin.reduce(out, None), np.fmax.reduce(out, None)] if ordered else []
        runs = sums.shortest_runs()
        for box in slabs_of(whole, depths, most):
            sides = zip(box, lags, strict=True)  # each overlaps the last, so that neighbours meet
            box = tuple(slice(max(side.start - lag, 0), side.stop) for side, lag in sides)
            _settle_slab(sums, box, out, runs, extremes)
