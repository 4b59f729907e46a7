"""Estimates the delay between rows from a range of lags of their correlation."""

from typing import NamedTuple

import numpy as np

from packconv._blocks._engine import Kernels
from packconv._filters.base import run_filter
from packconv._filters.delays.channels import Channels
from packconv._filters.delays.overlap import overlap_peak
from packconv._filters.delays.peaks import REACH, ROOM
from packconv._filters.delays.phat import LEAST_MARGIN, MOST_MARGIN, phat_peak
from packconv._filters.floats import float_filter
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._types import Array, DType

_SLAB = 2**18  # samples of each input at a time
_ROUNDING = 8  # times a type's epsilon: the score under which a peak is no more than rounding
# The share of the loudest window's energy under which the error of the correlation could make a
# match: at full precision, and otherwise.
_QUIETEST, _QUIETEST_IF_APPROXIMATE = 1e-12, 0.5


class Lags(NamedTuple):
    """The lags from `first` to `last` are searched. A `margin` beyond each is computed too."""

    first: int
    last: int
    margin: int

    @property
    def lowest(self) -> int:
        """The first lag that is computed."""
        return self.first - self.margin

    @property
    def computed(self) -> int:
        return self.last - self.first + 1 + 2 * self.margin


class DelayFilter:
    """Finds how late rows of `length` samples are, after rows of no more than that many `taps`."""

    def __init__(
        self, length: int, taps: int, maxlag: int | None, phat: bool, dtype: DType, options: Options
    ) -> None:
        most = length if maxlag is None else maxlag
        margin = min(max(length - most, LEAST_MARGIN), MOST_MARGIN) if phat else REACH
        self._lags = Lags(max(1 - taps, -most), min(length - 1, most), margin)
        self._phat, self._options = phat, options
        # Without PHAT, the lags of a broad peak differ by less than float32 can tell.
        self._dtype = dtype if phat else np.result_type(dtype, float)
        self._quietest = _QUIETEST_IF_APPROXIMATE if options.approximate else _QUIETEST
        self._slab = max(_SLAB, 8 * self._lags.computed)
        #: About how many values each row holds at once.
        self.room = min(length, self._slab) + 4 * self._lags.computed + ROOM

    def run(self, signal: Array, kernel: Array) -> tuple[Array, Array]:
        """Return the lag and the score of each pair of rows. Their other axes broadcast."""
        late, early = (Channels(rows, self._dtype, self._phat) for rows in (signal, kernel))
        products = self._correlate(late, early)
        shape, lowest, margin = products.shape[:-1], self._lags.lowest, self._lags.margin
        if self._phat:
            norms = np.sqrt(late.energy * early.energy)
            products /= np.where(norms > 0, norms, np.inf)
            coefficients = products.reshape(-1, self._lags.computed)
            overlapping = min(self._lags.computed, late.length + early.length)
            fading = min(late.fading, margin)
            place, score = phat_peak(coefficients, margin, overlapping, fading, self._dtype)
        else:
            place, score = overlap_peak(products, late, early, lowest, margin, self._quietest)
        is_peak = score > _ROUNDING * np.finfo(self._dtype).eps
        lag = np.where(is_peak, place + lowest, np.nan)
        return lag.reshape(shape), np.where(is_peak, np.minimum(score, 1), 0).reshape(shape)

    def _correlate(self, late: Channels, early: Channels) -> Array:
        """Return the correlation at every lag that is computed, summed over slabs of `early`."""
        lowest, count = self._lags.lowest, self._lags.computed
        shape = (*np.broadcast_shapes(late.energy.shape, early.energy.shape)[:-1], count)
        total = np.zeros(shape, np.result_type(self._dtype, float))
        for at in range(0, early.length, self._slab):
            end = min(at + self._slab, early.length)
            first = max(at + lowest, 0)
            signal = late.read(first, min(end + lowest + count - 1, late.length))
            kernels = Kernels(early.read(at, end)[..., ::-1].conj())
            part = np.empty(shape, self._dtype)
            rows = Rows(signal, kernels, end - 1 + lowest - first, part)
            run_filter(float_filter, self._dtype, self._options, rows)
            total += part
        return total
