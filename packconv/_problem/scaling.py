"""``normalize="coeff"``, ``"biased"`` and ``"unbiased"``: the plain correlation, divided."""

from collections.abc import Callable
from typing import Any

import numpy as np

from packconv._filters.boxes import SLAB
from packconv._problem.arrays import axis_back, axis_last, check_out, is_dask
from packconv._problem.call import Call
from packconv._problem.problem import Problem
from packconv._types import Array, DType


def _energies(rows: Any) -> Any:
    parts = (rows.real, rows.imag) if rows.dtype.kind == "c" else (rows,)
    if is_dask(rows):
        return sum((part.astype(np.float64) ** 2).sum(-1, keepdims=True) for part in parts)
    return sum(np.einsum("...i,...i", part, part, dtype=float)[..., None] for part in parts)


def _with_norms(array: Any, axis: int, working: DType) -> tuple[Any, Any]:
    """The array, scaled if its products could leave the working type's range; and its 2-norms."""
    rows, most = axis_last(array, axis), float(np.finfo(working).max) ** 0.5
    with np.errstate(all="ignore"):
        energies = _energies(rows)
        if not is_dask(array) and ((energies > 1 / most) & (energies < most)).all():
            return array, np.sqrt(energies)
        rows = rows.astype(working)
        peaks = np.maximum(abs(rows.real), abs(rows.imag)).max(-1, keepdims=True)
        rows = rows / np.where(np.isfinite(peaks), np.maximum(peaks, np.finfo(working).tiny), 1)
        return axis_back(rows, axis), np.sqrt(_energies(rows))


def _pairs(outputs: Any, length: int, taps: int) -> Any:
    """How many samples meet a tap at those outputs of the full convolution, or else 1."""
    return np.clip(np.minimum(outputs + 1, length + taps - 1 - outputs), 1, min(length, taps))


def correlate_scaled(
    solve: Callable[..., Any], in1: Any, in2: Any, call: Call, problem: Problem, out: Array | None
) -> Any:
    """`solve` computes the plain correlation."""
    shape, axis, dtype = problem.filter.shape, problem.axis, problem.filter.result
    length, taps, start, count = shape.extent
    options, divisors = call.options, max(length, taps)
    if out is not None and not (is_dask(in1) or is_dask(in2)):
        check_out(out, problem.result_shape, in1, in2)
    by_lag = call.normalize == "unbiased" and call.boundary is None
    if call.normalize == "coeff":
        (in1, norms1), (in2, norms2) = (_with_norms(x, axis, shape.dtype) for x in (in1, in2))
        norms = np.where((norms1 == 0) | (norms2 == 0), 1, norms1 * norms2)
        divisors = np.where(np.isfinite(norms), norms, np.nan)  # type: ignore[assignment]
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
        return axis_back((rows / divisors).astype(dtype), axis)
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
