"""``scipy.signal``'s changes of rate, with SciPy's signatures."""

from typing import Any

from numpy.typing import ArrayLike

from packconv._planner.options import Options
from packconv._problem._solve import parse_call
from packconv._problem.arrays import computed
from packconv._problem.keywords import parse_keywords
from packconv._problem.rates.whole import check_resample_poly, solve_upfirdn


def _options(function: str, keywords: dict[str, Any]) -> Options:
    """Return what `parse_keywords` does, but from the cache if there are none."""
    return parse_keywords(function, keywords) if keywords else parse_call("full").options


def upfirdn(
    h: ArrayLike,
    x: ArrayLike,
    up: int = 1,
    down: int = 1,
    axis: int = -1,
    mode: str = "constant",
    cval: complex = 0,
    **keywords: Any,
) -> Any:
    """Upsample a signal, filter it and downsample it, as ``scipy.signal.upfirdn`` does.

    Parameters
    ----------
    h : array_like
        The taps of the FIR filter, in one dimension.
    x : array_like
        The signal.
    up, down : int
        The factors by which to upsample and to downsample.
    axis : int
        The axis of time in `x`.
    mode : str
        How the signal is extended beyond its ends, by one of SciPy's names, such as "constant",
        "symmetric", "reflect", "edge" or "wrap".
    cval : scalar
        The value beyond the ends under "constant".
    **keywords
        `method`, `snr_db`, `packing`, `levels`, `backend`, `block_size` and `workers`, as for
        `convolve`. If the rate changes, `snr_db` gives full precision. A packing, a backend or
        ``method="fft"`` computes every output before it downsamples, and so do `levels`. They
        are ignored if `down` is over 16.

    Returns
    -------
    ndarray
        The filtered signal, at the new rate.

    Examples
    --------
    >>> import packconv
    >>> packconv.upfirdn([0.5, 1, 0.5], [1, 2, 3], up=2)
    array([0.5, 1. , 1.5, 2. , 2.5, 3. , 1.5])
    """
    return solve_upfirdn(h, x, up, down, axis, mode, cval, _options("upfirdn", keywords))


def resample_poly(
    x: ArrayLike,
    up: int,
    down: int,
    axis: int = 0,
    window: Any = ("kaiser", 5.0),
    padtype: str = "constant",
    cval: complex | None = None,
    **keywords: Any,
) -> Any:
    """Change a signal's rate by ``up / down``, as ``scipy.signal.resample_poly`` does.

    Parameters
    ----------
    x : array_like
        The signal.
    up, down : int
        The factors, such as 160 and 147 for 44.1 kHz to 48 kHz. The two rates will do too.
    axis : int
        The axis of time.
    window : str, tuple or array_like
        The window with which SciPy designs the low-pass filter, or the filter's taps.
    padtype : str
        What lies beyond the ends: "mean", "median", "minimum", "maximum", or a `mode` of `upfirdn`.
    cval : scalar, optional
        The value beyond the ends under "constant". The default is 0.
    **keywords
        As for `upfirdn`.

    Returns
    -------
    ndarray
        The resampled signal.

    Examples
    --------
    >>> import numpy as np, packconv
    >>> packconv.resample_poly(np.ones((44100, 2)), 160, 147).shape
    (48000, 2)
    """
    options, signal = _options("resample_poly", keywords), computed(x, "x")
    resampling = check_resample_poly(signal, up, down, axis, window, padtype, cval)
    return signal.copy("K") if resampling is None else resampling.solve(options)
