"""``estimate_delay``: its arguments, reduced to groups of rows."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from packconv._arguments.arrays import (
    align_axes,
    align_shapes,
    as_fft_input,
    axis_last,
    needs_scipy,
    to_numpy,
)
from packconv._arguments.keywords import integer, parse_axis, parse_flag, parse_keywords
from packconv._delay.bands import Band
from packconv._delay.estimate import Criterion, DelaySolver
from packconv._delay.images import shift_between
from packconv._engine.options import Options
from packconv._engine.rows import SLAB, rows_within, slabs_of
from packconv._types import Array


def _samples(value: Any, name: str) -> Array:
    if isinstance(value, np.ma.MaskedArray):  # zeros, the usual cure, would match each other
        raise TypeError(
            f"{name} is masked; fill it with its mean first, as in {name}.filled({name}.mean())"
        )
    return to_numpy(value, name)


def parse_criterion(maxlag: Any, weighting: Any, absolute: Any, band: Any) -> Criterion:
    maxlag = None if maxlag is None else integer(maxlag, "maxlag", 0)
    if not (weighting is None or (isinstance(weighting, str) and weighting == "phat")):
        raise ValueError(f"weighting must be None or 'phat', not {weighting!r}")
    return Criterion(maxlag, bool(weighting), parse_flag(absolute, "absolute"), Band.parse(band))


def solve_delays(
    in1: Any, in2: Any, criterion: Criterion, axis: Any, options: Options
) -> tuple[Array, Array]:
    """Return the lag and the score of each row."""
    first, second = _samples(in1, "in1"), _samples(in2, "in2")
    index, rows = align_shapes(first.shape, second.shape, integer(axis, "axis"))
    first, second = axis_last(first, index), axis_last(second, index)
    for name, array in ("in1", first), ("in2", second):
        if not array.shape[-1]:
            raise ValueError(f"{name} cannot be empty; give at least one sample")
        if needs_scipy(array.dtype):
            raise TypeError(f"{name} holds {array.dtype}, which no core has; convert it to float64")

    swapped = second.shape[-1] > first.shape[-1]
    signal, kernel = (second, first) if swapped else (first, second)
    dtype = as_fft_input(np.result_type(signal, kernel))
    chosen = DelaySolver(signal.shape[-1], kernel.shape[-1], criterion, dtype, options)
    lags, scores = np.empty(rows), np.empty(rows)
    whole = tuple(slice(0, length) for length in rows)
    for box in slabs_of(whole, [], max(4 * SLAB // chosen.room, 1)) if lags.size else ():
        parts = (rows_within(array, (*box, slice(None)), 1) for array in (signal, kernel))
        with np.errstate(all="ignore"):  # rows that are not finite, and squares that underflow
            lags[box], scores[box] = chosen.run(*parts)
    return 0 - lags if swapped else lags, scores


def _solve_shifts(
    in1: Any, in2: Any, criterion: Criterion, axes: tuple[int, ...], options: Options
) -> tuple[Array, Array]:
    """Return the lags and the score of each pair of images."""
    *images, axes = align_axes(_samples(in1, "in1"), _samples(in2, "in2"), axes)
    if criterion.phat or criterion.band != Band() or options.companded or len(axes) > 3:
        raise ValueError(
            "weighting, band, packing and levels need a single axis, and axis can name at most "
            "three; filter the images first, as with scipy.ndimage.gaussian_laplace"
        )
    for name, array in zip(("in1", "in2"), images, strict=True):
        if array.dtype.kind in "cO":
            raise TypeError(
                f"{name} holds {array.dtype}; over several axes, give abs({name}) or floats"
            )
    late, early = (np.moveaxis(x, axes, range(-len(axes), 0)) for x in images)
    rows = np.broadcast_shapes(late.shape[: -len(axes)], early.shape[: -len(axes)])
    late, early = (np.broadcast_to(x, rows + x.shape[len(rows) :]) for x in (late, early))
    lags, scores = np.empty((*rows, len(axes))), np.empty(rows)
    with np.errstate(all="ignore"):
        for index in np.ndindex(rows):
            lags[index], scores[index] = shift_between(
                late[index],
                early[index],
                criterion.maxlag,
                criterion.absolute,
                options.without_floor(),
            )
    return lags, scores


class Delay(NamedTuple):
    """The result of `estimate_delay`, as a named tuple.

    Parameters
    ----------
    lag : float or ndarray
        The delay in samples, with a value for each row if the inputs have several.
    score : float or ndarray
        How well the inputs match at that lag, from 0 to 1.

    Examples
    --------
    >>> import packconv
    >>> click = [1] + [0] * 99
    >>> delay = packconv.estimate_delay([0, 0, *click], click)
    >>> print(f"{delay.lag:.1f} {delay.score:.1f}")
    2.0 1.0
    """

    lag: Any
    score: Any


def estimate_delay(
    in1: ArrayLike,
    in2: ArrayLike,
    *,
    maxlag: int | None = None,
    weighting: Literal["phat"] | None = None,
    absolute: bool = True,
    band: Sequence[float] | None = None,
    axis: int | tuple[int, ...] = -1,
    **keywords: Any,
) -> Delay:
    """Estimate how late `in1` is after `in2`, to a fraction of a sample.

    The delay is the highest peak of the correlation coefficient of the samples that overlap,
    interpolated as a band-limited signal. Gains, offsets and linear trends do not count.

    Parameters
    ----------
    in1, in2 : array_like
        Real or complex signals. Their lengths may differ.
    maxlag : int, optional
        Search only the lags from ``-maxlag`` to ``maxlag``. Memory then does not grow with the
        length of the signals, and time grows only in proportion.
    weighting : {None, "phat"}
        "phat" is GCC-PHAT. It weights all frequencies alike, which resists echoes and hum. It
        suits broadband sound that was recorded in two places at once.
    absolute : bool
        If True, an inverted copy is found too. If False, only a positive peak counts, which keeps
        a narrow band from matching half a cycle off. For complex inputs it is the real part's.
    band : (float, float), optional
        Count only the frequencies from low to high, as fractions of the Nyquist frequency. It
        takes a filtered copy of each input.
    axis : int or tuple of int
        The axis of time. The others broadcast, and a 1-D input serves every row. A tuple names the
        axes of real images or volumes, and `lag` then has a last axis with a value for each. Their
        trends do count, and they take no `weighting` or `band`.
    **keywords
        method, snr_db, packing, levels, backend, block_size and workers, for the correlation,
        as for `correlate`.

    Returns
    -------
    lag : float or ndarray
        In samples, and positive if `in1` is late, as in `correlation_lags`. It is NaN for a row
        that is silent or constant, that holds NaN or infinity, or that has no peak that counts.
    score : float or ndarray
        The height of the peak, from 0 to 1, where 1 is a perfect copy. It is 0 if `lag` is NaN.

    Examples
    --------
    >>> import numpy as np, packconv
    >>> t = np.arange(200)
    >>> pulse, later = np.exp(-((t - 80) ** 2) / 8), np.exp(-((t - 92.25) ** 2) / 8)
    >>> lag, score = packconv.estimate_delay(later, pulse)
    >>> print(f"{lag:.2f} {score:.2f}")
    12.25 1.00
    """
    options = parse_keywords("estimate_delay", keywords)
    criterion = parse_criterion(maxlag, weighting, absolute, band)
    if not isinstance(axes := parse_axis(axis), tuple):
        lags, scores = solve_delays(in1, in2, criterion, axes, options)
    elif len(axes) == 1:
        lags, scores = solve_delays(in1, in2, criterion, axes[0], options)
        lags = np.expand_dims(lags, -1)
    else:
        lags, scores = _solve_shifts(in1, in2, criterion, axes, options)
    return Delay(lags[()], scores[()])
