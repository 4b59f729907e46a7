"""What runs in place of each function under the deep patch.

Each takes the patch's options, and then the arguments of its original. It raises `TypeError` or
`ValueError` for any that it does not treat just as the original does, or would treat more slowly.
The original then gets them, and so raises its own errors.
"""

import math
from typing import Any

import numpy as np

from packconv._api.compat import convolve_floats, named_axes
from packconv._api.guards import (
    CORE_TYPES,
    as_direct,
    keeping_type,
    need,
    need_gain,
    need_gain_in_1d,
    need_gain_in_rate,
    plain_array,
    rows_of,
)
from packconv._filters.boxes import slabs_of
from packconv._filters.edges import Boundary
from packconv._planner.options import Options
from packconv._problem._solve import solve
from packconv._problem.call import Call
from packconv._problem.images import solve_2d
from packconv._problem.keywords import MODES, integer
from packconv._problem.problem import output_range
from packconv._problem.rates import solve_resample_poly, solve_upfirdn
from packconv._types import Array

_REAL_TYPES = "?bBhHiIlLqQfd"
_NDIMAGE_MODES = ("reflect", "mirror", "nearest", "wrap", "constant")


def _sum_1d(options: Options, a: Array, v: Array, mode: Any, middle: int) -> Any:
    """`middle` is the first output in mode "same"."""
    need(a.ndim == v.ndim == 1 and isinstance(mode, str) and mode in MODES)
    longer, shorter = (a, v) if len(a) >= len(v) else (v, a)
    need_gain_in_1d(a, v, mode)
    starts = (middle,) if mode == "same" else None
    return solve(longer, shorter, Call(mode, as_direct(options, a, v), starts=starts))


def numpy_convolve(options: Options, /, a: Any, v: Any, mode: Any = "full") -> Any:
    a, v = plain_array(a, CORE_TYPES + "?"), plain_array(v, CORE_TYPES + "?")
    return _sum_1d(options, a, v, mode, (min(a.size, v.size) - 1) // 2)


def numpy_correlate(options: Options, /, a: Any, v: Any, mode: Any = "valid") -> Any:
    a, v = plain_array(a, CORE_TYPES + "?"), plain_array(v, CORE_TYPES + "?")
    middle = (v.size - 1) // 2 if a.size >= v.size else a.size // 2
    return _sum_1d(options, a, np.flip(v.conj() if v.dtype.kind == "c" else v), mode, middle)


def _ndimage_output(output: Any, signal: Array) -> Array:
    if isinstance(output, np.ndarray):
        need(type(output) in (np.ndarray, np.memmap) and output.shape == signal.shape)
        return output
    need(output is None or isinstance(output, type | np.dtype | str))
    return np.empty(signal.shape, signal.dtype.name if output is None else output)


def ndimage_correlate1d(
    options: Options,
    /,
    input: Any,
    weights: Any,
    axis: Any = -1,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
) -> Any:
    """SciPy splits complex input into parts, which come back here. It truncates integer outputs,
    so there a difference in rounding would be a whole unit.
    """
    signal = plain_array(input, _REAL_TYPES)
    kernel = plain_array(weights, _REAL_TYPES).astype(float)
    axis, origin, taps = integer(axis, "axis"), integer(origin, "origin"), kernel.size
    need(kernel.ndim == 1 and np.isfinite(kernel).all())
    need(-(taps // 2) <= origin <= (taps - 1) // 2)
    need(isinstance(mode, str) and mode in _NDIMAGE_MODES and isinstance(cval, int | float))
    rows = np.moveaxis(signal, axis, -1)
    need_gain(signal.size * (1 + 0.5 * taps), 2 * signal.size, 3 * signal.size // rows.shape[-1])
    out = _ndimage_output(output, signal)
    need(out.dtype.char in "fd" and out.flags.writeable)
    boundary = None if mode == "constant" and cval == 0 else Boundary(mode, np.float64(cval))
    starts = ((taps - 1) // 2 - origin,)
    options, targets = as_direct(options, signal, kernel), np.moveaxis(np.asarray(out), axis, -1)
    call = Call("same", options, axis=-1, correlate=True, boundary=boundary, starts=starts)
    if not np.may_share_memory(out, signal):
        solve(rows, kernel, call, targets)
        return np.asarray(out)
    # The N-D filters work in place from their second axis on.
    need(signal.__array_interface__ == np.asarray(out).__array_interface__)
    for box in slabs_of(tuple(slice(0, n) for n in rows.shape), [rows.shape[-1]]):
        solve(rows[box].copy("K"), kernel, call, targets[box])
    return np.asarray(out)


def _filter_2d(
    options: Options, in1: Any, in2: Any, mode: Any, boundary: Any, fillvalue: Any, correlate: bool
) -> Any:
    """SciPy multiplies a tap that is not finite with the zeros beyond the edges, too."""
    image, kernel = plain_array(in1), plain_array(in2)
    need(isinstance(mode, str) and mode in MODES and np.isfinite(kernel).all())
    need(image.ndim == kernel.ndim == 2)
    outputs = math.prod(
        output_range(*n, mode, None)[1] for n in zip(image.shape, kernel.shape, strict=True)
    )
    need_gain(
        outputs * (15 + 1.5 * min(image.size, kernel.size)),
        20 * (image.size + kernel.size),
        rows_of(image, kernel),
    )
    if correlate and mode == "valid" and kernel.size > image.size:  # it conjugates the image then
        need(np.result_type(image, kernel).kind != "c")
    call = Call(mode, as_direct(options, image, kernel), correlate=correlate)
    return solve_2d(image, kernel, boundary, fillvalue, call)


def convolve2d(
    options: Options,
    /,
    in1: Any,
    in2: Any,
    mode: Any = "full",
    boundary: Any = "fill",
    fillvalue: Any = 0,
) -> Any:
    return _filter_2d(options, in1, in2, mode, boundary, fillvalue, False)


def correlate2d(
    options: Options,
    /,
    in1: Any,
    in2: Any,
    mode: Any = "full",
    boundary: Any = "fill",
    fillvalue: Any = 0,
) -> Any:
    return _filter_2d(options, in1, in2, mode, boundary, fillvalue, True)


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
    need(np.isfinite(kernel).all())
    need_gain_in_rate(signal, kernel.size, up, down, axis)
    options = as_direct(options, signal, kernel)
    return solve_upfirdn(kernel, signal, up, down, axis, mode, cval, options)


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
        need(window.ndim == 1 and np.isfinite(window).all())
        need_gain_in_rate(signal, window.size, up, down, axis)
        options = as_direct(options, signal, window)
    return solve_resample_poly(signal, up, down, axis, window, padtype, cval, options)


def _by_method(
    options: Options, in1: Any, in2: Any, mode: Any, method: Any, correlate: bool
) -> Any:
    first, second = plain_array(in1, CORE_TYPES + "?"), plain_array(in2, CORE_TYPES + "?")
    need(isinstance(mode, str) and mode in MODES and method in ("auto", "direct", "fft"))
    options = keeping_type(options, first, second)
    options = options if method == "auto" else options._replace(method=method)
    if method == "fft":  # SciPy warns of what an FFT does with these
        need(np.isfinite(first).all() and np.isfinite(second).all())
    elif method == "direct" or _sums_directly(first, second, mode):
        kernel = second if mode == "same" else min(first, second, key=np.size)
        need(np.isfinite(kernel).all())  # or SciPy may multiply it with the zeros beyond the ends
        if first.ndim == 1:
            need_gain_in_1d(first, second, mode)
        options = as_direct(options, first, second)
    return solve(first, second, Call(mode, options, correlate=correlate))


def _sums_directly(first: Array, second: Array, mode: Any) -> bool:
    import scipy.signal

    return (
        first.ndim == second.ndim
        and scipy.signal.choose_conv_method(first, second, mode) == "direct"
    )


def convolve(
    options: Options, /, in1: Any, in2: Any, mode: Any = "full", method: Any = "auto"
) -> Any:
    return _by_method(options, in1, in2, mode, method, False)


def correlate(
    options: Options, /, in1: Any, in2: Any, mode: Any = "full", method: Any = "auto"
) -> Any:
    return _by_method(options, in1, in2, mode, method, True)


def fftconvolve(
    options: Options, /, in1: Any, in2: Any, mode: Any = "full", axes: Any = None
) -> Any:
    need(isinstance(mode, str) and mode in MODES)
    first, second = plain_array(in1, CORE_TYPES + "?"), plain_array(in2, CORE_TYPES + "?")
    need(named_axes(axes, first.ndim))
    need_gain(100 * max(first.size, second.size), 0, 5 * rows_of(first, second))
    call = Call(mode, keeping_type(options, first, second))
    return convolve_floats("fftconvolve", first, second, axes, call, None)
