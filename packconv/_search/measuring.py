"""``measure_matches``: each row's own coefficient, lag and gain at the matches of a search."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from packconv._arguments.arrays import is_dask
from packconv._arguments.keywords import integer
from packconv._coefficients.pearson import centred
from packconv._convolve.functions import correlate
from packconv._search.arguments import parse_templates
from packconv._search.query import Query, check_keywords
from packconv._search.templates import Group
from packconv._types import Array

_SIDE = 6  # lags on each side of a peak from which it is interpolated
_STEPS = 16  # in a sample, between which a parabola is close enough
_MAX_SAMPLES = 2**20  # at a time


class Measurements(NamedTuple):
    """The result of `measure_matches`. Each field has the axes (matches, rows).

    Parameters
    ----------
    score : ndarray
        The row's Pearson coefficient at its best whole lag.
    lag : ndarray
        That lag to a fraction of a sample. It is positive if the channel is late.
    gain : ndarray
        The factor by which the row best fits the signal at that whole lag, both less their means.

    Examples
    --------
    >>> import packconv
    >>> signal, template = [0, 0, 2, 6, 4, 0], [1, 3, 2]
    >>> found = packconv.find(signal, template)
    >>> packconv.measure_matches(signal, template, found).gain.round(9).tolist()
    [[2.0]]
    """

    score: Array
    lag: Array
    gain: Array


def _excerpts(signal: Any, channels: Array, firsts: Array, count: int) -> Array:
    """Return so many samples of the channels from `firsts` on, with NaN beyond the ends."""
    places, length = firsts[..., None] + np.arange(count), signal.shape[1]
    inside = places.clip(0, length - 1)
    if is_dask(signal):
        import dask

        starts, ends = inside.min((1, 2)), inside.max((1, 2)) + 1
        parts = dask.compute(*(signal[:, a:b] for a, b in zip(starts, ends, strict=True)))
        reads = zip(parts, channels[..., None], inside - starts[:, None, None], strict=True)
        values = np.array([part[rows, at] for part, rows, at in reads])
    else:
        values = signal[channels[..., None], inside]
    values = values.astype(complex if values.dtype.kind == "c" else float)
    values[places != inside] = np.nan
    return values


def _vertices(heights: Array) -> Array:
    """Return where the parabola through each three heights has its top, or 0 if it has none."""
    before, top, after = np.moveaxis(heights, -1, 0)
    shifts = np.nan_to_num((after - before) / (2 * top - before - after) / 2)
    return np.where(2 * top > before + after, shifts.clip(-0.5, 0.5), 0)


def _fractions(around: Array) -> Array:
    """Return how far each peak lies from the middle of its band-limited coefficients `around`."""
    grid = np.arange(-_STEPS // 2 - 1, _STEPS // 2 + 2) / _STEPS
    apart = grid - np.arange(-_SIDE, _SIDE + 1)[:, None]
    weights = np.sinc(apart) * np.i0(6 * np.sqrt(1 - (apart / (_SIDE + 1)) ** 2))
    fine: Array = around @ (weights / weights.sum(0))
    fine, around = (abs(x) if x.dtype.kind == "c" else x for x in (fine, around))
    best = np.nan_to_num(fine[..., 1:-1]).argmax(-1, keepdims=True) + 1
    fractions = (
        grid[best[..., 0]]
        + _vertices(np.take_along_axis(fine, best + np.arange(-1, 2), -1)) / _STEPS
    )
    # Beside a gap or an end, three coefficients must do.
    return np.where(
        np.isnan(fine[..., 0]), _vertices(around[..., _SIDE - 1 : _SIDE + 2]), fractions
    )


def _measure(signal: Any, group: Group, own: Array, matches: Array, maxlag: int) -> Measurements:
    """Measure matches whose templates are those numbered `own` in the group."""
    taps, mask = group.taps[own], None if group.mask is None else group.mask[own]
    length, reach = taps.shape[-1], maxlag + _SIDE * (maxlag > 0)
    firsts = matches["index"][:, None] + group.offsets[own] - reach
    samples = _excerpts(signal, group.channels[own], firsts, length + 2 * reach)
    scores = correlate(samples, taps, "valid", axis=-1, normalize=True, mask=mask)
    is_complex = scores.dtype.kind == "c"
    signed = (
        scores if is_complex else scores * np.where(matches["score"].real < 0, -1, 1)[:, None, None]
    )
    heights = (abs(signed) if is_complex else signed)[..., reach - maxlag : reach + maxlag + 1]
    best = np.nan_to_num(heights, nan=-2).argmax(-1) + reach - maxlag
    rows = tuple(np.indices(best.shape, sparse=True))
    lags = (best - reach).astype(float)
    if maxlag:
        around = sliding_window_view(signed, 2 * _SIDE + 1, -1)[(*rows, best - _SIDE)]
        lags = (lags + _fractions(around).clip(-0.5, 0.5)).clip(-maxlag, maxlag)
    windows = sliding_window_view(samples, length, -1)
    template, unit = centred(taps, scores.dtype, True, mask)
    window, scale = centred(windows[(*rows, best)], scores.dtype, True, mask)
    gains = np.vecdot(template, window) / np.vecdot(template, template).real * (scale / unit)
    at_match = centred(windows[..., reach, :], scores.dtype, True, mask)[0] if maxlag else window
    is_live = (group.weights[own] > 0) & np.isfinite(at_match).all(-1) & at_match.any(-1)
    is_live &= template.any(-1)
    fields = scores[(*rows, best)], lags, gains
    return Measurements(*(np.where(is_live, field, np.nan) for field in fields))


def _check_matches(matches: Any, groups: list[Group], length: int) -> Array:
    found: Array = np.atleast_1d(matches)
    if found.ndim != 1 or not {"template", "index", "score"} <= set(found.dtype.names or ()):
        raise TypeError("matches must be what find returns, or some of its rows")
    ends = np.zeros(
        sum(len(group.numbers) for group in groups) + 1, int
    )  # the last is for no template
    for group in groups:
        ends[group.numbers] = length + 1 - group.taps.shape[-1] - group.offsets.max(1)
    numbers, indices = found["template"], found["index"]
    for wrong in np.flatnonzero((indices < 0) | (indices >= ends[numbers.clip(-1, len(ends) - 1)]))[
        :1
    ]:
        raise ValueError(
            f"matches[{wrong}] is of template {numbers[wrong]} at index {indices[wrong]}, but "
            "there is no such window; give the signal, templates and offsets that were searched"
        )
    return found


def measure_matches(
    signal: ArrayLike,
    templates: ArrayLike | Sequence[ArrayLike],
    matches: Array,
    *,
    maxlag: int = 0,
    offsets: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    channels: ArrayLike | None = None,
    mask: ArrayLike | Sequence[ArrayLike] | None = None,
    axis: int = -1,
) -> Measurements:
    """Return each row's own coefficient, lag and gain at each match.

    Only the samples near the matches are read, so the signal may be a large memmap or Dask array.

    Parameters
    ----------
    signal, templates : array_like
        As they were given to `find`.
    matches : ndarray
        What `find` returned, or some of its rows.
    maxlag : int
        How many samples a row may lie early or late. Its best lag is the one with the highest
        coefficient of the same sign as the match's score, or of the greatest size if it is complex.
    offsets, weights, channels, mask, axis : optional
        As they were given to `find`.

    Returns
    -------
    Measurements
        The arrays ``score``, ``lag`` and ``gain``, each of shape (matches, rows). All three are NaN
        for a row that is in a gap or has no weight.

    Examples
    --------
    >>> import numpy as np, packconv
    >>> wave = np.sinc(np.arange(-20, 20) / 3)
    >>> signal = np.zeros((2, 200))
    >>> signal[0, 50:90], signal[1, 52:92] = 3 * wave, wave / 2
    >>> found = packconv.find(signal, np.stack([wave, wave]), weights=[1, 0.1])
    >>> score, lag, gain = packconv.measure_matches(signal, np.stack([wave, wave]), found, maxlag=4)
    >>> (lag.round(1) + 0).tolist(), gain.round(2).tolist()
    ([[0.0, 2.0]], [[3.0, 0.5]])
    """
    keywords = check_keywords(
        normalize="joint", offsets=offsets, weights=weights, channels=channels, mask=mask, axis=axis
    )  # which allows a flat row
    query = Query(parse_templates(templates), keywords, False)
    rows = query.whole_signal(signal)
    groups, length = query.checked(rows.ndim), rows.shape[-1]
    found, maxlag = (
        _check_matches(matches, groups, length),
        min(integer(maxlag, "maxlag", 0), length),
    )
    kinds = {rows.dtype.kind, *(group.taps.dtype.kind for group in groups)}
    shape, dtype = (len(found), groups[0].taps.shape[1]), complex if "c" in kinds else float
    result = Measurements(*(np.empty(shape, kind) for kind in (dtype, float, dtype)))
    for group in groups:
        chosen = np.flatnonzero(np.isin(found["template"], group.numbers))
        step = max(_MAX_SAMPLES // (shape[1] * (group.taps.shape[-1] + 2 * (maxlag + _SIDE))), 1)
        for some in (chosen[first : first + step] for first in range(0, len(chosen), step)):
            own = np.searchsorted(group.numbers, found["template"][some])
            with np.errstate(all="ignore"):  # rows in gaps
                measured = _measure(
                    rows if rows.ndim == 2 else rows[None], group, own, found[some], maxlag
                )
            for field, values in zip(result, measured, strict=True):
                field[some] = values
    return result
