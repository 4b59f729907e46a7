"""The arguments of ``upfirdn`` and ``resample_poly``, reduced to a change of rate of rows."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from packconv._filters.edges import Boundary
from packconv._filters.median import median_of_rows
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
#: The values of ``padtype`` that take a level from each row.
BACKGROUNDS: dict[str, Callable[[Array], Any]] = {
    "maximum": partial(np.max, axis=-1, keepdims=True),
    "mean": partial(np.mean, axis=-1, keepdims=True),
    "median": median_of_rows,
    "minimum": partial(np.min, axis=-1, keepdims=True),
}
_MOST_FACTOR = 2**31  # so that no place overflows
_MOST_TAPS_KEPT = 2**16


def _factor(value: Any, name: str) -> int:
    if type(value) is int and 1 <= value < _MOST_FACTOR:
        return value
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
    if type(cval) is int and cval == 0:
        return None
    value = computed(cval, "cval")
    if value.ndim or not np.can_cast(value.dtype, dtype, "same_kind"):
        raise TypeError(f"cval must be one number that {dtype} can hold, not {cval!r}")
    return Boundary(rule, value.astype(dtype)[()]) if value != 0 else None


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


def _resampling(
    signal: Array, change: RateChange, count: int, axis: int, rule: str, cval: Any
) -> Resampling:
    """Return the `Resampling` of a signal. `rule` is a Boundary's, or a key of `BACKGROUNDS`."""
    rows, dtype = axis_last(signal, axis), np.result_type(signal, change.kernel, np.float32)
    if needs_scipy(dtype):
        raise TypeError(
            f"x and the filter give {dtype}, which no core has; convert them to float64"
        )
    shape = (*signal.shape[:axis], count, *signal.shape[axis + 1 :])
    if rule not in BACKGROUNDS:
        return Resampling(rows, change, shape, axis, dtype, _boundary(rule, cval, dtype))
    background = BACKGROUNDS[rule](rows)
    return Resampling(rows, change, shape, axis, np.result_type(dtype, background), background)


def check_upfirdn(
    h: Any, x: Any, up: Any, down: Any, axis: Any, mode: Any, cval: Any
) -> Resampling:
    kernel, signal = computed(h, "h"), computed(x, "x")
    if kernel.ndim != 1 or not kernel.size:
        raise ValueError(f"h must be 1-D with non-zero length, not of shape {kernel.shape}")
    up, down = _factor(up, "up"), _factor(down, "down")
    axis = normalize_axis_index(integer(axis, "axis"), signal.ndim)
    if not isinstance(mode, str) or mode.lower() not in _RULES:
        raise ValueError(f"Unknown mode: {mode!r}; use one of {tuple(_RULES)}")
    count = max(((signal.shape[axis] - 1) * up + len(kernel) - 1) // down + 1, 0)
    return _resampling(
        signal, RateChange(kernel, up, down, 0), count, axis, _RULES[mode.lower()], cval
    )


def _new_low_pass(rate: int, window: Any) -> Array:
    import scipy.signal  # slow to import

    taps: Array = scipy.signal.firwin(20 * rate + 1, 1 / rate, window=window)
    return taps


_kept_low_pass = lru_cache(maxsize=8)(_new_low_pass)


def _low_pass(window: Any, rate: int, dtype: DType) -> Array:
    """Return the taps that `window` is or names.

    Small designs are cached, since designing can cost more than the filtering.
    """
    if isinstance(window, list) or (hasattr(window, "__array__") and np.ndim(window)):
        taps = computed(window, "window")
        if taps.ndim != 1 or not taps.size:
            raise ValueError(f"window must be 1-D and not empty, not of shape {taps.shape}")
        return taps
    items = window if type(window) is tuple else (window,)
    keeps = 20 * rate < _MOST_TAPS_KEPT and all(type(x) in (str, int, float) for x in items)
    taps = (_kept_low_pass if keeps else _new_low_pass)(rate, window)
    return taps.astype(np.finfo(dtype).dtype if dtype.kind in "fc" else np.float64)


def check_resample_poly(
    signal: Array, up: Any, down: Any, axis: Any, window: Any, padtype: Any, cval: Any
) -> Resampling | None:
    """Return the checked arguments of ``resample_poly``, or None if the rate does not change."""
    up, down = _factor(up, "up"), _factor(down, "down")
    if not isinstance(padtype, str) or padtype not in _RULES | BACKGROUNDS:
        raise ValueError(f"padtype must be one of {(*BACKGROUNDS, *_RULES)}, not {padtype!r}")
    if cval is not None and padtype != "constant":
        raise ValueError(f"cval has no effect when padtype is {padtype!r}; omit one of them")
    up, down = up // math.gcd(up, down), down // math.gcd(up, down)
    if up == down == 1:
        return None
    axis = normalize_axis_index(integer(axis, "axis"), signal.ndim)
    kernel, length = _low_pass(window, max(up, down), signal.dtype), signal.shape[axis]

    # SciPy's leading zeros put the middle tap on an output, and its trailing ones make the kernel
    # reach the last. They also decide what a NaN reaches.
    middle, count = (len(kernel) - 1) // 2, -(-length * up // down)
    before = down - middle % down
    after = max(middle + (count - 1) * down - (length - 1) * up + 1 - len(kernel), 0)
    scaled = kernel * up
    padded = np.zeros(before + len(kernel) + after, scaled.dtype)  # np.pad would slow a small call
    padded[before : before + len(kernel)] = scaled
    change = RateChange(padded, up, down, middle + before)
    rule = _RULES.get(padtype, padtype)
    return _resampling(signal, change, count, axis, rule, 0 if cval is None else cval)
