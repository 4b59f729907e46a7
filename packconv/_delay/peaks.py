"""Finds the highest peaks of a correlation, taken as a band-limited signal."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._engine._kernels import Kernels
from packconv._engine.floats import float_solver
from packconv._engine.options import Options
from packconv._engine.rows import Rows
from packconv._engine.solver import run_solver
from packconv._types import Array

#: Lags on each side of a peak that its interpolation reads.
REACH = 48
_STEPS = 16  # to a lag. On so fine a grid, a parabola's bias is under 1e-4 of a lag.
# Every peak is within a quarter of a lag of a half lag, where a tone has cos(pi / 4) of its height.
# So the highest may lie at any local maximum of the half lags that has this share of the best.
_MIN_SHARE, _MAX_CANDIDATES = 0.7, 32
# A tone has troughs as deep as its peaks, so an inverted copy must be the clearly better match.
INVERTED = 0.85
_BATCH = 2048  # candidates that are interpolated at a time

GRID = np.arange(-_STEPS - 1, _STEPS + 2) / _STEPS
#: Values that the search of one row may hold at once.
ROOM = 2 * _MAX_CANDIDATES * len(GRID)


@cache
def interpolation(reach: int = REACH) -> Array:
    """Return the matrix that takes the lags within `reach` of one to the `GRID` around it.

    It is a least-squares fit over frequency. An error moves a peak by the inverse of its curvature,
    so low frequencies weigh most. The Nyquist frequency cannot be interpolated, and weighs nothing.
    """
    frequencies = (np.arange(4 * reach)[:, None] + 0.5) / (4 * reach)
    given, wanted = (
        np.exp(1j * np.pi * frequencies * lags) * ((1 - frequencies) / frequencies) ** 2
        for lags in (np.arange(-reach, reach + 1), GRID)
    )
    given, wanted = (np.vstack([x.real, x.imag]) for x in (given, wanted))
    matrix: Array = np.linalg.lstsq(given, wanted)[0]
    return matrix


def _best(rows: Array, heights: Array, maximum: int) -> Array:
    """Return the indices of each row's `maximum` highest entries, by row. `rows` is sorted."""
    if (rows[maximum:] != rows[:-maximum]).all():  # no row has more, which is usual
        return np.arange(len(rows))
    order = np.lexsort((-heights, rows))
    best: Array = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < maximum]
    return best


def _at_half_lags(values: Array, first: int, last: int) -> Array:
    """Return the values at first, first + 1/2, and so on up to last."""
    both = np.empty((len(values), 2 * (last - first) + 2), values.dtype)
    both[:, ::2] = values[:, first : last + 1]
    halfway = Kernels(interpolation()[::-1, GRID.searchsorted(0.5)])
    rows = Rows(values, halfway, first + REACH, both[:, 1::2])
    run_solver(float_solver, values.dtype, Options(method="fft", workers=1), rows)
    return both[:, :-1]


def _candidates(heights: Array, norms: Array | None) -> tuple[Array, Array, Array]:
    """Return the rows, places and lobes of high local maxima: at least one in each row."""
    highest = heights.max(-1, keepdims=True)
    is_high = heights >= np.where(highest > 0, _MIN_SHARE * highest, np.inf)
    without = np.flatnonzero(~(highest > 0))
    is_high[without, heights[without].argmax(-1)] = True
    rows, places = np.divmod(np.flatnonzero(is_high), heights.shape[-1])
    lobes = np.cumsum((np.diff(places, prepend=-2) != 1) | (np.diff(rows, prepend=0) != 0))
    here = heights[rows, places]
    is_peak, is_joined = np.ones(len(rows), bool), np.diff(lobes) == 0
    is_peak[1:] &= ~is_joined | (here[1:] > here[:-1])
    is_peak[:-1] &= ~is_joined | (here[:-1] >= here[1:])
    rows, places, lobes, here = (x[is_peak] for x in (rows, places, lobes, here))
    best = _best(rows, here, _MAX_CANDIDATES)
    if norms is not None and len(best) < len(rows):
        tops = _best(lobes, here, 1)
        loud = _best(rows[tops], norms[rows[tops], places[tops] // 2], _MAX_CANDIDATES)
        best = np.union1d(best, tops[loud])
    return rows[best], places[best], lobes[best]


class Maxima(NamedTuple):
    """Local maxima of magnitude, in the order of their `rows`. Every row has one."""

    rows: Array
    lobes: Array  # a number for each stretch of lags that are all high
    places: Array  # fractional indices
    values: Array
    sharpness: Array  # the second derivative of the magnitude, negated

    @property
    def heights(self) -> Array:
        """The magnitudes, less a penalty where a real value is negative."""
        values = self.values
        heights: Array = (
            abs(values) if values.dtype.kind == "c" else np.maximum(values, -INVERTED * values)
        )
        return heights

    def highest(self, heights: Array) -> Array:
        """Return the index of each row's peak that is the highest by that measure."""
        return _best(self.rows, heights, 1)

    def tops(self) -> "Maxima":
        """Return the highest peak of each lobe."""
        best = _best(self.lobes, abs(self.values), 1)
        return Maxima(*(field[best] for field in self))


def find_peaks(
    values: Array, first: Array, last: Array, absolute: bool, norms: Array | None = None
) -> Maxima:
    """Return each row's highest peaks, and the tops of the lobes that have the largest `norms`.

    A row's peaks lie from its `first` to its `last`, which are `REACH` or more from its ends.
    Unless `absolute`, they are those of the real part, and a row with none above 0 has one of 0.
    """
    values = values if absolute else values.real
    lo, hi = int(first.min()), int(last.max())
    heights = _at_half_lags(values, lo, hi)
    if absolute:
        heights = np.abs(heights, None if heights.dtype.kind == "c" else heights)
    if lo < first.max() or last.min() < hi:
        grid = np.arange(2 * lo, 2 * hi + 1) / 2
        heights[(grid < first[:, None]) | (grid > last[:, None])] = -np.inf
    rows, halves, lobes = _candidates(heights, None if norms is None else norms[:, lo:])
    places, first, last = lo + halves // 2, first[rows], last[rows]
    around, cuts = sliding_window_view(values, 2 * REACH + 1, -1), range(_BATCH, len(rows), _BATCH)
    batches = zip(np.split(rows, cuts), np.split(places - REACH, cuts), strict=True)
    fine = np.concatenate([around[batch] @ interpolation() for batch in batches])
    fine = fine if absolute else np.maximum(fine, 0)
    grid = places[:, None] + GRID
    # The search stays within half a lag, or it might climb a trough next to a peak.
    is_near = abs(GRID - halves[:, None] % 2 / 2) <= 0.5
    is_inside = is_near & (first[:, None] <= grid) & (grid <= last[:, None])
    step, each = np.where(is_inside, abs(fine), -1).argmax(-1), np.arange(len(rows))
    before, peak, after = (fine[each, step + i] for i in (-1, 0, 1))
    slope, curvature = (abs(after) - abs(before)) / 2, 2 * abs(peak) - abs(before) - abs(after)
    shift = np.divide(slope, curvature, np.zeros(len(rows)), where=curvature > 0).clip(-0.5, 0.5)
    places = np.clip(grid[each, step] + shift / _STEPS, first, last)
    shift = (places - grid[each, step]) * _STEPS
    top = np.sign(peak) * (abs(peak) + shift * (slope - shift * curvature / 2))
    return Maxima(rows, lobes, places, top, np.maximum(curvature, 0) * _STEPS**2)


def highest_peak(values: Array, first: Array, last: Array, absolute: bool) -> tuple[Array, Array]:
    """Return the fractional index of each row's highest peak, and the magnitude there."""
    peaks = find_peaks(values, first, last, absolute)
    best = peaks.highest(peaks.heights)
    return peaks.places[best], abs(peaks.values[best])
