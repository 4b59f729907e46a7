"""The one way from a call and its arrays to a result."""

from typing import Any

import numpy as np

from packconv import _scipy
from packconv._backends._memory import aligned_empty
from packconv._blocks._kernels import Kernels
from packconv._blocks.trace import Trace
from packconv._filters.rows import Rows
from packconv._problem.arrays import as_array, axis_last, check_out, row_groups
from packconv._problem.call import Call, asked_dtype
from packconv._problem.handover import hand_to_scipy
from packconv._problem.lazy import convolve_lazily
from packconv._problem.problem import pose


def solve(
    in1: Any,
    in2: Any,
    call: Call,
    out: Any = None,
    *,
    trace: Trace | None = None,
    held: Kernels | None = None,
) -> Any:
    """The result of a call. `held` is `in2` as one kernel that the caller keeps."""
    lazy = False
    if type(in1) is not np.ndarray or type(in2) is not np.ndarray:
        in1, in2 = as_array(in1, "in1"), as_array(in2, "in2")
        lazy = type(in1) is not np.ndarray or type(in2) is not np.ndarray
    asked = call.dtype if out is None else asked_dtype(call.dtype, out)
    problem = pose(
        call, in1.shape, in1.dtype, in2.shape, in2.dtype, asked, held is not None, trace is not None
    )
    if problem is None:
        return _solve_in_scipy(in1, in2, call, out, trace)
    axis, swapped, start, shape, dtype, chosen = problem

    signal, kernel = (axis_last(in1, axis), axis_last(in2, axis)) if len(shape) > 1 else (in1, in2)
    if call.correlate:
        kernel = kernel[..., ::-1].conj() if kernel.dtype.kind in "cO" else kernel[..., ::-1]
    if swapped:
        signal, kernel = kernel, signal
    if lazy:
        if out is not None or trace:
            raise ValueError(
                "out and explain need NumPy input; use dask.array.store, or .compute()"
            )
        return np.moveaxis(convolve_lazily(signal, kernel, problem, call.normalize), -1, axis)

    if out is not None:
        check_out(out, shape, in1, in2)
    result = aligned_empty(shape, dtype) if out is None else np.asarray(out)
    if len(shape) == 1:
        chosen.run(Rows(signal[None], held or Kernels(kernel[None]), start, result[None], trace))
    elif result.size:
        if held is None and kernel.size == kernel.shape[-1]:
            held = Kernels(kernel.reshape(1, -1))
        for signals, kernels, outs in row_groups(signal, kernel, axis_last(result, axis)):
            chosen.run(Rows(signals, held or Kernels(kernels), start, outs, trace))
            trace = trace and trace.at(len(outs), 0)
    return result if out is None else out


def _solve_in_scipy(in1: Any, in2: Any, call: Call, out: Any, trace: Trace | None) -> Any:
    natural = np.result_type(in1, in2)
    if natural.kind in "biu" and call.dtype is out is None and not call.options.approximate:
        call = call._replace(dtype=natural)  # which makes it exact
    original = _scipy.original("correlate" if call.correlate else "convolve")
    return hand_to_scipy(
        lambda a, b: original(a, b, call.mode, call.options.method), in1, in2, call, out, trace
    )
