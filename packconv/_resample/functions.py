"""``upfirdn`` and ``resample_poly``: their arguments, reduced to a change of rate of rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from packconv._arguments.arrays import axis_last, needs_scipy, to_numpy
from packconv._arguments.keywords import integer, parse_keywords
from packconv._convolve._solve import parse_call
from packconv._engine._cache import cached
from packconv._engine.edges import Boundary
from packconv._engine.options import Options
from packconv._resample.low_pass import coprime_factors, factor, low_pass
from packconv._resample.median import median_of_rows
from packconv._resample.rates import RateChange, RateSolver, change_rate, rate_solver
from packconv._types import Array, DType, Extension

# Each of SciPy's names for an extension, as a Boundary's rule.
_RULES = {"symmetric": "reflect", "reflect": "mirror", "edge": "nearest"} | {
    name: name for name in ("constant", "wrap", "smooth", "antisymmetric", "antireflect", "line")
}
#: The values of ``padtype`` that take a level from each row.
BACKGROUNDS: dict[str, Callable[[Array], Any]] = {
    "maximum": partial(np.max, axis=-1, keepdims=True),
    "mean": partial(np.mean, axis=-1, keepdims=True),
    "median": median_of_rows,
    "minimum": partial(np.min, axis=-1, keepdims=True),
}


def _boundary(rule: str, cval: Any, dtype: DType) -> Boundary | None:
    if rule != "constant":
        return Boundary(rule)
    value = to_numpy(cval, "cval")
    if value.ndim or not np.can_cast(value.dtype, dtype, "same_kind"):
        raise TypeError(f"cval must be one number that {dtype} can hold, not {cval!r}")
    return Boundary(rule, value.astype(dtype)[()]).interned() if value != 0 else None


class Resampling(NamedTuple):
    """The checked arguments of ``upfirdn`` or ``resample_poly``."""

    rows: Array  # the signal, with its axis last
    change: RateChange
    shape: tuple[int, ...]  # of the result
    axis: int
    dtype: DType
    edges: Boundary | Array | None  # as for `change_rate`

    def solve(self, options: Options) -> Array:
        out = np.empty(self.shape, self.dtype)
        if self.rows.size:
            change_rate(self.rows, self.change, axis_last(out, self.axis), self.edges, options)
        else:
            out[...] = 0
        return out


def resampled_dtype(signal: DType, kernel: DType) -> DType:
    dtype = np.result_type(signal, kernel, np.float32)
    if needs_scipy(dtype):
        raise TypeError(
            f"the signal and the filter give {dtype}, which no core has; convert them to float64"
        )
    return dtype


def with_length(shape: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _resampling(
    signal: Array, change: RateChange, shape: tuple[int, ...], axis: int, rule: str, cval: Any
) -> Resampling:
    """Return the `Resampling` of a signal. `rule` is a Boundary's, or a key of `BACKGROUNDS`."""
    rows, dtype = axis_last(signal, axis), resampled_dtype(signal.dtype, change.kernel.dtype)
    if rule not in BACKGROUNDS:
        return Resampling(rows, change, shape, axis, dtype, _boundary(rule, cval, dtype))
    background = BACKGROUNDS[rule](rows)
    return Resampling(rows, change, shape, axis, np.result_type(dtype, background), background)


def _upfirdn_shape(
    kernel: tuple[int, ...], signal: tuple[int, ...], up: int, down: int, axis: int
) -> tuple[tuple[int, ...], int]:
    """Return the result's shape from those of the inputs, and `axis` counted from the front."""
    if len(kernel) != 1 or not kernel[0]:
        raise ValueError(f"h must be 1-D with non-zero length, not of shape {kernel}")
    axis = normalize_axis_index(axis, len(signal))
    count = max(((signal[axis] - 1) * up + kernel[0] - 1) // down + 1, 0)
    return with_length(signal, axis, count), axis


def check_upfirdn(
    h: Any, x: Any, up: Any, down: Any, axis: Any, mode: Any, cval: Any
) -> Resampling:
    kernel, signal = to_numpy(h, "h"), to_numpy(x, "x")
    up, down = factor(up, "up"), factor(down, "down")
    shape, axis = _upfirdn_shape(kernel.shape, signal.shape, up, down, integer(axis, "axis"))
    if not isinstance(mode, str) or mode.lower() not in _RULES:
        raise ValueError(f"Unknown mode: {mode!r}; use one of {tuple(_RULES)}")
    change = RateChange(kernel, up, down, 0)
    return _resampling(signal, change, shape, axis, _RULES[mode.lower()], cval)


@cached
def _plan_upfirdn(
    kernel_shape: tuple[int, ...],
    kernel: DType,
    signal_shape: tuple[int, ...],
    signal: DType,
    up: int,
    down: int,
    axis: int,
    options: Options,
) -> tuple[tuple[int, ...], DType, RateSolver]:
    """Return the shape and the type of the result, and its filter."""
    shape, axis = _upfirdn_shape(kernel_shape, signal_shape, up, down, axis)
    dtype, kinds = resampled_dtype(signal, kernel), signal.kind + kernel.kind
    return shape, dtype, rate_solver(kernel_shape[0], up, down, shape[axis], kinds, dtype, options)


def solve_upfirdn(
    h: Any, x: Any, up: Any, down: Any, axis: Any, mode: Any, cval: Any, options: Options
) -> Array:
    """Return ``upfirdn``. With zeros beyond the ends it is planned once for each shape."""
    kernel, signal = to_numpy(h, "h"), to_numpy(x, "x")
    has_zeros = type(mode) is str and mode == "constant" and type(cval) is int and not cval
    if not (has_zeros and signal.size):
        return check_upfirdn(kernel, signal, up, down, axis, mode, cval).solve(options)
    shape, dtype, chosen = _plan_upfirdn(
        kernel.shape, kernel.dtype, signal.shape, signal.dtype,
        factor(up, "up"), factor(down, "down"), integer(axis, "axis"), options,
    )  # fmt: skip
    out = np.empty(shape, dtype)
    chosen.bind(kernel, False)(axis_last(signal, axis), 0, axis_last(out, axis))
    return out


def check_resample_poly(
    signal: Array, up: Any, down: Any, axis: Any, window: Any, padtype: Any, cval: Any
) -> Resampling | None:
    """Return the checked arguments of ``resample_poly``, or None if the rate does not change."""
    up, down = coprime_factors(up, down)
    if not isinstance(padtype, str) or padtype not in _RULES | BACKGROUNDS:
        raise ValueError(f"padtype must be one of {(*BACKGROUNDS, *_RULES)}, not {padtype!r}")
    if cval is not None and padtype != "constant":
        raise ValueError(f"cval has no effect when padtype is {padtype!r}; omit one of them")
    if up == down == 1:
        return None
    axis = normalize_axis_index(integer(axis, "axis"), signal.ndim)
    length = signal.shape[axis]
    count = -(-length * up // down)
    change = low_pass(window, up, down).change(signal.dtype, (count - 1) * down - (length - 1) * up)
    shape, rule = with_length(signal.shape, axis, count), _RULES.get(padtype, padtype)
    return _resampling(signal, change, shape, axis, rule, 0 if cval is None else cval)


def _options(function: str, keywords: dict[str, Any]) -> Options:
    """Return what `parse_keywords` does, but from the cache if there are none."""
    return parse_keywords(function, keywords) if keywords else parse_call("full").options


def upfirdn(
    h: ArrayLike,
    x: ArrayLike,
    up: int = 1,
    down: int = 1,
    axis: int = -1,
    mode: Extension = "constant",
    cval: complex = 0,
    **keywords: Any,
) -> Array:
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
    padtype: Extension | Literal["maximum", "mean", "median", "minimum"] = "constant",
    cval: complex | None = None,
    **keywords: Any,
) -> Array:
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
    options, signal = _options("resample_poly", keywords), to_numpy(x, "x")
    resampling = check_resample_poly(signal, up, down, axis, window, padtype, cval)
    return signal.copy("K") if resampling is None else resampling.solve(options)
