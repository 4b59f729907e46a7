"""The arguments of ``upfirdn`` and ``resample_poly``, reduced to a change of rate of rows."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from packconv._filters.edges import Boundary
from packconv._filters.resampling import RateChange, change_rate
from packconv._filters.scipy_only import needs_scipy
from packconv._planner.options import Options
from packconv._problem.arrays import axis_last, computed
from packconv._problem.keywords import integer
from packconv._types import Array, DType

# Each of SciPy's names for an extension, as a Boundary's rule.
_RULES = {"symmetric": "reflect", "reflect": "mirror", "edge": "nearest"} | {
    name: name for name in ("constant", "wrap", "smooth", "antisymmetric", "antireflect", "line")
}
_BACKGROUNDS: dict[str, Any] = {
    "maximum": np.max,
    "mean": np.mean,
    "median": np.median,
    "minimum": np.min,
}
_MOST_FACTOR = 2**31  # so that no place overflows
_MOST_TAPS_KEPT = 2**16


def _factor(value: Any, name: str) -> int:
    try:
        factor = int(value)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if factor != value:
        raise ValueError(f"{name} must be an integer, not {value!r}")
    if not 1 <= factor < _MOST_FACTOR:
        raise ValueError(f"{name} must be >= 1 and under 2**31, not {factor}")
    return factor


def _boundary(rule: str, cval: Any, dtype: DType) -> Boundary | None:
    if rule != "constant":
        return Boundary(rule)
    value = computed(cval, "cval")
    if value.ndim or not np.can_cast(value.dtype, dtype, "same_kind"):
        raise TypeError(f"cval must be one number that {dtype} can hold, not {cval!r}")
    return Boundary(rule, value.astype(dtype)[()]) if value != 0 else None


def _changed(
    signal: Array,
    change: RateChange,
    count: int,
    axis: int,
    edges: tuple[str, Any],
    options: Options,
) -> Array:
    dtype = np.result_type(signal, change.kernel, np.float32)
    if needs_scipy(dtype):
        raise TypeError(
            f"x and the filter give {dtype}, which no core has; convert them to float64"
        )
    boundary = _boundary(*edges, dtype)
    out = np.empty((*signal.shape[:axis], count, *signal.shape[axis + 1 :]), dtype)
    if not signal.size:
        out[...] = 0
        return out
    change_rate(axis_last(signal, axis), change, axis_last(out, axis), boundary, options)
    return out


def solve_upfirdn(
    h: Any, x: Any, up: Any, down: Any, axis: Any, mode: Any, cval: Any, options: Options
) -> Any:
    kernel, signal = computed(h, "h"), computed(x, "x")
    if kernel.ndim != 1 or not kernel.size:
        raise ValueError(f"h must be 1-D with non-zero length, not of shape {kernel.shape}")
    up, down = _factor(up, "up"), _factor(down, "down")
    axis = normalize_axis_index(integer(axis, "axis"), signal.ndim)
    if not isinstance(mode, str) or mode.lower() not in _RULES:
        raise ValueError(f"Unknown mode: {mode!r}; use one of {tuple(_RULES)}")
    count = max(((signal.shape[axis] - 1) * up + len(kernel) - 1) // down + 1, 0)
    edges = _RULES[mode.lower()], cval
    return _changed(signal, RateChange(kernel, up, down, 0), count, axis, edges, options)


def _new_low_pass(rate: int, window: Any) -> Array:
    import scipy.signal  # slow to import

    taps: Array = scipy.signal.firwin(20 * rate + 1, 1 / rate, window=window)
    return taps


_kept_low_pass = lru_cache(maxsize=8)(_new_low_pass)


def _low_pass(window: Any, rate: int, dtype: DType) -> Array:
    """The taps that `window` is or names. The design can cost more than the filtering."""
    if isinstance(window, list) or (hasattr(window, "__array__") and np.ndim(window)):
        taps = computed(window, "window")
        if taps.ndim != 1 or not taps.size:
            raise ValueError(f"window must be 1-D and not empty, not of shape {taps.shape}")
        return taps
    items = window if type(window) is tuple else (window,)
    keeps = 20 * rate < _MOST_TAPS_KEPT and all(type(x) in (str, int, float) for x in items)
    taps = (_kept_low_pass if keeps else _new_low_pass)(rate, window)
    return taps.astype(np.finfo(dtype).dtype if dtype.kind in "fc" else np.float64)


def solve_resample_poly(
    x: Any, up: Any, down: Any, axis: Any, window: Any, padtype: Any, cval: Any, options: Options
) -> Any:
    signal, up, down = computed(x, "x"), _factor(up, "up"), _factor(down, "down")
    if not isinstance(padtype, str) or padtype not in _RULES | _BACKGROUNDS:
        raise ValueError(f"padtype must be one of {(*_BACKGROUNDS, *_RULES)}, not {padtype!r}")
    if cval is not None and padtype != "constant":
        raise ValueError(f"cval has no effect when padtype is {padtype!r}; omit one of them")
    up, down = up // math.gcd(up, down), down // math.gcd(up, down)
    if up == down == 1:
        return signal.copy("K")
    axis = normalize_axis_index(integer(axis, "axis"), signal.ndim)
    kernel = _low_pass(window, max(up, down), signal.dtype)

    # SciPy's leading zeros put the middle tap on an output. They also decide what a NaN reaches.
    middle = (len(kernel) - 1) // 2
    zeros = down - middle % down
    change = RateChange(np.pad(kernel * up, (zeros, 0)), up, down, middle + zeros)
    count = -(-signal.shape[axis] * up // down)
    if padtype in _RULES:
        edges = _RULES[padtype], 0 if cval is None else cval
        return _changed(signal, change, count, axis, edges, options)
    background = _BACKGROUNDS[padtype](signal, axis=axis, keepdims=True)
    out = _changed(signal - background, change, count, axis, ("constant", 0), options)
    out += background
    return out
