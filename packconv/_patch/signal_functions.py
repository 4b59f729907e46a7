"""What runs in place of the convolutions and correlations of ``scipy.signal``."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from packconv._convolve._solve import solve
from packconv._convolve.call import Call
from packconv._convolve.compat import call_in_2d, convolve_floats, named_axes
from packconv._convolve.volumes import sort_axes
from packconv._engine.options import Options
from packconv._engine.rows import Reach
from packconv._patch import numpy_functions
from packconv._patch.guards import (
    CORE_TYPES,
    ODD_TAPS,
    checking_arguments,
    keeping_type,
    need,
    need_gain,
    need_gain_in_1d,
    need_mode,
    need_quiet_fft,
    plain_array,
    rows_of,
)
from packconv._patch.ties.direct import DirectSums, last_convolved, like_direct_sums
from packconv._patch.ties.settling import settle_ties
from packconv._types import Array


def _inputs(in1: Any, in2: Any, mode: Any, types: str = CORE_TYPES + "?") -> tuple[Array, Array]:
    first, second = plain_array(in1, types), plain_array(in2, types)
    need(first.ndim == second.ndim)
    need_mode(mode)
    return first, second


def _result_shape(first: Array, second: Array, call: Call) -> tuple[int, ...]:
    with checking_arguments():
        return sort_axes(call, first.shape, second.shape).shape


def _sum_directly(first: Array, second: Array, call: Call, original: Callable[[Array], Any]) -> Any:
    """Return the convolution, with the bits of SciPy's direct sums in outputs that may tie.

    `original` returns the "valid" outputs for some samples in the place of `first`.
    """
    swapped = second.size > first.size and call.boundary is None
    signal, kernel = (second, first) if swapped else (first, second)
    starts = call.starts or [
        {"full": 0, "same": (taps - 1) // 2, "valid": taps - 1}[call.mode] for taps in kernel.shape
    ]
    reaches = list(map(Reach, kernel.shape, starts))
    sums = DirectSums.over_axes(signal, kernel, reaches, call.boundary)
    last = last_convolved(kernel)
    options, may_tie = like_direct_sums(call.options, sums)
    need(not (may_tie and swapped), "in2 is the larger, and has flat stretches")
    with np.errstate(all="ignore"):
        out = solve(first, second, call._replace(options=options))
    if may_tie:
        sums = sums._replace(sum_windows=lambda x, _: original(x.swapaxes(last, -1)).ravel())
        settle_ties(sums, out.swapaxes(last, -1))
    return out


def _filter_2d(
    options: Options, in1: Any, in2: Any, mode: Any, boundary: Any, fillvalue: Any, correlate: bool
) -> Any:
    import scipy.signal

    image, kernel = _inputs(in1, in2, mode, CORE_TYPES)
    need(image.ndim == 2)
    need(np.isfinite(kernel).all(), ODD_TAPS)  # SciPy multiplies them with the zeros beyond, too
    with checking_arguments():
        call = call_in_2d(
            image, kernel, boundary, fillvalue, Call(mode, options, None, None, correlate)
        )
    need_gain(
        math.prod(_result_shape(image, kernel, call)) * (15 + 1.5 * min(image.size, kernel.size)),
        20 * (image.size + kernel.size),
        rows_of(image, kernel),
    )
    if correlate and mode == "valid" and kernel.size > image.size:  # it conjugates the image then
        need(np.result_type(image, kernel).kind != "c")
    original = scipy.signal.correlate2d if correlate else scipy.signal.convolve2d
    return _sum_directly(image, kernel, call, lambda samples: original(samples, kernel, "valid"))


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


def _by_method(
    options: Options, in1: Any, in2: Any, mode: Any, method: Any, correlate: bool
) -> Any:
    import scipy.signal

    first, second = _inputs(in1, in2, mode)
    need(isinstance(method, str) and method in ("auto", "direct", "fft"))
    options = keeping_type(options, first, second)
    options = options if method == "auto" else options._replace(method=method)
    call = Call(mode, options, correlate=correlate)
    _result_shape(first, second, call)
    swaps = mode == "valid" and second.size > first.size
    inputs = (second, first) if swaps else (first, second)
    if (scipy.signal.choose_conv_method(*inputs, mode) if method == "auto" else method) == "fft":
        need_quiet_fft(first, second)
        return solve(first, second, call._replace(options=options._replace(replaces_fft=True)))

    if correlate and method == "auto":  # SciPy then convolves, which adds in another order
        second, call = np.flip(second.conj()), call._replace(correlate=False)
    if first.ndim == 1 and (mode != "same" or first.size >= second.size):
        in_numpy = numpy_functions.correlate if call.correlate else numpy_functions.convolve
        return in_numpy(options, first, second, mode)
    kernel = second if mode == "same" else min(second, first, key=np.size)
    need(np.isfinite(kernel).all(), ODD_TAPS)  # SciPy multiplies them with the zeros beyond, too
    if first.ndim == 1:
        need_gain_in_1d(first, second, mode)
    original = scipy.signal.correlate if call.correlate else scipy.signal.convolve
    return _sum_directly(first, second, call, lambda x: original(x, second, "valid", "direct"))


def convolve(
    options: Options, /, in1: Any, in2: Any, mode: Any = "full", method: Any = "auto"
) -> Any:
    return _by_method(options, in1, in2, mode, method, False)


def correlate(
    options: Options, /, in1: Any, in2: Any, mode: Any = "full", method: Any = "auto"
) -> Any:
    return _by_method(options, in1, in2, mode, method, True)


def by_fft(options: Options, /, in1: Any, in2: Any, mode: Any = "full", axes: Any = None) -> Any:
    """Compute ``fftconvolve`` or ``oaconvolve`` as SciPy would, or raise `Declined`."""
    first, second = _inputs(in1, in2, mode)
    with checking_arguments():
        named = named_axes(axes, first.ndim)
    need(named)
    need_gain(100 * max(first.size, second.size), 0, 5 * rows_of(first, second))
    call = Call(mode, keeping_type(options, first, second))
    _result_shape(first, second, call._replace(axes=named))
    need_quiet_fft(first, second)
    return convolve_floats("fftconvolve", first, second, axes, call, None)
