"""The arguments of ``estimate_delay``, reduced to groups of rows."""

from typing import Any

import numpy as np

from packconv._filters.boxes import SLAB, rows_within, slabs_of
from packconv._filters.delays.bands import Band
from packconv._filters.delays.estimate import Criterion, DelayFilter
from packconv._filters.scipy_only import needs_scipy
from packconv._planner.options import Options
from packconv._problem.arrays import align_shapes, axis_last, computed
from packconv._problem.dtypes import as_fft_input
from packconv._problem.keywords import integer, parse_flag
from packconv._types import Array


def _samples(value: Any, name: str) -> Array:
    if isinstance(value, np.ma.MaskedArray):  # zeros, the usual cure, would match each other
        raise TypeError(
            f"{name} is masked; fill it with its mean first, as in {name}.filled({name}.mean())"
        )
    return computed(value, name)


def parse_criterion(maxlag: Any, weighting: Any, absolute: Any, band: Any) -> Criterion:
    maxlag = None if maxlag is None else integer(maxlag, "maxlag", 0)
    if not (weighting is None or (isinstance(weighting, str) and weighting == "phat")):
        raise ValueError(f"weighting must be None or 'phat', not {weighting!r}")
    return Criterion(maxlag, bool(weighting), parse_flag(absolute, "absolute"), Band.parse(band))


def solve_delays(
    in1: Any, in2: Any, criterion: Criterion, axis: Any, options: Options
) -> tuple[Array, Array]:
    """Return the lag and the score of each row."""
    first, second = _samples(in1, "in1"), _samples(in2, "in2")
    index, rows = align_shapes(first.shape, second.shape, integer(axis, "axis"))
    first, second = axis_last(first, index), axis_last(second, index)
    for name, array in ("in1", first), ("in2", second):
        if not array.shape[-1]:
            raise ValueError(f"{name} cannot be empty; give at least one sample")
        if needs_scipy(array.dtype):
            raise TypeError(f"{name} holds {array.dtype}, which no core has; convert it to float64")

    swapped = second.shape[-1] > first.shape[-1]
    signal, kernel = (second, first) if swapped else (first, second)
    dtype = as_fft_input(np.result_type(signal, kernel))
    chosen = DelayFilter(signal.shape[-1], kernel.shape[-1], criterion, dtype, options)
    lags, scores = np.empty(rows), np.empty(rows)
    whole = tuple(slice(0, length) for length in rows)
    for box in slabs_of(whole, [], max(4 * SLAB // chosen.room, 1)) if lags.size else ():
        parts = (rows_within(array, (*box, slice(None)), 1) for array in (signal, kernel))
        with np.errstate(all="ignore"):  # rows that are not finite, and squares that underflow
            lags[box], scores[box] = chosen.run(*parts)
    return 0 - lags if swapped else lags, scores
