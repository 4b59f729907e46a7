"""The rest of ``scipy.signal``'s convolution functions, with SciPy's signatures."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from packconv import _scipy
from packconv._problem._solve import parse_call, solve
from packconv._problem.arrays import as_array
from packconv._problem.dtypes import as_fft_input
from packconv._problem.handover import hand_to_scipy
from packconv._problem.keywords import MODES, check_names, integer, parse_mode
from packconv._problem.problem import output_range
from packconv._types import Array


def only_axis(axes: Any, ndim: int) -> int | None:
    """The axis, if `axes` names just one. SciPy deals with the rest, errors included."""
    if axes is None:
        return 0 if ndim == 1 else None
    named = np.asarray(axes)
    if named.size != 1 or named.ndim > 1 or named.dtype.kind not in "iu":
        return None
    axis: int = named.item()
    return axis % ndim if -ndim <= axis < ndim else None


def _is_float_row(value: Any) -> bool:
    is_row = type(value) is np.ndarray and value.ndim == 1 and value.size > 0
    return is_row and value.dtype.char in "fdFD"


def _convolve_floats(
    name: str, in1: Any, in2: Any, mode: Any, axes: Any, keywords: dict[str, Any]
) -> Any:
    if keywords:
        check_names(name, keywords, "axis", "dtype", "out")
    out = keywords.pop("out", None)
    try:
        call = parse_call(mode=mode, **keywords)
    except ValueError as error:  # SciPy's own tests match its wording, which differs here
        raise ValueError(str(error).replace("Acceptable mode", "acceptable mode")) from None
    if axes is None and _is_float_row(in1) and _is_float_row(in2):  # no rule below applies
        return solve(in1, in2, call, out)

    in1, in2, axis = as_array(in1, "in1"), as_array(in2, "in2"), call.axis
    if axis is not None and axes is not None:
        raise ValueError("give axes or axis, not both")
    if axis is None:
        if in1.ndim != in2.ndim:
            raise ValueError("in1 and in2 should have the same dimensionality; or pass axis=")
        axis = only_axis(axes, in1.ndim)
        if axis is None or 0 in (*in1.shape, *in2.shape) or "O" in (in1.dtype.kind, in2.dtype.kind):
            original = partial(_scipy.original(name), mode=call.mode, axes=axes)
            return hand_to_scipy(original, in1, in2, call, out)
        if call.mode == "same":  # SciPy keeps in1's shape on every axis, by taking the middle row
            for other in range(in1.ndim):
                if other != axis and in1.shape[other] == 1:
                    middle = (in2.shape[other] - 1) // 2
                    in2 = in2[(slice(None),) * other + (slice(middle, middle + 1),)]
        call = call._replace(axis=axis if in1.ndim > 1 else None)
        # SciPy multiplies when there is nothing to transform, and integers stay integers.
        if 1 in (in1.shape[axis], in2.shape[axis]):
            return solve(in1, in2, call, out)
    if call.dtype is None and out is None:
        call = call._replace(dtype=np.result_type(as_fft_input(in1.dtype), as_fft_input(in2.dtype)))
    return solve(in1, in2, call, out)


def fftconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", axes: Any = None, **keywords: Any
) -> Any:
    """``scipy.signal.fftconvolve``, with the keywords of `convolve`.

    The result is floating, as SciPy's is, and comes from whichever core is fastest. Over
    more than one axis, SciPy computes it.

    Examples
    --------
    >>> import packconv
    >>> packconv.fftconvolve([[1, 2], [3, 4]], [[1, 1]], axes=1)
    array([[1., 3., 2.],
           [3., 7., 4.]])
    """
    return _convolve_floats("fftconvolve", in1, in2, mode, axes, keywords)


def oaconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", axes: Any = None, **keywords: Any
) -> Any:
    """``scipy.signal.oaconvolve``. Along one axis it is the same as `fftconvolve`."""
    return _convolve_floats("oaconvolve", in1, in2, mode, axes, keywords)


def correlation_lags(
    in1_len: int, in2_len: int, mode: str = "full", *, maxlag: int | None = None
) -> Array:
    """The lag of each output of `correlate` for inputs of these lengths.

    Examples
    --------
    >>> import packconv
    >>> packconv.correlation_lags(3, 2, "same")
    array([-1,  0,  1])
    """
    try:
        mode = parse_mode(mode, None)[0]
    except ValueError:
        raise ValueError(f"Mode {mode} is invalid; use one of {MODES}") from None
    length1, length2 = (
        integer(int(n) if isinstance(n, float) and n % 1 == 0 else n, name, 0)
        for n, name in [(in1_len, "in1_len"), (in2_len, "in2_len")]
    )
    reach = None if maxlag is None else integer(maxlag, "maxlag", 0)
    start, count = output_range(length1, length2, mode, reach)
    return np.arange(start - length2 + 1, start - length2 + 1 + count)
