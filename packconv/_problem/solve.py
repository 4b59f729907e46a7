"""Reduces a call's modes, axes and types to ranges of plain 1-D convolutions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from packconv import _scipy
from packconv._blocks.trace import Trace
from packconv._filters import Filter, make_filter
from packconv._filters.scipy_only import needs_scipy
from packconv._native._memory import aligned_empty
from packconv._planner.choice import for_size
from packconv._planner.options import Options
from packconv._problem.arrays import align_axes, as_array, check_out, row_groups
from packconv._problem.call import Call, asked_dtype, refuse_one_dimensional_keywords
from packconv._problem.dtypes import choose_dtypes
from packconv._problem.handover import hand_to_scipy
from packconv._problem.keywords import integer
from packconv._problem.lazy import convolve_lazily
from packconv._types import DType


def output_range(length1: int, length2: int, mode: str, maxlag: Any = None) -> tuple[int, int]:
    """The first output wanted of the full convolution, and how many."""
    if mode == "full":
        start, count = 0, length1 + length2 - 1
    elif mode == "same":
        start, count = (length2 - 1) // 2, length1
    else:
        start, count = min(length1, length2) - 1, abs(length1 - length2) + 1
    if maxlag is None:
        return start, count
    reach = integer(maxlag, "maxlag", 0)
    first, end = length2 - 1 - reach, length2 + reach
    if mode != "full":
        first, end = max(first, start), min(end, start + count)
    return first, max(end - first, 0)


def solve(
    in1: Any,
    in2: Any,
    call: Call,
    trace: Trace | None = None,
    prepared: Callable[[DType, Options], Filter] | None = None,
) -> Any:
    """The result of a call. `prepared` gives filters that already hold a 1-D `in2`."""
    mode, options, axis, dtype, out, correlate, maxlag, normalize = call
    in1, in2 = as_array(in1, "in1"), as_array(in2, "in2")
    first, second = in1, in2
    rows: tuple[int, ...] = ()
    if axis is not None:
        first, second, axis, rows = align_axes(in1, in2, axis)
    elif in1.ndim != in2.ndim:
        raise ValueError(
            f"in1 and in2 should have the same dimensionality, not shapes {in1.shape} and "
            f"{in2.shape}; pass axis= to apply a 1-D kernel to every row"
        )
    elif in1.ndim != 1:
        natural = np.result_type(in1, in2)
        if natural.kind in "biu" and dtype is None and out is None and not options.approximate:
            call = call._replace(dtype=natural)  # which makes it exact
        original = _scipy.original("correlate" if correlate else "convolve")
        return hand_to_scipy(
            lambda a, b: original(a, b, mode, options.method), in1, in2, call, trace
        )

    length1, length2 = first.shape[-1], second.shape[-1]
    if not (length1 and length2):
        raise ValueError(f"{'in2' if length1 else 'in1'} cannot be empty; give at least one sample")
    asked = None if dtype is None and out is None else asked_dtype(dtype, out)
    working, dtype = choose_dtypes(in1.dtype, in2.dtype, asked, normalize or options.approximate)
    if needs_scipy(working):
        refuse_one_dimensional_keywords(
            call._replace(maxlag=None), f"with {working}", "convert the input to float64"
        )
    options = for_size(options, math.prod(rows) * length1 * length2)
    if correlate:
        second = second[..., ::-1].conj() if second.dtype.kind in "cO" else second[..., ::-1]
    signal, kernel = (second, first) if length2 > length1 and not prepared else (first, second)

    lazy = type(in1) is not np.ndarray or type(in2) is not np.ndarray
    if lazy and (out is not None or trace):
        raise ValueError("out and explain need NumPy input; use dask.array.store, or .compute()")
    if lazy and np.isnan([*first.shape, *second.shape]).any():
        raise ValueError("in1 or in2 has chunks of unknown size; call .compute_chunk_sizes() first")
    start, count = output_range(length1, length2, mode, maxlag)
    if lazy:
        result = convolve_lazily(signal, kernel, start, count, working, dtype, options, normalize)
        return np.moveaxis(result, -1, axis) if rows else result

    shape = (*rows[:axis], count, *rows[axis:]) if rows else (count,)
    if out is not None:
        check_out(out, shape, in1, in2)
    result = aligned_empty(shape, dtype) if out is None else np.asarray(out)
    if not rows:
        by = (
            prepared(working, options)
            if prepared
            else make_filter(kernel[None], working, options, normalize)
        )
        by.run(signal[None], start, result[None], trace)
    elif result.size:
        shared = None
        if kernel.size == kernel.shape[-1]:
            kernels = kernel.reshape(1, -1)
            shared = (
                prepared(working, options)
                if prepared
                else make_filter(kernels, working, options, normalize)
            )
        for signals, kernels, outs in row_groups(signal, kernel, np.moveaxis(result, axis, -1)):
            (shared or make_filter(kernels, working, options, normalize)).run(
                signals, start, outs, trace
            )
            trace = trace and trace.at(len(outs), 0)
    return result if out is None else out
