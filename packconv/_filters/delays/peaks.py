"""Finds the highest peaks of a correlation, taken as a band-limited signal."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._blocks._engine import Kernels
from packconv._filters.base import run_filter
from packconv._filters.floats import float_filter
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._types import Array

#: Lags on each side of a peak that its interpolation reads.
REACH = 128
# A ripple moves a broad peak far, so the sinc has a Kaiser window of 200 dB.
_KAISER = 21.0
_STEPS = 16  # to a lag. On so fine a grid, a parabola's bias is under 1e-4 of a lag.
# Every peak is within a quarter of a lag of a half lag, where a tone has cos(pi / 4) of its height.
# So the highest may lie at any local maximum of the half lags that has this share of the best.
_LEAST_SHARE, _MOST_CANDIDATES = 0.7, 32
# A tone has troughs as deep as its peaks, so an inverted copy must be the clearly better match.
_INVERTED = 0.85
#: Values that the search of one row may hold at once.
ROOM = 2 * _MOST_CANDIDATES * (2 * REACH + 1)

_GRID = np.arange(-_STEPS - 1, _STEPS + 2) / _STEPS


@cache
def _interpolation() -> Array:
    """Return the matrix that takes the lags within `REACH` of one to the `_GRID` around it."""
    distances = np.arange(-REACH, REACH + 1)[:, None] - _GRID
    window = np.i0(_KAISER * np.sqrt(1 - (distances / (REACH + 2)) ** 2)) / np.i0(_KAISER)
    matrix: Array = np.sinc(distances) * window
    return matrix


def _best(rows: Array, heights: Array, most: int) -> Array:
    """Return the indices of each row's `most` highest entries, by row. `rows` is sorted."""
    order = np.lexsort((-heights, rows))
    best: Array = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < most]
    return best


def _at_half_lags(values: Array, first: int, last: int) -> Array:
    """Return the values at first, first + 1/2, and so on up to last."""
    both = np.empty((len(values), 2 * (last - first) + 2), values.dtype)
    both[:, ::2] = values[:, first : last + 1]
    halfway = Kernels(_interpolation()[::-1, _GRID.searchsorted(0.5)])
    rows = Rows(values, halfway, first + REACH, both[:, 1::2])
    run_filter(float_filter, values.dtype, Options(method="fft", workers=1), rows)
    return both[:, :-1]


def _candidates(heights: Array, norms: Array | None) -> tuple[Array, Array, Array]:
    """Return the rows, places and lobes of high local maxima: at least one in each row."""
    is_high = heights >= _LEAST_SHARE * heights.max(-1, keepdims=True)
    rows, places = is_high.nonzero()
    lobes = np.cumsum((np.diff(places, prepend=-2) != 1) | (np.diff(rows, prepend=0) != 0))
    here = heights[rows, places]
    is_peak, is_joined = np.ones(len(rows), bool), np.diff(lobes) == 0
    is_peak[1:] &= ~is_joined | (here[1:] > here[:-1])
    is_peak[:-1] &= ~is_joined | (here[:-1] >= here[1:])
    rows, places, lobes, here = (x[is_peak] for x in (rows, places, lobes, here))
    best = _best(rows, here, _MOST_CANDIDATES)
    if norms is not None:
        tops = _best(lobes, here, 1)
        loud = _best(rows[tops], norms[rows[tops], places[tops] // 2], _MOST_CANDIDATES)
        best = np.union1d(best, tops[loud])
    return rows[best], places[best], lobes[best]


class Peaks(NamedTuple):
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
            abs(values) if values.dtype.kind == "c" else np.maximum(values, -_INVERTED * values)
        )
        return heights

    def highest(self, heights: Array) -> Array:
        """Return the index of each row's peak that is the highest by that measure."""
        return _best(self.rows, heights, 1)

    def tops(self) -> "Peaks":
        """Return the highest peak of each lobe."""
        best = _best(self.lobes, abs(self.values), 1)
        return Peaks(*(field[best] for field in self))


def find_peaks(values: Array, first: Array, last: Array, norms: Array | None = None) -> Peaks:
    """Return each row's highest peaks, and the tops of the lobes that have the largest `norms`.

    A row's peaks lie from its `first` to its `last`, which are `REACH` or more from its ends.
    """
    lo, hi = int(first.min()), int(last.max())
    heights = abs(_at_half_lags(values, lo, hi))
    if lo < first.max() or last.min() < hi:
        grid = np.arange(2 * lo, 2 * hi + 1) / 2
        heights[(grid < first[:, None]) | (grid > last[:, None])] = -1
    rows, halves, lobes = _candidates(heights, None if norms is None else norms[:, lo:])
    places, first, last = lo + halves // 2, first[rows], last[rows]
    fine = sliding_window_view(values, 2 * REACH + 1, -1)[rows, places - REACH] @ _interpolation()
    grid = places[:, None] + _GRID
    # The search stays within half a lag, or it might climb a trough next to a peak.
    is_near = abs(_GRID - halves[:, None] % 2 / 2) <= 0.5
    is_inside = is_near & (first[:, None] <= grid) & (grid <= last[:, None])
    step, each = np.where(is_inside, abs(fine), -1).argmax(-1), np.arange(len(rows))
    before, peak, after = (fine[each, step + i] for i in (-1, 0, 1))
    slope, curvature = (abs(after) - abs(before)) / 2, 2 * abs(peak) - abs(before) - abs(after)
    shift = np.divide(slope, curvature, np.zeros(len(rows)), where=curvature > 0).clip(-0.5, 0.5)
    places = np.clip(grid[each, step] + shift / _STEPS, first, last)
    shift = (places - grid[each, step]) * _STEPS
    top = np.sign(peak) * (abs(peak) + shift * (slope - shift * curvature / 2))
    return Peaks(rows, lobes, places, top, np.maximum(curvature, 0) * _STEPS**2)


def highest_peak(values: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """Return the fractional index of each row's highest peak, and the magnitude there."""
    peaks = find_peaks(values, first, last)
    best = peaks.highest(peaks.heights)
    return peaks.places[best], abs(peaks.values[best])
