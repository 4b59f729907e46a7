"""What runs in place of ``scipy.signal.upfirdn`` and ``resample_poly``."""

import math
from functools import cache
from typing import Any

import numpy as np

from packconv._arguments.arrays import axis_last
from packconv._engine.edges import Boundary
from packconv._engine.options import Options
from packconv._patch.guards import (
    NO_GAIN,
    ODD_TAPS,
    Declined,
    checking_arguments,
    need,
    need_gain,
    plain_array,
)
from packconv._patch.ties.direct import DirectSums, like_direct_sums
from packconv._patch.ties.settling import settle_ties
from packconv._resample.functions import BACKGROUNDS, Resampling, check_resample_poly, check_upfirdn
from packconv._types import Array

# To sum a flat window, SciPy needs a row of `down` samples. That must not dwarf the window.
_MAX_DOWN_PER_TAP = 8


def _sums(resampling: Resampling) -> DirectSums:
    import scipy.signal

    rows, change, _, _, dtype, edges = resampling
    kernel, up, down, _ = change
    shared = math.gcd(up, down)

    def sum_windows(samples: Array, start: int) -> Array:
        """Return SciPy's outputs from `start` on, after padding so that one falls there."""
        zeros = -start // shared * pow(up // shared, -1, down // shared) % (down // shared)
        padded = np.concatenate([np.zeros(zeros, dtype), samples.astype(dtype, copy=False)])
        sums: Array = scipy.signal.upfirdn(kernel, padded, up, down)
        return sums[(start + zeros * up) // down :]

    def sum_flat_windows(values: Array) -> Array:
        if up == 1:  # one output for each window, after one for a sample that goes first
            flat = np.insert(np.repeat(values.astype(dtype), len(kernel)), 0, 0)
            return scipy.signal.upfirdn(kernel, flat, 1, len(kernel))[1 : len(values) + 1, None]
        flat = np.repeat(values.astype(dtype)[:, None], down // shared + 1, 1)
        sums: Array = scipy.signal.upfirdn(kernel, flat, up, down, mode="symmetric")
        return sums[:, : up // shared]

    assert edges is None or isinstance(edges, Boundary)
    return DirectSums(rows, kernel, (change.reach,), edges, sum_windows, sum_flat_windows, dtype)


def _need_gain(resampling: Resampling) -> None:
    rows, (kernel, up, _, _), outputs = (
        resampling.rows,
        resampling.change,
        math.prod(resampling.shape),
    )
    theirs = outputs * (3 + 0.7 * len(kernel) / up)
    need_gain(theirs, rows.size + outputs, rows.size // rows.shape[-1])


def _resample(options: Options, resampling: Resampling) -> Array:
    change = resampling.change
    need(np.isfinite(change.kernel).all(), ODD_TAPS)
    sums = _sums(resampling)
    options, may_tie = like_direct_sums(options, sums)
    need(not may_tie or change.down <= _MAX_DOWN_PER_TAP * change.reach.taps, NO_GAIN)
    with np.errstate(all="ignore"):
        out = resampling.solve(options)
    if may_tie and out.size:
        settle_ties(sums, axis_last(out, resampling.axis))
    return out


def upfirdn(
    options: Options,
    /,
    h: Any,
    x: Any,
    up: Any = 1,
    down: Any = 1,
    axis: Any = -1,
    mode: Any = "constant",
    cval: Any = 0,
) -> Any:
    kernel, signal = plain_array(h), plain_array(x)
    with checking_arguments():
        resampling = check_upfirdn(kernel, signal, up, down, axis, mode, cval)
    _need_gain(resampling)
    return _resample(options, resampling)


@cache
def _keeps_complex64() -> bool:
    """Return whether ``resample_poly`` keeps complex64. SciPy 1.15 uses a float64 filter."""
    import scipy.signal

    return bool(scipy.signal.resample_poly(np.zeros(2, np.complex64), 1, 2).dtype == np.complex64)


def resample_poly(
    options: Options,
    /,
    x: Any,
    up: Any,
    down: Any,
    axis: Any = 0,
    window: Any = ("kaiser", 5.0),
    padtype: Any = "constant",
    cval: Any = None,
) -> Any:
    signal = plain_array(x)
    if not isinstance(window, str | tuple):
        window = plain_array(window, "fdFD")
    elif signal.dtype.char == "F":
        need(_keeps_complex64(), "this SciPy widens complex64, so it gains through upfirdn")
    need(isinstance(padtype, str))
    need(padtype not in BACKGROUNDS, f"padtype={padtype!r}, so it gains through upfirdn")
    with checking_arguments():
        resampling = check_resample_poly(signal, up, down, axis, window, padtype, cval)
    if resampling is None:
        raise Declined(NO_GAIN)
    if isinstance(window, np.ndarray):  # else SciPy designs a filter, which packconv remembers
        _need_gain(resampling)
    return _resample(options, resampling)
