"""The arguments of ``convolve2d`` and ``correlate2d``, reduced to a call over both axes."""

from typing import Any

import numpy as np

from packconv import _scipy
from packconv._filters.edges import Boundary
from packconv._filters.scipy_only import needs_scipy
from packconv._problem._solve import solve
from packconv._problem.arrays import computed
from packconv._problem.call import Call
from packconv._problem.handover import hand_to_scipy
from packconv._types import Array, DType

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
    value = computed(fillvalue, "fillvalue")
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
    image, kernel = computed(in1, "in1"), computed(in2, "in2")
    if not image.ndim == kernel.ndim == 2:
        raise ValueError(
            f"{name} inputs must both be 2-D arrays, not of shapes {image.shape} and {kernel.shape}"
        )
    if needs_scipy(np.result_type(image, kernel)) or not (image.size and kernel.size):

        def original(a: Array, b: Array) -> Any:
            return _scipy.original(name)(a, b, call.mode, boundary, fillvalue)

        return hand_to_scipy(original, image, kernel, call, out)
    return solve(image, kernel, call_in_2d(image, kernel, boundary, fillvalue, call), out)
