"""``normalize="coeff"``, ``"biased"`` and ``"unbiased"``: the plain correlation, divided."""

from collections.abc import Callable
from typing import Any

import numpy as np

from packconv._filters.boxes import SLAB
from packconv._problem.arrays import axis_back, axis_last, check_out, is_dask
from packconv._problem.call import Call
from packconv._problem.lazy import cut_like
from packconv._problem.norms import norm_products, with_norms
from packconv._problem.planning import PlannedCall
from packconv._types import Array


def _pairs(outputs: Any, length: int, taps: int) -> Any:
    """Return how many samples meet a tap at those outputs of the full convolution, at least 1."""
    return np.minimum(outputs + 1, length + taps - 1 - outputs).clip(1, min(length, taps))


def correlate_scaled(
    solve: Callable[..., Any],
    in1: Any,
    in2: Any,
    call: Call,
    planned: PlannedCall,
    out: Array | None,
) -> Any:
    """Return the plain correlation, which `solve` computes, divided as ``normalize`` says."""
    shape, axis, dtype = planned.filter.shape, planned.axis, planned.filter.result
    length, taps, start, count = shape.extent
    options, norms = call.options, None
    divisors: Any = max(length, taps)
    if out is not None and not (is_dask(in1) or is_dask(in2)):
        check_out(out, planned.result_shape, in1, in2)
    by_lag = call.normalize == "unbiased" and call.boundary is None
    if call.normalize == "coeff":
        in1, in2, norms = with_norms(in1, in2, axis, shape.dtype)
    elif call.normalize == "unbiased":
        divisors = taps
    if by_lag:  # the division would magnify the errors at the ends
        options = options.without_floor()

    plain = call._replace(normalize=False, dtype=shape.dtype, options=options)
    lazy = is_dask(in1) or is_dask(in2)
    sums = solve(in1, in2, plain, out if lazy or dtype == shape.dtype else None)
    rows = axis_last(sums, axis)
    if lazy:
        import dask.array as da

        if by_lag:
            divisors = _pairs(
                da.arange(start, start + count, chunks=rows.chunks[-1:]), length, taps
            )
        elif norms:
            chunks = (*rows.chunks[:-1], (1,))
            cut = (cut_like(side, chunks) for side in norms)
            divisors = da.map_blocks(norm_products, *cut, chunks=chunks, dtype=float)
        return axis_back((rows / divisors).astype(dtype), axis)
    if norms:
        divisors = norm_products(*norms)
    with np.errstate(invalid="ignore"):  # complex infinities
        for at in range(0, count, SLAB):
            part = rows[..., at : at + SLAB]
            if by_lag:
                divisors = _pairs(np.arange(part.shape[-1]) + (start + at), length, taps)
            part /= divisors
    if out is None or sums is out:
        return sums.astype(dtype, copy=False) if out is None else out
    out[...] = sums
    return out
