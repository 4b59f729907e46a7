"""The rest of ``scipy.signal``'s convolution functions, with SciPy's signatures."""

from functools import partial
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from packconv import _scipy
from packconv._arguments.arrays import as_array, as_fft_input, needs_scipy, to_numpy
from packconv._arguments.keywords import MODES, check_names, integer, parse_mode
from packconv._convolve._solve import parse_call, solve
from packconv._convolve.call import Call
from packconv._convolve.handover import hand_to_scipy
from packconv._convolve.planning import output_range
from packconv._engine.edges import Boundary
from packconv._types import Array, DType, Mode, Packing

# Each of SciPy's names for a boundary, as a Boundary's rule.
_RULES = {
    **dict.fromkeys(["fill", "pad"], "constant"),
    **dict.fromkeys(["wrap", "circular"], "wrap"),
    **dict.fromkeys(["symm", "symmetric"], "reflect"),
}


def _boundary(boundary: Any, fillvalue: Any, dtype: DType) -> Boundary | None:
    if not isinstance(boundary, str) or boundary not in _RULES:
        raise ValueError(
            "Acceptable boundary flags are 'fill', 'circular' (or 'wrap'), and 'symmetric' "
            f"(or 'symm'); got boundary={boundary!r}"
        )
    if _RULES[boundary] != "constant":
        return Boundary(_RULES[boundary])
    if type(fillvalue) is int and fillvalue == 0:
        return None
    value = to_numpy(fillvalue, "fillvalue")
    if value.size != 1:
        raise ValueError("`fillvalue` must be scalar or an array with one element")
    with np.errstate(all="ignore"):
        held = (value if dtype.kind == "c" else value.real).astype(dtype).ravel()[0]
    if value.dtype.kind == "c" != dtype.kind or (dtype.kind in "biu" and held != value):
        raise ValueError(
            f"could not cast `fillvalue` directly to the output type {dtype}; "
            f"give a value that it holds, or convert in1 to {value.dtype}"
        )
    return Boundary("constant", held).interned() if held != 0 else None


def call_in_2d(image: Array, kernel: Array, boundary: Any, fillvalue: Any, call: Call) -> Call:
    """Return the call with SciPy's 2-D rules for the boundary and for centring filled in."""
    edges = _boundary(boundary, fillvalue, np.result_type(image, kernel))
    # Of the two middle taps of an even kernel, correlate2d takes the other one than correlate.
    shifted = call.correlate and call.mode == "same"
    return call._replace(
        options=call.options._replace(replaces_direct=True),
        boundary=None if call.mode == "valid" else edges,
        starts=tuple(taps // 2 for taps in kernel.shape) if shifted else None,
    )


def solve_2d(
    in1: Any, in2: Any, boundary: Any, fillvalue: Any, call: Call, out: Array | None = None
) -> Any:
    name = "correlate2d" if call.correlate else "convolve2d"
    image, kernel = to_numpy(in1, "in1"), to_numpy(in2, "in2")
    if not image.ndim == kernel.ndim == 2:
        raise ValueError(
            f"{name} inputs must both be 2-D arrays, not of shapes {image.shape} and {kernel.shape}"
        )
    if needs_scipy(np.result_type(image, kernel)) or not (image.size and kernel.size):

        def original(a: Array, b: Array) -> Any:
            return _scipy.original(name)(a, b, call.mode, boundary, fillvalue)

        return hand_to_scipy(original, image, kernel, call, out)
    return solve(image, kernel, call_in_2d(image, kernel, boundary, fillvalue, call), out)


def named_axes(axes: Any, ndim: int) -> tuple[int, ...] | None:
    """Return `axes` as sorted indices, or None if SciPy must deal with them or raise."""
    named = np.asarray(range(ndim) if axes is None else axes)
    if not named.size or named.ndim > 1 or named.dtype.kind not in "iu":
        return None
    indices = {axis % ndim for axis in named.ravel().tolist() if -ndim <= axis < ndim}
    return tuple(sorted(indices)) if len(indices) == named.size else None


def _is_float_row(value: Any) -> bool:
    is_row = type(value) is np.ndarray and value.ndim == 1 and value.size > 0
    return is_row and value.dtype.char in "fdFD"


def _parse(name: str, mode: Any, keywords: dict[str, Any], *others: str) -> tuple[Call, Any]:
    """Return the checked call, and the `out` keyword."""
    if keywords:
        check_names(name, keywords, "dtype", "out", *others)
    out = keywords.pop("out", None)
    return parse_call(mode=mode, correlate=name == "correlate2d", **keywords), out


def _parse_for_fft(name: str, mode: Any, keywords: dict[str, Any]) -> tuple[Call, Any]:
    try:
        return _parse(name, mode, keywords, "axis", "boundary")
    except ValueError as error:  # SciPy's own tests match its wording, which differs here
        raise ValueError(str(error).replace("Acceptable mode", "acceptable mode")) from None


def convolve_floats(name: str, in1: Any, in2: Any, axes: Any, call: Call, out: Any) -> Any:
    if axes is None and _is_float_row(in1) and _is_float_row(in2):  # no rule below applies
        return solve(in1, in2, call, out)

    in1, in2 = as_array(in1, "in1"), as_array(in2, "in2")
    has_axis = call.axis is not None or call.broadcasts
    if has_axis and axes is not None:
        raise ValueError("give axes or axis, not both")
    if not has_axis:
        if in1.ndim != in2.ndim:
            raise ValueError("in1 and in2 should have the same dimensionality; or pass axis=")
        named = named_axes(axes, in1.ndim)
        if named is None or 0 in in1.shape + in2.shape or "O" in (in1.dtype.kind, in2.dtype.kind):
            original = partial(_scipy.original(name), mode=call.mode, axes=axes)
            return hand_to_scipy(original, in1, in2, call, out)
        call = call._replace(axes=named, options=call.options._replace(replaces_fft=True))
        # SciPy multiplies when there is nothing to transform, and integers stay integers.
        if all(1 in (in1.shape[i], in2.shape[i]) for i in named):
            return solve(in1, in2, call, out)
    if call.dtype is None and out is None:
        call = call._replace(dtype=np.result_type(as_fft_input(in1.dtype), as_fft_input(in2.dtype)))
    return solve(in1, in2, call, out)


def fftconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: Mode | Packing = "full", axes: Any = None, **keywords: Any
) -> Array:
    """Convolve two arrays and return floats, as ``scipy.signal.fftconvolve`` does.

    Despite the name, it sums directly where that is faster. Pass ``method="fft"`` to insist.

    Parameters
    ----------
    in1, in2 : array_like
        The inputs, which have the same number of dimensions unless `axis` is given.
    mode : str
        "full", "same" or "valid", as in SciPy, or the name of a packing.
    axes : int or sequence of int, optional
        The axes to convolve over. The default is all of them.
    **keywords
        Any other parameter of `convolve`. `axis` cannot be given with `axes`.

    Returns
    -------
    ndarray
        The convolution, of the type that SciPy would give it.

    Examples
    --------
    >>> import packconv
    >>> packconv.fftconvolve([[1, 2], [3, 4]], [[1, 1]], axes=1)
    array([[1., 3., 2.],
           [3., 7., 4.]])
    """
    call, out = _parse_for_fft("fftconvolve", mode, keywords)
    return cast(Array, convolve_floats("fftconvolve", in1, in2, axes, call, out))


def oaconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: Mode | Packing = "full", axes: Any = None, **keywords: Any
) -> Array:
    """Convolve two arrays and return floats, as ``scipy.signal.oaconvolve`` does.

    packconv always works in blocks, so this computes the same as `fftconvolve`.

    Parameters
    ----------
    in1, in2, mode, axes
        As for `fftconvolve`.
    **keywords
        Any other parameter of `convolve`.

    Returns
    -------
    ndarray
        The convolution, of the type that SciPy would give it.

    Examples
    --------
    >>> import packconv
    >>> packconv.oaconvolve([1, 2, 3], [1, 1], "same")
    array([1., 3., 5.])
    """
    call, out = _parse_for_fft("oaconvolve", mode, keywords)
    return cast(Array, convolve_floats("oaconvolve", in1, in2, axes, call, out))


def convolve2d(
    in1: ArrayLike,
    in2: ArrayLike,
    mode: Mode | Packing = "full",
    boundary: Literal["fill", "pad", "wrap", "circular", "symm", "symmetric"] = "fill",
    fillvalue: ArrayLike = 0,
    **keywords: Any,
) -> Array:
    """Convolve two 2-D arrays, as ``scipy.signal.convolve2d`` does.

    Parameters
    ----------
    in1, in2 : array_like
        The image and the kernel.
    mode : str
        "full", "same" or "valid", as in SciPy, or the name of a packing.
    boundary : {"fill", "wrap", "symm"}
        What lies beyond the edges of `in1`. These are SciPy's names, and not those of `convolve`.
    fillvalue : scalar
        The value beyond the edges under "fill". The type of the result must be able to hold it.
    **keywords
        Any other parameter of `convolve`, except `axis`.

    Returns
    -------
    ndarray
        The convolution.

    Examples
    --------
    >>> import packconv
    >>> packconv.convolve2d([[1, 2], [3, 4]], [[1, 1], [1, 1]], "same", "wrap")
    array([[10, 10],
           [10, 10]])
    """
    return cast(
        Array, solve_2d(in1, in2, boundary, fillvalue, *_parse("convolve2d", mode, keywords))
    )


def correlate2d(
    in1: ArrayLike,
    in2: ArrayLike,
    mode: Mode | Packing = "full",
    boundary: Literal["fill", "pad", "wrap", "circular", "symm", "symmetric"] = "fill",
    fillvalue: ArrayLike = 0,
    **keywords: Any,
) -> Array:
    """Cross-correlate two 2-D arrays, as ``scipy.signal.correlate2d`` does.

    Parameters
    ----------
    in1, in2, mode, boundary, fillvalue
        As for `convolve2d`.
    **keywords
        Any other parameter of `convolve`, except `axis`. For `maxlag` and `normalize`, call
        `correlate`.

    Returns
    -------
    ndarray
        The cross-correlation.

    Examples
    --------
    >>> import packconv
    >>> packconv.correlate2d([[1, 2, 3], [4, 5, 6]], [[1, 0], [0, 1]], "valid")
    array([[6, 8]])
    """
    return cast(
        Array, solve_2d(in1, in2, boundary, fillvalue, *_parse("correlate2d", mode, keywords))
    )


def correlation_lags(
    in1_len: int, in2_len: int, mode: Mode | Packing = "full", *, maxlag: int | None = None
) -> Array:
    """Return the lag of each output of `correlate` for inputs of these lengths.

    In mode "same" that can differ by one from ``scipy.signal.correlation_lags``, whose lags are not
    always those of its own ``correlate``.

    Parameters
    ----------
    in1_len, in2_len : int
        The lengths of the two inputs.
    mode : str
        The mode that `correlate` was given.
    maxlag : int, optional
        The `maxlag` that it was given.

    Returns
    -------
    ndarray
        The lags. A peak at a positive lag means that the first input is the later one.

    Examples
    --------
    >>> import packconv
    >>> packconv.correlation_lags(3, 2, "same")
    array([-1,  0,  1])
    """
    try:
        extent = parse_mode(mode, None)[0]
    except ValueError:
        raise ValueError(f"Mode {mode} is invalid; use one of {MODES}") from None
    length1, length2 = (
        integer(int(n) if isinstance(n, float) and n % 1 == 0 else n, name, 0)
        for n, name in [(in1_len, "in1_len"), (in2_len, "in2_len")]
    )
    reach = None if maxlag is None else integer(maxlag, "maxlag", 0)
    start, count = output_range(length1, length2, extent, reach)
    return np.arange(start - length2 + 1, start - length2 + 1 + count)
