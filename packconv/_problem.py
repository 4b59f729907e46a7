"""Reduces a call's modes, axes and types to ranges of plain 1-D convolutions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from packconv import _scipy
from packconv._arrays import align_axes, as_array, check_out, row_groups
from packconv._dask import convolve_lazily
from packconv._dtypes import choose_dtypes, is_foreign, parse_dtype
from packconv._filters import Filter, make_filter
from packconv._native._memory import aligned_empty
from packconv._options import Options, integer
from packconv._trace import Trace
from packconv._types import DType


class Call(NamedTuple):
    """What a public function was asked, but for the two inputs."""

    mode: str
    options: Options
    axis: Any = None
    dtype: Any = None
    out: Any = None
    correlate: bool = False
    maxlag: Any = None
    normalize: bool = False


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


def asked_dtype(dtype: Any, out: Any) -> DType | None:
    """The result's type, if `dtype` or `out` names one."""
    if out is None:
        return None if dtype is None else parse_dtype(dtype)
    if not isinstance(out, np.ndarray) or out.dtype.kind not in "biufcO":
        raise TypeError(f"out must be a numeric NumPy array, not {type(out).__name__}")
    if dtype is not None and parse_dtype(dtype) != out.dtype:
        raise ValueError(f"dtype is {np.dtype(dtype)} but out holds {out.dtype}; give only out")
    return np.dtype(out.dtype)


def refuse_one_dimensional_keywords(call: Call, reason: str, cure: str) -> None:
    if call.options.companded or call.maxlag is not None or call.normalize:
        raise ValueError(f"packing, levels, maxlag and normalize cannot be used {reason}; {cure}")


def hand_to_scipy(
    function: Callable[..., Any], in1: Any, in2: Any, call: Call, trace: Trace | None = None
) -> Any:
    """True N-D, empty or scalar input: `function` is SciPy's, but for the two inputs."""
    refuse_one_dimensional_keywords(
        call, f"on shapes {in1.shape} and {in2.shape}", "pass axis= to work on 1-D rows"
    )
    if type(in1) is not np.ndarray or type(in2) is not np.ndarray:
        raise ValueError("Dask arrays are convolved along one axis only; pass axis=")
    asked = asked_dtype(call.dtype, call.out)
    if asked is None and not call.options.approximate:
        result = function(in1, in2)
    else:
        working, dtype = choose_dtypes(in1.dtype, in2.dtype, asked, call.options.approximate)
        result = function(in1.astype(working), in2.astype(working))
        result = np.asarray(result).astype(dtype)[()]
    if trace:
        trace.record_foreign("scipy", np.reshape(result, (1, -1)), "not along one axis")
    if call.out is None:
        return result
    check_out(call.out, np.shape(result), in1, in2)
    call.out[...] = result
    return call.out


def solve(
    in1: Any,
    in2: Any,
    call: Call,
    trace: Trace | None = None,
    prepared: Callable[[DType], Filter] | None = None,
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
        original = _scipy.original("correlate" if correlate else "convolve")
        return hand_to_scipy(
            lambda a, b: original(a, b, mode, options.method), in1, in2, call, trace
        )

    length1, length2 = first.shape[-1], second.shape[-1]
    if not (length1 and length2):
        raise ValueError(f"{'in2' if length1 else 'in1'} cannot be empty; give at least one sample")
    asked = None if dtype is None and out is None else asked_dtype(dtype, out)
    working, dtype = choose_dtypes(in1.dtype, in2.dtype, asked, normalize or options.approximate)
    if is_foreign(working):
        refuse_one_dimensional_keywords(
            call._replace(maxlag=None), f"with {working}", "convert the input to float64"
        )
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
            prepared(working)
            if prepared
            else make_filter(kernel[None], working, options, normalize)
        )
        by.run(signal[None], start, result[None], trace)
    elif result.size:
        shared = None
        if kernel.size == kernel.shape[-1]:
            kernels = kernel.reshape(1, -1)
            shared = (
                prepared(working) if prepared else make_filter(kernels, working, options, normalize)
            )
        for signals, kernels, outs in row_groups(signal, kernel, np.moveaxis(result, axis, -1)):
            (shared or make_filter(kernels, working, options, normalize)).run(
                signals, start, outs, trace
            )
            trace = trace and trace.at(len(outs), 0)
    return result if out is None else out
