"""Finds the highest peak of a correlation, taken as a band-limited signal."""

from functools import cache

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
ROOM = _MOST_CANDIDATES * (2 * REACH + 1)

_GRID = np.arange(-_STEPS - 1, _STEPS + 2) / _STEPS


@cache
def _interpolation() -> Array:
    """Return the matrix that takes the lags within `REACH` of one to the `_GRID` around it."""
    distances = np.arange(-REACH, REACH + 1)[:, None] - _GRID
    window = np.i0(_KAISER * np.sqrt(1 - (distances / (REACH + 2)) ** 2)) / np.i0(_KAISER)
    matrix: Array = np.sinc(distances) * window
    return matrix


def _heights(values: Array) -> Array:
    heights: Array = (
        abs(values) if values.dtype.kind == "c" else np.maximum(values, -_INVERTED * values)
    )
    return heights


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


def _candidates(heights: Array) -> tuple[Array, Array]:
    """Return the rows and places of the highest local maxima: at least one in each row."""
    is_peak = heights >= _LEAST_SHARE * heights.max(-1, keepdims=True)
    is_peak[:, 1:] &= heights[:, 1:] > heights[:, :-1]
    is_peak[:, :-1] &= heights[:, :-1] >= heights[:, 1:]
    rows, places = is_peak.nonzero()
    best = _best(rows, heights[rows, places], _MOST_CANDIDATES)
    return rows[best], places[best]


def highest_peak(values: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """Return the fractional index of each row's highest peak, and the magnitude there.

    A row's peak lies from its `first` to its `last`, which are `REACH` or more from its ends.
    """
    lo, hi = int(first.min()), int(last.max())
    heights = _heights(_at_half_lags(values, lo, hi))
    if lo < first.max() or last.min() < hi:
        grid = np.arange(2 * lo, 2 * hi + 1) / 2
        heights[(grid < first[:, None]) | (grid > last[:, None])] = -1
    rows, halves = _candidates(heights)
    places = lo + halves // 2
    fine = sliding_window_view(values, 2 * REACH + 1, -1)[rows, places - REACH] @ _interpolation()
    grid = places[:, None] + _GRID[1:-1]
    is_inside = (first[rows, None] <= grid) & (grid <= last[rows, None])
    heights = np.where(is_inside, _heights(fine[:, 1:-1]), -1)
    best = _best(rows, heights.max(-1), 1)
    step = heights[best].argmax(-1)
    before, peak, after = (abs(fine[best, step + i]) for i in range(3))
    curvature = 2 * peak - before - after
    shift = np.divide(after - before, 2 * curvature, np.zeros(len(best)), where=curvature > 0)
    return np.clip(grid[best, step] + shift.clip(-0.5, 0.5) / _STEPS, first, last), peak
