"""What runs in place of ``numpy.convolve`` and ``numpy.correlate``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from packconv._convolve._solve import solve
from packconv._convolve.call import Call
from packconv._engine.options import Options
from packconv._engine.rows import Reach
from packconv._patch.guards import (
    CORE_TYPES,
    ODD_ARRAY,
    need,
    need_gain_in_1d,
    need_mode,
    plain_array,
)
from packconv._patch.ties.direct import DirectSums, like_direct_sums
from packconv._patch.ties.settling import settle_ties
from packconv._types import Array

# The two ends are left to NumPy only if the signal is this many times as long as the kernel.
_MIN_WINDOWS = 8


def _convolve(
    options: Options,
    signal: Array,
    kernel: Array,
    mode: str,
    middle: int,
    original: Callable[[Array, Any], Array],
) -> Any:
    """Return the 1-D convolution, with NumPy's own bits in the outputs that may tie.

    `middle` is the first output in mode "same". `original` takes samples and a mode.
    """
    need_gain_in_1d(signal, kernel, mode)
    taps = len(kernel)
    start = {"full": 0, "same": middle, "valid": taps - 1}[mode]
    sums = DirectSums(
        signal, kernel, (Reach(taps, start),), None, lambda x, _: original(x, "valid")
    )
    options, may_tie = like_direct_sums(options, sums)
    out = solve(signal, kernel, Call(mode, options, starts=(start,)))
    if may_tie:
        settle_ties(sums, out)
        # Near an end NumPy has fewer products, and adds them in another order.
        if mode != "valid" and _MIN_WINDOWS * taps <= len(signal):
            inside_end = len(signal) - start
            out[: taps - 1 - start] = original(signal[: taps + 1], "full")[start : taps - 1]
            last = original(signal[-taps - 1 :], "full")[taps + 1 :]
            out[inside_end:] = last[: len(out) - inside_end]
    return out


def _rows(a: Any, v: Any, mode: Any) -> tuple[Array, Array]:
    a, v = plain_array(a, CORE_TYPES + "?"), plain_array(v, CORE_TYPES + "?")
    need(a.ndim == v.ndim == 1)
    need_mode(mode)
    return a, v


def _mirrored(row: Array) -> Array:
    return np.flip(row.conj() if row.dtype.kind == "c" else row)


def convolve(options: Options, /, a: Any, v: Any, mode: Any = "full") -> Any:
    a, v = _rows(a, v, mode)
    signal, kernel = (a, v) if len(a) >= len(v) else (v, a)
    middle = (len(kernel) - 1) // 2
    return _convolve(options, signal, kernel, mode, middle, lambda x, m: np.convolve(x, kernel, m))


def correlate(options: Options, /, a: Any, v: Any, mode: Any = "valid") -> Any:
    need(not type(a) is type(v) is np.memmap, ODD_ARRAY)  # the result would be one too
    a, v = _rows(a, v, mode)
    if len(a) >= len(v):
        middle = (len(v) - 1) // 2
        return _convolve(options, a, _mirrored(v), mode, middle, lambda x, m: np.correlate(x, v, m))
    return _convolve(
        options, _mirrored(v), a, mode, len(a) // 2, lambda x, m: np.correlate(a, _mirrored(x), m)
    )
