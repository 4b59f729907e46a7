"""What runs in place of each function under the deep patch.

Each takes the patch's options, and then the arguments of its original. It raises `TypeError` or
`ValueError` for any that it does not treat just as the original does, or would treat more slowly.
The original then gets them, and so raises its own errors.
"""

from typing import Any

import numpy as np

from packconv._api.compat import convolve_floats, named_axes
from packconv._filters.boxes import slabs_of
from packconv._filters.edges import Boundary
from packconv._planner.options import Options
from packconv._problem._solve import solve
from packconv._problem.arrays import as_array, is_dask
from packconv._problem.call import Call
from packconv._problem.images import solve_2d
from packconv._problem.keywords import MODES, integer
from packconv._problem.rates import solve_resample_poly, solve_upfirdn
from packconv._types import Array

_CORE_TYPES = "bBhHiIlLqQfdFD"
# With fewer outputs in a row, the cores' vectors are mostly idle.
FEWEST_OUTPUTS = 32
# In float32, up to so many taps cost less summed directly than on an FFT in float64.
_MOST_SINGLE_TAPS = 96
_NDIMAGE_MODES = ("reflect", "mirror", "nearest", "wrap", "constant")


def _need(condition: object) -> None:
    if not condition:
        raise ValueError("this is for the original")


def suited(value: Any) -> Array | None:
    """The array, unless packconv would refuse it or answer with another type than SciPy."""
    if not isinstance(value, np.ndarray) and (is_dask(value) or hasattr(value, "__dlpack__")):
        return None
    try:
        array: Array = as_array(value, "value")
    except (TypeError, ValueError):
        return None
    return array if array.size else None


def _array(value: Any, types: str = _CORE_TYPES) -> Array:
    """Not of a class that overrides NumPy's functions, and nothing that reading would use up."""
    usual = np.ndarray.__array_function__
    array = suited(value) if getattr(type(value), "__array_function__", usual) is usual else None
    if array is None or not array.ndim or array.dtype.char not in types:
        raise TypeError("this is for the original")
    return array


def _digits(values: Array) -> int:
    """The most binary digits that a value has, from its first to its last that is not 0."""
    if values.dtype.kind not in "fc":
        return max(int(values.max()), -int(values.min())).bit_length()
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    stored, digits = np.finfo(values.dtype).nmant, 0
    for part in parts:
        bits = int(np.bitwise_or.reduce(part.view(part.dtype.str.replace("f", "u")), None))
        bits |= 1 << stored
        digits = max(digits, stored + 2 - (bits & -bits).bit_length())
    return digits


def _keeping_type(options: Options, first: Array, second: Array) -> Options:
    """An approximation would make a result of integers floating."""
    return options if np.result_type(first, second).kind in "fc" else options.full_precision()


def _as_direct(options: Options, first: Array, second: Array) -> Options:
    """For an original that sums directly. Where its sums could all be exact, so must these be.

    Code counts on that, as in ``convolve(mask, ones(n)) == n``.
    """
    kernel, signal = sorted((first, second), key=np.size)
    options = _keeping_type(options, signal, kernel)
    dtype, direct = np.result_type(signal, kernel), False
    if dtype.kind in "fc" and options.method == "auto" and not options.approximate:
        stored = np.finfo(dtype).nmant
        room = stored + 2 - kernel.size.bit_length() - _digits(kernel)
        sample = signal.flat[:: signal.size // 64 + 1]
        direct = room > 0 and _digits(sample) <= room and _digits(signal) <= room
        direct |= stored < 52 and kernel.size <= _MOST_SINGLE_TAPS
    return options._replace(replaces_direct=True, method="direct" if direct else options.method)


def _sum_1d(options: Options, a: Array, v: Array, mode: Any, middle: int) -> Any:
    """`middle` is the first output in mode "same"."""
    _need(a.ndim == v.ndim == 1 and isinstance(mode, str) and mode in MODES)
    longer, shorter = (a, v) if len(a) >= len(v) else (v, a)
    _need(mode != "valid" or len(longer) - len(shorter) >= FEWEST_OUTPUTS or len(shorter) < 64)
    starts = (middle,) if mode == "same" else None
    return solve(longer, shorter, Call(mode, _as_direct(options, a, v), starts=starts))


def numpy_convolve(options: Options, /, a: Any, v: Any, mode: Any = "full") -> Any:
    a, v = _array(a, _CORE_TYPES + "?"), _array(v, _CORE_TYPES + "?")
    return _sum_1d(options, a, v, mode, (min(a.size, v.size) - 1) // 2)


def numpy_correlate(options: Options, /, a: Any, v: Any, mode: Any = "valid") -> Any:
    a, v = _array(a, _CORE_TYPES + "?"), _array(v, _CORE_TYPES + "?")
    middle = (v.size - 1) // 2 if a.size >= v.size else a.size // 2
    return _sum_1d(options, a, np.flip(v.conj() if v.dtype.kind == "c" else v), mode, middle)


def _ndimage_output(output: Any, signal: Array) -> Array:
    if isinstance(output, np.ndarray):
        _need(type(output) in (np.ndarray, np.memmap) and output.shape == signal.shape)
        return output
    _need(output is None or isinstance(output, type | np.dtype | str))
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
    signal, kernel = _array(input, "?bBhHiIlLqQfd"), _array(weights, "?bBhHiIlLqQfd").astype(float)
    axis, origin, taps = integer(axis, "axis"), integer(origin, "origin"), kernel.size
    _need(
        kernel.ndim == 1 and np.isfinite(kernel).all() and -(taps // 2) <= origin <= (taps - 1) // 2
    )
    _need(isinstance(mode, str) and mode in _NDIMAGE_MODES and isinstance(cval, int | float))
    rows = np.moveaxis(signal, axis, -1)
    _need(rows.shape[-1] >= min(FEWEST_OUTPUTS, signal.size))
    out = _ndimage_output(output, signal)
    _need(out.dtype.char in "fd" and out.flags.writeable)
    boundary = None if mode == "constant" and cval == 0 else Boundary(mode, np.float64(cval))
    starts = ((taps - 1) // 2 - origin,)
    call = Call("same", _as_direct(options, signal, kernel), -1, None, True, None, False, boundary)
    call, targets = call._replace(starts=starts), np.moveaxis(np.asarray(out), axis, -1)
    if not np.may_share_memory(out, signal):
        solve(rows, kernel, call, targets)
        return np.asarray(out)
    # The N-D filters work in place from their second axis on.
    _need(signal.__array_interface__ == np.asarray(out).__array_interface__)
    for box in slabs_of(tuple(slice(0, n) for n in rows.shape), [rows.shape[-1]]):
        solve(rows[box].copy("K"), kernel, call, targets[box])
    return np.asarray(out)


def _filter_2d(
    options: Options, in1: Any, in2: Any, mode: Any, boundary: Any, fillvalue: Any, correlate: bool
) -> Any:
    """SciPy multiplies a tap that is not finite with the zeros beyond the edges, too."""
    image, kernel = _array(in1), _array(in2)
    _need(isinstance(mode, str) and mode in MODES and np.isfinite(kernel).all())
    if correlate and mode == "valid" and kernel.size > image.size:  # it conjugates the image then
        _need(np.result_type(image, kernel).kind != "c")
    call = Call(mode, _as_direct(options, image, kernel), correlate=correlate)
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
    kernel, signal = _array(h), _array(x)
    _need(np.isfinite(kernel).all())
    options = _as_direct(options, signal, kernel)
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
    signal = _array(x)
    if not isinstance(window, str | tuple):
        window = _array(window, "fdFD")
        _need(window.ndim == 1 and np.isfinite(window).all())
        options = _as_direct(options, signal, window)
    return solve_resample_poly(signal, up, down, axis, window, padtype, cval, options)


def _by_method(
    options: Options, in1: Any, in2: Any, mode: Any, method: Any, correlate: bool
) -> Any:
    first, second = _array(in1, _CORE_TYPES + "?"), _array(in2, _CORE_TYPES + "?")
    _need(isinstance(mode, str) and mode in MODES and method in ("auto", "direct", "fft"))
    if method == "fft":  # SciPy warns of what an FFT does with these
        _need(np.isfinite(first).all() and np.isfinite(second).all())
    options = _keeping_type(options, first, second)
    if method == "auto" and _sums_directly(first, second, mode):
        options = _as_direct(options, first, second)
    options = options if method == "auto" else options._replace(method=method)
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
    _need(isinstance(mode, str) and mode in MODES)
    first, second = _array(in1, _CORE_TYPES + "?"), _array(in2, _CORE_TYPES + "?")
    _need(named_axes(axes, first.ndim))
    call = Call(mode, _keeping_type(options, first, second))
    return convolve_floats("fftconvolve", first, second, axes, call, None)
