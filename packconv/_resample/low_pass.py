"""The factors and the low-pass filter of ``resample_poly``, as SciPy designs and centres it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import to_numpy
from packconv._resample.rates import RateChange
from packconv._types import Array, DType

_MAX_FACTOR = 2**31  # so that no place overflows
_MAX_TAPS_KEPT = 2**16


def factor(value: Any, name: str) -> int:
    """Return `up` or `down` as an int. As in SciPy, a float will do if it is whole."""
    try:
        number = int(value)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number != value:
        raise ValueError(f"{name} must be an integer, not {value!r}")
    if not 1 <= number < _MAX_FACTOR:
        raise ValueError(f"{name} must be >= 1 and under 2**31, not {number}")
    return number


def coprime_factors(up: Any, down: Any) -> tuple[int, int]:
    up, down = factor(up, "up"), factor(down, "down")
    shared = math.gcd(up, down)
    return up // shared, down // shared


class LowPass(NamedTuple):
    """The filter for coprime factors. One that `is_designed` takes the signal's precision."""

    taps: Array
    up: int
    down: int
    is_designed: bool

    @property
    def latency(self) -> int:
        """The outputs of the causal filter that come before time 0."""
        return (len(self.taps) - 1) // 2 // self.down + 1

    def change(self, signal: DType, overhang: int) -> RateChange:
        """Return the change of rate for a signal of that type.

        SciPy's leading zeros put the middle tap on an output. Its trailing ones make the kernel
        reach the last output, which lies `overhang` places after the last sample at the high rate.
        The zeros also decide what a NaN reaches.
        """
        taps, middle, start = self.taps, (len(self.taps) - 1) // 2, self.latency * self.down
        if self.is_designed and signal.kind in "fc":
            taps = taps.astype(np.finfo(signal).dtype)
        scaled, before = taps * self.up, start - middle
        # np.pad would slow a small call.
        padded = np.zeros(max(before + len(taps), start + overhang + 1), scaled.dtype)
        padded[before : before + len(taps)] = scaled
        return RateChange(padded, self.up, self.down, start)


def _design(rate: int, window: Any) -> Array:
    import scipy.signal  # slow to import

    taps: Array = scipy.signal.firwin(20 * rate + 1, 1 / rate, window=window)
    return taps


_kept_design = lru_cache(maxsize=8)(_design)


def low_pass(window: Any, up: int, down: int) -> LowPass:
    """Return the filter whose taps `window` is, or whose window it names.

    Small designs are cached, since designing can cost more than the filtering.
    """
    if isinstance(window, list) or (hasattr(window, "__array__") and np.ndim(window)):
        taps = to_numpy(window, "window")
        if taps.ndim != 1 or not taps.size:
            raise ValueError(f"window must be 1-D and not empty, not of shape {taps.shape}")
        return LowPass(taps, up, down, False)
    items, rate = window if type(window) is tuple else (window,), max(up, down)
    keeps = 20 * rate < _MAX_TAPS_KEPT and all(type(x) in (str, int, float) for x in items)
    return LowPass((_kept_design if keeps else _design)(rate, window), up, down, True)
