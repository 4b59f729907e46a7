"""The one way from a public function to a solver: `parse_call`, and then `solve`.

It is compiled, since a small call would otherwise spend most of its time here.
"""

cimport cython
cimport numpy as cnp
from cpython.contextvars cimport get_value

from packconv._engine._cache cimport find, keep
from packconv._engine._kernels cimport Kernels, kernels_of
from packconv._engine._loop cimport Driver, Sink

from functools import partial
from types import NoneType

import numpy as np

from packconv._arguments.arrays import as_array, axis_last, check_out
from packconv._arguments.keywords import parse_levels
from packconv._backends.base import Backend
from packconv._backends.registry import BACKEND_NAME, find_backend
from packconv._convolve.call import SCALINGS, asked_dtype, check_call
from packconv._convolve.lazy import convolve_lazily
from packconv._convolve.planning import plan_call, result_layout
from packconv._convolve.scaling import correlate_scaled
from packconv._convolve.sums import solve_summed
from packconv._convolve.volumes import solve_over_axes
from packconv._engine.rows import Rows

cnp.import_array()

# The types of keywords that may be cached. A tensor, say, keeps its hash when it is changed.
cdef tuple UNCHANGING = (NoneType, str, int, float, tuple, type, np.generic, np.dtype, Backend)
cdef object backend_scope = BACKEND_NAME.innermost
cdef list global_backend = BACKEND_NAME.default


def parse_call(
    mode, method="auto", snr_db=None, packing=None, levels=None, backend=None, block_size=None,
    workers=None, axis=None, dtype=None, correlate=False, maxlag=None, normalize=False,
    boundary="zeros", min_periods=None, sum_axis=None,
):
    """Return what `check_call` does, from the cache if it can."""
    if levels is not None:
        levels = parse_levels(levels)
    with cython.critical_section(global_backend):
        default = global_backend[0]
    if backend is not None or get_value(backend_scope) is not None or default != "auto":
        backend = find_backend(backend)
    given = (
        mode, method, snr_db, packing, levels, backend, block_size, workers, axis, dtype, correlate,
        maxlag, normalize, boundary, min_periods, sum_axis,
    )
    try:
        entry = find(given)
    except TypeError:  # a value has no hash
        entry = None
    if entry is not None:
        return entry[1]
    call = check_call(
        mode, axis, dtype, correlate, maxlag, normalize, boundary, min_periods, sum_axis,
        method=method, snr_db=snr_db, packing=packing, levels=levels, backend=backend,
        block_size=block_size, workers=workers,
    )
    for value in given:
        if not isinstance(value, UNCHANGING) or (isinstance(value, tuple) and value is not levels):
            return call
    keep(given, call)
    return call


cdef inline bint are_arrays(in1, in2) noexcept:
    return cnp.PyArray_CheckExact(in1) and cnp.PyArray_CheckExact(in2)


cdef inline shape_of(array):
    """Return an array's shape, or for a key only its length if it is 1-D, which is quicker."""
    if cnp.PyArray_CheckExact(array) and (<cnp.ndarray>array).ndim == 1:
        return (<cnp.ndarray>array).shape[0]
    return array.shape


cdef inline dtype_of(array):
    return (<cnp.ndarray>array).descr if cnp.PyArray_CheckExact(array) else array.dtype


cdef planned_call(in1, in2, call, asked, bint held, bint traced):
    """Return what `plan_call` does, from the cache if it can."""
    key = call, shape_of(in1), dtype_of(in1), shape_of(in2), dtype_of(in2), asked, held, traced
    entry = find(key)
    if entry is not None:
        return entry[1]
    planned = plan_call(call, in1.shape, in1.dtype, in2.shape, in2.dtype, asked, held, traced)
    keep(key, planned)
    return planned


def solve(in1, in2, call, out=None, *, trace=None, held=None):
    """Return the result of a call. `held` is `in2` as a Convolver has prepared it."""
    if not are_arrays(in1, in2):
        in1, in2 = as_array(in1, "in1"), as_array(in2, "in2")
    _, _, _, asked, correlate, _, normalize, _, _, _, _, sum_axis, _, _ = <tuple>call  # for speed
    if out is not None:
        asked = asked_dtype(asked, out)
    planned = planned_call(in1, in2, call, asked, held is not None, trace is not None)
    if planned is None:
        return solve_over_axes(solve, in1, in2, call, out, trace)
    if normalize is not False and normalize in SCALINGS:
        return correlate_scaled(partial(solve, trace=trace), in1, in2, call, planned, out)

    cdef tuple shape
    cdef Driver driver
    cdef Sink sink
    cdef Kernels kernels
    axis, swapped, start, shape, solver, driver, sink, dtype, allocate = <tuple>planned
    signal, kernel = in1, in2
    if len(shape) > 1:
        signal, kernel = axis_last(in1, axis), axis_last(in2, axis)
    if correlate:
        kernel = kernel[..., ::-1].conj() if kernel.dtype.kind in "cO" else kernel[..., ::-1]
    if swapped:
        signal, kernel = kernel, signal
    if (out is not None or trace) and not are_arrays(in1, in2):
        raise ValueError("out and explain need NumPy input; use dask.array.store, or .compute()")
    if sum_axis is not None:
        if out is not None:
            check_out(out, result_layout(call, planned)[1], in1, in2)
        return solve_summed(signal, kernel, planned, call, out)
    if not are_arrays(in1, in2):
        return convolve_lazily(signal, kernel, planned, call)

    if out is not None:
        check_out(out, shape, in1, in2)
        result = np.asarray(out)
    else:
        result = allocate(shape, dtype)
    if cnp.PyArray_SIZE(result):
        target = axis_last(result, axis) if len(shape) > 1 else result
        kernels = kernels_of(kernel) if held is None else held
        if driver is None:
            solver.run(Rows(signal, kernels, start, target, trace))
        elif outcome := driver.run(signal, kernels, start, target, sink, None):  # `Solver.run`
            solver.finish(Rows(signal, kernels, start, target, trace), outcome)
    return result if out is None else out
