"""``normalize="coeff"``, ``"biased"`` and ``"unbiased"``: the plain correlation, divided.

Under "coeff", a row whose squares or products could leave the working type's range needs a scale.
That is put on the shorter input, whichever input needs it, so that the signal is never copied.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import axis_back, axis_last, check_out, is_dask, real_parts
from packconv._convolve.call import Call
from packconv._convolve.lazy import cut_like
from packconv._convolve.planning import PlannedCall, result_layout
from packconv._engine.rows import SLAB, slabs_of
from packconv._types import Array, DType


class _Measured(NamedTuple):
    """Rows whose 2-norms are ``norms * 2 ** exponents``. Both keep a last axis of length 1."""

    rows: Any
    norms: Any
    exponents: Array


def _energies(rows: Array) -> Any:
    return sum(
        np.einsum("...i,...i", part, part, dtype=float)[..., None] for part in real_parts(rows)
    )


def _measure(rows: Array, working: DType) -> _Measured:
    """Return the rows with their 2-norms, as a factor and a power of two.

    The exponent is 0 for a row of a usual scale, a silent one, and one that is not finite.
    """
    energies, maximum = _energies(rows), float(np.finfo(working).max) ** 0.5
    usual = (energies > 1 / maximum) & (energies < maximum)
    exponents = np.zeros(energies.shape, np.intc)
    if not usual.all():
        ends = (
            end(part, -1, keepdims=True) for part in real_parts(rows) for end in (np.min, np.max)
        )
        peaks = reduce(np.maximum, (abs(end.astype(float)) for end in ends))
        exponents = np.where(usual | ~np.isfinite(peaks), exponents, np.frexp(peaks)[1])
    if exponents.any():
        energies[...] = 0
        for box in slabs_of(tuple(slice(0, n) for n in rows.shape), []):
            for part in real_parts(rows[box]):
                energies[box[:-1]] += _energies(np.ldexp(part, -exponents[box[:-1]], dtype=float))
    return _Measured(rows, np.sqrt(energies), exponents)


def _usable_peaks(peaks: Array) -> Array:
    usable: Array = np.where(np.isfinite(peaks), np.maximum(peaks, np.finfo(peaks.dtype).tiny), 1)
    return usable


def _measure_lazily(rows: Any, working: DType) -> _Measured:
    """Return Dask rows with their 2-norms, each divided by its peak as its scale is unknown."""
    rows = rows.astype(working)
    peaks = reduce(np.maximum, map(abs, real_parts(rows))).max(-1, keepdims=True)
    rows = rows / peaks.map_blocks(_usable_peaks, dtype=peaks.dtype)
    energies = sum((part.astype(float) ** 2).sum(-1, keepdims=True) for part in real_parts(rows))
    return _Measured(rows, np.sqrt(energies), np.zeros(1, np.intc))


def norm_products(first: Array, second: Array) -> Array:
    """Return each row's divisor: the product of its two norms.

    It is 1 if either input is silent, or else NaN if the product is not finite.
    """
    with np.errstate(invalid="ignore"):
        norms = np.where((first == 0) | (second == 0), 1, first * second)
    return np.where(np.isfinite(norms), norms, np.nan)


def with_norms(in1: Any, in2: Any, axis: int, working: DType) -> tuple[Any, Any, tuple[Any, Any]]:
    """Return both inputs, rescaled if need be, and the 2-norms of their rows.

    The rescaling does not change the coefficients.
    """
    with np.errstate(all="ignore"):
        first, second = (
            (_measure_lazily if is_dask(x) else _measure)(axis_last(x, axis), working)
            for x in (in1, in2)
        )
    swapped = second.rows.shape[-1] > first.rows.shape[-1]
    longer, shorter = (second, first) if swapped else (first, second)
    if longer.exponents.any() or shorter.exponents.any():
        # Half of the longer input's scale is undone, which leaves taps and products in range.
        half, real = longer.exponents // 2, np.finfo(working).dtype.type
        shifts = -shorter.exponents - (half if half.any() else 0)
        rows = shorter.rows.astype(working)
        for shift in shifts // 2, shifts - shifts // 2:  # the whole factor may be out of range
            factors = np.ldexp(real(1), shift)
            with np.errstate(under="ignore", invalid="ignore"):  # complex infinities are invalid
                rows = rows * (cut_like(factors, rows.chunks) if is_dask(rows) else factors)
        shorter = shorter._replace(rows=rows)
    if longer.exponents.any():
        longer = longer._replace(norms=np.ldexp(longer.norms, longer.exponents - half))
    first, second = (shorter, longer) if swapped else (longer, shorter)
    return axis_back(first.rows, axis), axis_back(second.rows, axis), (first.norms, second.norms)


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
    shape, dtype = planned.solver.shape, planned.solver.result
    axis, result_shape = result_layout(call, planned)
    length, taps, start, count = shape.extent
    options, norms = call.options, None
    divisors: Any = max(length, taps)
    if out is not None and not (is_dask(in1) or is_dask(in2)):
        check_out(out, result_shape, in1, in2)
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
