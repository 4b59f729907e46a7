"""The one way from a public function to a filter: `parse_call`, and then `solve`.

It is compiled, since a small call would otherwise spend most of its time here.
"""

cimport numpy as cnp
from cpython.contextvars cimport get_value

from packconv._backends._memory cimport aligned_empty
from packconv._blocks._kernels cimport kernels_of

from functools import partial
from types import NoneType

import numpy as np

from packconv._backends.base import Backend
from packconv._backends.registry import BACKEND_NAME, find_backend
from packconv._filters.rows import Rows
from packconv._problem.arrays import as_array, axis_last, check_out
from packconv._problem.call import SCALINGS, asked_dtype, check_call
from packconv._problem.keywords import parse_levels
from packconv._problem.lazy import convolve_lazily
from packconv._problem.problem import pose
from packconv._problem.scaling import correlate_scaled
from packconv._problem.volumes import solve_over_axes

cnp.import_array()

# Another value, such as a tensor, may have the same hash after it has changed.
cdef tuple UNCHANGING = (NoneType, str, int, float, tuple, type, np.generic, np.dtype, Backend)
cdef Py_ssize_t MOST_CALLS_KEPT = 256
cdef dict calls = {}
cdef object backend_scope = BACKEND_NAME.innermost
cdef list global_backend = BACKEND_NAME.default

# A loop tends to repeat its call, and comparing with the last is quicker than a cache. These are
# the last values and their Call; and the last Call, types and lengths of two rows, and its Problem.
cdef tuple last_parsed = ((), None)
cdef tuple last_posed = (None,) * 5
cdef Py_ssize_t last_length1, last_length2


cdef recall(tuple given):
    """The Call for these values, if their types were the same too: 1.0 and True are not 1."""
    global last_parsed
    cdef tuple kept, values = last_parsed[0]
    cdef Py_ssize_t i = 0
    while i < len(values) and given[i] is values[i]:
        i += 1
    if i == len(given):
        return last_parsed[1]
    try:
        kept = calls.get(given)
    except TypeError:  # a value has no hash
        return None
    if kept is None:
        return None
    values = kept[0]
    for i in range(len(given)):
        if type(given[i]) is not type(values[i]):
            return None
    last_parsed = kept
    return kept[1]


cdef remember(tuple given, call):
    if all(isinstance(value, UNCHANGING) for value in given):
        if len(calls) >= MOST_CALLS_KEPT:
            calls.clear()
        calls[given] = given, call


def parse_call(
    mode, method="auto", snr_db=None, packing=None, levels=None, backend=None, block_size=None,
    workers=None, axis=None, dtype=None, correlate=False, maxlag=None, normalize=False,
    boundary="zeros", min_periods=None,
):
    """`check_call`, remembered."""
    if levels is not None:
        levels = parse_levels(levels)
    if backend is not None or get_value(backend_scope) is not None or global_backend[0] != "auto":
        backend = find_backend(backend)
    given = (
        mode, method, snr_db, packing, levels, backend, block_size, workers, axis, dtype, correlate,
        maxlag, normalize, boundary, min_periods,
    )
    call = recall(given)
    if call is None:
        call = check_call(
            mode, axis, dtype, correlate, maxlag, normalize, boundary, min_periods, method=method,
            snr_db=snr_db, packing=packing, levels=levels, backend=backend, block_size=block_size,
            workers=workers,
        )
        remember(given, call)
    return call


cdef inline bint are_arrays(in1, in2) noexcept:
    return cnp.PyArray_CheckExact(in1) and cnp.PyArray_CheckExact(in2)


cdef problem_of(in1, in2, call, asked, bint held, bint traced):
    global last_posed, last_length1, last_length2
    cdef cnp.ndarray first = <cnp.ndarray>in1, second = <cnp.ndarray>in2
    cdef bint usual = not (held or traced) and are_arrays(in1, in2)
    usual = usual and first.ndim == second.ndim == 1
    if (
        usual and call is last_posed[0] and asked is last_posed[1]
        and first.descr is last_posed[2] and first.shape[0] == last_length1
        and second.descr is last_posed[3] and second.shape[0] == last_length2
    ):
        return last_posed[4]
    problem = pose(call, in1.shape, in1.dtype, in2.shape, in2.dtype, asked, held, traced)
    if usual:
        posed = call, asked, first.descr, second.descr, problem  # which may let another thread run
        last_length1, last_length2 = first.shape[0], second.shape[0]
        last_posed = posed
    return problem


cdef inline run(chosen, signal, kernels, start, out, trace):
    """``Filter.run``, sooner."""
    driver = chosen.driver
    if driver is None:
        chosen.run(Rows(signal, kernels, start, out, trace))
        return
    outcome = driver.run(signal, kernels, start, out, None)
    if outcome:
        chosen.follow_up(Rows(signal, kernels, start, out, trace), outcome)


def solve(in1, in2, call, out=None, *, trace=None, held=None):
    """The result of a call. `held` is `in2` as one kernel that the caller keeps."""
    if not are_arrays(in1, in2):
        in1, in2 = as_array(in1, "in1"), as_array(in2, "in2")
    _, options, _, asked, correlate, _, normalize, _, _, _, _ = <tuple>call  # quicker than names
    if out is not None:
        asked = asked_dtype(asked, out)
    problem = problem_of(in1, in2, call, asked, held is not None, trace is not None)
    if problem is None:
        return solve_over_axes(solve, in1, in2, call, out, trace)
    if normalize is not False and normalize in SCALINGS:
        return correlate_scaled(partial(solve, trace=trace), in1, in2, call, problem, out)

    cdef tuple shape
    axis, swapped, start, shape, chosen = <tuple>problem
    signal, kernel = in1, in2
    if len(shape) > 1:
        signal, kernel = axis_last(in1, axis), axis_last(in2, axis)
    if correlate:
        kernel = kernel[..., ::-1].conj() if kernel.dtype.kind in "cO" else kernel[..., ::-1]
    if swapped:
        signal, kernel = kernel, signal
    if not are_arrays(in1, in2):
        if out is not None or trace:
            raise ValueError(
                "out and explain need NumPy input; use dask.array.store, or .compute()"
            )
        return convolve_lazily(signal, kernel, problem, call)

    if out is not None:
        check_out(out, shape, in1, in2)
        result = np.asarray(out)
    elif options.patched:  # whose caller may count on a result that owns its memory
        result = np.empty(shape, chosen.result)
    else:
        result = aligned_empty(shape, chosen.result)
    if cnp.PyArray_SIZE(result):
        target = axis_last(result, axis) if len(shape) > 1 else result
        run(chosen, signal, held or kernels_of(kernel), start, target, trace)
    return result if out is None else out
