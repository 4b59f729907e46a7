"""Hands SciPy the calls that no core takes or that it does faster. Integers stay exact."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from packconv import _scipy
from packconv._arguments.arrays import check_out, choose_dtypes, refuse_dask
from packconv._backends.scipy_fft import SciPyFFT
from packconv._convolve.call import Call, asked_dtype
from packconv._convolve.integers import exact_sums, warn_of_wrapping
from packconv._engine.rows import Rows
from packconv._engine.solver import Solver
from packconv._engine.trace import Trace
from packconv._types import Array, DType

#: SciPy's function, with every argument given but the two inputs.
Function = Callable[[Array, Array], Any]


def _safe_product(in1: Array, in2: Array) -> float:
    """Return the largest product of two integers that all of SciPy's methods sum exactly."""
    taps = min(in1.size, in2.size)
    size = math.prod(2 * (n + m) for n, m in zip(in1.shape, in2.shape, strict=True))
    return 0.25 / SciPyFFT().worst_error(taps, size, 8, 1, taps, math.sqrt(taps))


def _exact(function: Function, in1: Array, in2: Array, dtype: DType) -> Any:
    def convolution(kernel: Array) -> Callable[[Array], Array]:
        taps = np.asarray(kernel, np.float64)
        return lambda signal: np.array(function(np.asarray(signal, np.float64), taps))

    sums = exact_sums(convolution, in1, in2, _safe_product(in1, in2))
    result = np.empty(sums.rough.shape, dtype)
    if sums.write(result):
        warn_of_wrapping(dtype)
    return result[()]


def _compute(function: Function, in1: Array, in2: Array, call: Call, asked: DType | None) -> Any:
    filled = in1.size and in2.size
    if asked is None and not call.options.approximate:
        result = function(in1, in2)
        dtype = np.asarray(result).dtype  # an FFT that has nothing to transform keeps integers
        return _exact(function, in1, in2, dtype) if filled and dtype.kind in "iu" else result
    working, dtype = choose_dtypes(in1.dtype, in2.dtype, asked, call.options.approximate)
    if filled and dtype.kind in "biu":
        return _exact(function, in1, in2, dtype)
    return np.asarray(function(in1.astype(working), in2.astype(working))).astype(dtype)[()]


def hand_to_scipy(
    function: Function, in1: Any, in2: Any, call: Call, out: Any, trace: Trace | None = None
) -> Any:
    if call.options.companded or call.boundary is not None:
        raise ValueError(
            f"packing, levels and boundary cannot be used on {in1.dtype} of shape {in1.shape} and "
            f"{in2.dtype} of shape {in2.shape}; give float64 arrays that are not empty"
        )
    refuse_dask(in1, in2)
    result = _compute(function, in1, in2, call, asked_dtype(call.dtype, out))
    if trace:
        trace.record_whole_row("scipy", np.asarray(result), "no core suits this input")
    if out is None:
        return result
    check_out(out, np.shape(result), in1, in2)
    out[...] = result
    return out


def convolve_in_scipy(in1: Any, in2: Any, call: Call, out: Any, trace: Trace | None) -> Any:
    """Return the result of SciPy's `convolve`, `correlate` or, given axes, `fftconvolve`."""
    if call.axes is not None:
        over_axes = partial(_scipy.original("fftconvolve"), mode=call.mode, axes=call.axes)
        return hand_to_scipy(over_axes, in1, in2, call, out, trace)
    natural = np.result_type(in1, in2)
    if natural.kind in "biu" and call.dtype is out is None and not call.options.approximate:
        call = call._replace(dtype=natural)  # which makes it exact
    original = _scipy.original("correlate" if call.correlate else "convolve")
    return hand_to_scipy(
        lambda a, b: original(a, b, call.mode, call.options.method), in1, in2, call, out, trace
    )


class SciPySolver(Solver):
    def finish(self, rows: Rows, outcome: int) -> None:
        convolve, dtype = _scipy.original("convolve"), self.shape.dtype
        for row in rows.each_row():
            signal, kernel = row.signal.astype(dtype), row.kernels.array.astype(dtype)
            full = convolve(signal, kernel, "full", self.options.method)
            row.out[...] = full[row.start : row.start + self.shape.outputs]
            if row.trace:
                row.trace.record_whole_row("scipy", row.out, "no core has this type")
