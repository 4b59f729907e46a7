"""The peak of Pearson's coefficient of the samples that overlap, each less its straight line.

The plain correlation shrinks with the overlap, which pulls a broad peak towards lag 0. It grows
with the level, so a short clip matches any loud passage best. And two drifts match at every lag.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from packconv._arguments.arrays import real_parts
from packconv._backends.isa import builds_of
from packconv._delay.channels import PIECE, Channels
from packconv._delay.peaks import REACH, Maxima, find_peaks
from packconv._types import Array

_MOMENTS = builds_of("packconv._delay._moments", 8)[8]  # see _moments.pyi
# Matches are alike if their ratios of signal to noise are within this factor.
_ALIKE = 0.8
_RESOLUTION = 1e-6  # of a coefficient
_LAGS = 2**17  # at a time
# The error of the correlation may move a peak by so many samples, and a score by this share.
_LAG_ERROR, _SCORE_ERROR = 5e-4, 0.02


@cache
def _line(count: int) -> Array:
    """Return 1 and t, for each of `count` samples."""
    return np.array([np.ones(count), np.arange(count)])


class _Windows:
    """The windows of `width` samples that one input has under the other."""

    def __init__(self, channels: Channels, width: int) -> None:
        self._channels, self._width = channels, width
        self._spans: dict[tuple[int, int], Array] = {}

    def _within(self, first: int, end: int) -> tuple[int, int]:
        first = min(max(first, 0), self._channels.length)
        return first, min(max(end, first), self._channels.length)

    def _sums(self, first: int, end: int) -> Array:
        """Return the sums of x, t x and x x, by row and part, where t is 0 at sample `first`.

        A long span is cut at a power of two, so that the spans of nearby lags share their parts.
        """
        lo, hi = span = self._within(first, end)
        if span not in self._spans and hi - lo > PIECE:
            bit = (lo ^ (hi - 1)).bit_length() - 1
            cut = (hi - 1) >> bit << bit
            self._spans[span] = self._sums(lo, cut) + _delayed(self._sums(cut, hi), cut - lo)
        elif span not in self._spans:
            x = self._channels.read(lo, hi)
            parts = np.stack(real_parts(x), -2) if x.dtype.kind == "c" else x[..., None, :]
            parts = parts.astype(float, copy=False)
            factors = *_line(PIECE)[:, : hi - lo], parts
            self._spans[span] = np.stack([np.vecdot(parts, factor) for factor in factors], -1)
        return _delayed(self._spans[span], lo - first)

    def describe(
        self, first: int, count: int, rows: tuple[int, ...]
    ) -> tuple[Array, Array, Array, int, int]:
        """Return `count` windows from sample `first` on, as `normalize_lags` takes them."""
        core = self._sums(first + count, first + -(-count // self._width) * self._width)
        core = np.broadcast_to(core, rows + core.shape[-2:]).reshape(-1, *core.shape[-2:]).copy()
        ends = (
            self._channels.read(*self._within(at, at + count))
            for at in (first, first + self._width)
        )
        head, tail = (
            np.broadcast_to(x, (*rows, x.shape[-1])).reshape(len(core), x.shape[-1]) for x in ends
        )
        return head, tail, core, first, self._width


def _delayed(sums: Array, delay: int) -> Array:
    """Return the sums of x, t x and x x for samples that are `delay` later."""
    if delay:
        sums = sums.copy()
        sums[..., 1] += delay * sums[..., 0]
    return sums


def _normalize(
    products: Array, late: Channels, early: Channels, lowest: int, detrends: bool
) -> Array:
    """Turn the correlation from the lag `lowest` on into coefficients. Return their norms."""
    rows, table = products.shape[:-1], products.reshape(-1, products.shape[-1])
    norms, wholes = np.empty(table.shape, table.real.dtype), np.ones((len(table), 8))
    sides = _Windows(late, early.length), _Windows(early, late.length)
    for at in sorted(range(0, table.shape[1], _LAGS), key=lambda at: lowest + at + _LAGS <= 0):
        part, lag, count = np.s_[:, at : at + _LAGS], lowest + at, min(_LAGS, table.shape[1] - at)
        windows = (
            sides[0].describe(lag, count, rows),
            sides[1].describe(1 - lag - count, count, rows),
        )
        wide = np.ascontiguousarray(table[part], np.result_type(table, float))
        norms[part] = _MOMENTS.normalize_lags(
            wide[..., None].view(float), *windows, wholes, detrends
        )
        table[part] = wide
    return norms


def _best_match(peaks: Maxima, misfits: Array, norms: Array) -> Array:
    """Return each row's best peak. Of those that are alike, as a tone's are, it is the loudest."""
    ratios = np.minimum(abs(peaks.values), 1) ** 2 / misfits
    is_alike = ratios >= _ALIKE * ratios[peaks.highest(ratios)][peaks.rows]
    loudness = peaks.heights * norms[peaks.rows, np.rint(peaks.places).astype(np.intp)]
    return peaks.highest(np.where(is_alike, loudness, -1))


class Match(NamedTuple):
    """Each row's best peak, and the errors that it can bear, as shares of the loudest norm."""

    place: Array
    score: Array
    choice_tolerance: Array  # beyond which a quiet window might win, or infinite if all are flat
    place_tolerance: Array  # beyond which it might move, or lose to another cycle of a tone


def overlap_peak(
    products: Array, late: Channels, early: Channels, lowest: int, absolute: bool, detrends: bool
) -> Match:
    """Return the best peak of a correlation from the lag `lowest` on, which it overwrites.

    The first and last `REACH` lags are not searched.
    """
    count = products.shape[-1]
    norms = _normalize(products, late, early, lowest, detrends)
    first, last = (np.full(len(norms), end) for end in (REACH, count - 1 - REACH))
    peaks = find_peaks(products.reshape(-1, count), first, last, absolute, norms).tops()
    # The energies ripple at twice the frequencies of the signal, so a sharp peak is less exact.
    misfits = 1 - np.minimum(abs(peaks.values), 1) ** 2
    misfits += _RESOLUTION + 8 * peaks.sharpness / early.length
    best = _best_match(peaks, misfits, norms)
    place, score = peaks.places[best], abs(peaks.values[best])

    with_lines = np.sqrt(late.energy * (early.length / late.length)) * np.sqrt(early.energy)
    loudest, quietest = np.maximum(norms.max(-1), with_lines.ravel()), norms.min(-1)
    if not quietest.all():
        quietest = norms.min(-1, initial=np.inf, where=norms > 0)
    own = norms[np.arange(len(norms)), np.rint(place).astype(np.intp)]
    misfits[best] = np.inf
    runner_up = misfits[peaks.highest(-misfits)]
    tolerance = np.minimum(_LAG_ERROR * peaks.sharpness[best], _SCORE_ERROR * runner_up)
    choice = np.where(np.isinf(quietest), np.inf, _SCORE_ERROR * score * quietest / loudest)
    return Match(place, score, choice, np.where(own > 0, tolerance * own / loudest, np.inf))
