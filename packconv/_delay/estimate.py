"""Estimates the delay between rows from a range of lags of their correlation."""

from typing import NamedTuple

import numpy as np

from packconv._delay.bands import Band, filtered
from packconv._delay.channels import Channels, FadedChannels
from packconv._delay.overlap import overlap_peak
from packconv._delay.peaks import REACH, ROOM
from packconv._delay.phat import MAX_MARGIN, MIN_MARGIN, phat_peak
from packconv._engine._kernels import Kernels
from packconv._engine.floats import float_solver
from packconv._engine.options import Options
from packconv._engine.rows import Rows
from packconv._engine.solver import run_solver
from packconv._types import Array, DType

_SLAB = 2**18  # samples of each input at a time
_ROUNDING = 8  # times a type's epsilon: the score under which a peak is no more than rounding
_APPROXIMATE = 5e-3  # the error that is assumed of a correlation with `snr_db` or a packing
_SHORTEST_TREND = 16  # in fewer samples, a slope is a part of the shape


class Criterion(NamedTuple):
    """What counts as a match."""

    maxlag: int | None
    phat: bool
    absolute: bool
    band: Band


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


class Precision(NamedTuple):
    """A way to correlate, and its error as a share of the loudest window's norm."""

    dtype: DType
    options: Options
    error: float


def _precisions(dtype: DType, options: Options) -> list[Precision]:
    """Return ever better ways. The last repairs quiet outputs, so no window's error is large."""
    wide, full = np.result_type(dtype, float), options.full_precision()
    return [
        *[Precision(dtype, options, _APPROXIMATE)] * options.approximate,
        *(Precision(one, full, float(np.finfo(one).eps)) for one in dict.fromkeys([dtype, wide])),
        Precision(wide, full._replace(replaces_direct=True), 0),
    ]


class DelaySolver:
    """Finds how late rows of `length` samples are, after rows of no more than that many `taps`."""

    def __init__(
        self, length: int, taps: int, criterion: Criterion, dtype: DType, options: Options
    ) -> None:
        self._criterion, self._dtype, self._options = criterion, dtype, options
        self._band_pass = None if criterion.band == Band() else criterion.band.taps(taps)
        lost = 0 if self._band_pass is None else len(self._band_pass) - 1
        maximum = length if criterion.maxlag is None else criterion.maxlag
        margin = min(max(length - maximum, MIN_MARGIN), MAX_MARGIN) if criterion.phat else REACH
        self._lags = Lags(max(1 + lost - taps, -maximum), min(length - lost - 1, maximum), margin)
        # An FFT's memory is many times its kernel's, so a long kernel is always cut.
        self._slab = max(_SLAB, min(8 * self._lags.computed, -(-taps // 3)))
        #: About how many values each row holds at once.
        self.room = min(length, length if lost else self._slab) + 4 * self._lags.computed + ROOM

    def run(self, signal: Array, kernel: Array) -> tuple[Array, Array]:
        """Return the lag and the score of each pair of rows. Their other axes broadcast."""
        if self._band_pass is not None:
            signal, kernel = (filtered(x, self._band_pass, self._options) for x in (signal, kernel))
        if self._criterion.phat:
            place, score = self._phat(signal, kernel)
        else:
            precisions = _precisions(self._dtype, self._options)
            place, score = self._plain(
                signal, kernel, precisions, kernel.shape[-1] >= _SHORTEST_TREND
            )
        is_peak = score > _ROUNDING * np.finfo(self._dtype).eps
        lag = np.where(is_peak, place + self._lags.lowest, np.nan)
        shape = np.broadcast_shapes(signal.shape[:-1], kernel.shape[:-1])
        return lag.reshape(shape), np.where(is_peak, np.minimum(score, 1), 0).reshape(shape)

    def _phat(self, signal: Array, kernel: Array) -> tuple[Array, Array]:
        late, early = (FadedChannels(rows, self._dtype) for rows in (signal, kernel))
        count, margin = self._lags.computed, self._lags.margin
        norms = np.sqrt(late.energy) * np.sqrt(early.energy)
        products = self._correlate(late, early, self._options) / np.where(norms > 0, norms, np.inf)
        return phat_peak(
            products.reshape(-1, count),
            margin,
            min(count, late.length + early.length),
            min(late.fading, margin),
            self._dtype,
            self._criterion.band,
            self._criterion.absolute,
        )

    def _plain(
        self, signal: Array, kernel: Array, precisions: list[Precision], detrends: bool
    ) -> Array:
        """Return each row's place and score, from the first precision whose error it can bear."""
        (dtype, options, error), *better = precisions
        late, early = (Channels(rows, dtype) for rows in (signal, kernel))
        products, lowest = self._correlate(late, early, options), self._lags.lowest
        match = overlap_peak(products, late, early, lowest, self._criterion.absolute, detrends)
        found, usable = np.array([match.place, match.score]), (late.usable & early.usable).ravel()
        is_inaccurate = error > match.choice_tolerance
        is_inaccurate |= not options.approximate and error > match.place_tolerance
        is_straight = detrends & np.isinf(match.choice_tolerance)
        for again, how in (is_straight, (precisions, False)), (is_inaccurate, (better, detrends)):
            if not (again := again & usable).any():
                continue
            if late.length > _SLAB:  # too long to copy
                found[:, again] = self._plain(signal, kernel, *how)[:, again]
            else:
                chosen = again.reshape(products.shape[:-1])
                rows = (np.broadcast_to(x, chosen.shape + x.shape[-1:]) for x in (signal, kernel))
                found[:, again] = self._plain(next(rows)[chosen], next(rows)[chosen], *how)
        return found

    def _correlate(self, late: Channels, early: Channels, options: Options) -> Array:
        """Return the correlation at every lag that is computed, summed over slabs of `early`."""
        lowest, count, dtype = self._lags.lowest, self._lags.computed, late.dtype
        shape = (*np.broadcast_shapes(late.usable.shape, early.usable.shape)[:-1], count)
        is_long = early.length > 4 * self._slab
        total = np.zeros(shape, np.result_type(dtype, float) if is_long else dtype)
        for at in range(0, early.length, self._slab):
            end = min(at + self._slab, early.length)
            lo, hi = max(lowest, 1 - end), min(lowest + count, late.length - at)  # lags that meet
            first = max(at + lo, 0)
            signal = late.read(first, min(end + hi - 1, late.length))
            kernels = Kernels(early.read(at, end)[..., ::-1].conj())
            part = np.empty((*shape[:-1], hi - lo), dtype)
            run_solver(
                float_solver, dtype, options, Rows(signal, kernels, end - 1 + lo - first, part)
            )
            total[..., lo - lowest : hi - lowest] += part
        return total
