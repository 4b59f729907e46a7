"""The delay between two signals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from packconv._problem.delays import parse_criterion, solve_delays
from packconv._problem.keywords import parse_keywords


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
    weighting: str | None = None,
    absolute: bool = True,
    band: Sequence[float] | None = None,
    axis: int = -1,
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
    axis : int
        The axis of time. The others broadcast, and a 1-D input serves every row.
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
    lags, scores = solve_delays(in1, in2, criterion, axis, options)
    return Delay(lags[()], scores[()])
