"""Exact integer and boolean results, on the floating-point cores."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from packconv._blocks._engine import IntegerStore, Kernels, Outcome, sum_in_int64
from packconv._filters.base import Filter, filter_for
from packconv._filters.floats import FLOAT64, FloatFilter
from packconv._filters.integers.limbs import exact_sums, warn_of_wrapping
from packconv._filters.integers.outliers import find_outliers
from packconv._filters.rows import Rows
from packconv._filters.segments import SegmentFilter, suits_segments
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import Array, DType

# What direct sums in int64 must beat, counted in their products: limbs cost this for a call, and
# this for each output. Each row of direct sums has a fixed cost too.
_LIMBS_CALL, _LIMBS_OUTPUT, _DIRECT_ROW = 100_000, 24, 1500


def _in_floats(shape: Shape, _: DType, options: Options, traced: bool) -> Filter:
    """Return the float64 filter for integer sums, or one that makes each segment exact.

    Segments are computed separately, each on whichever core suits it.
    """
    if suits_segments(shape, options):
        return SegmentFilter(shape, FLOAT64, options, traced, IntegerFilter)
    return FloatFilter(shape, FLOAT64, options, traced)


def _write_sums(floats: Filter, rows: Rows) -> bool:
    """Fill ``rows.out`` with exact sums, and return whether any wrapped around."""
    signal, kernels, out = rows.signal, rows.kernels, rows.out
    traces = [rows.trace]  # only the first convolution is traced, on behalf of all

    def convolve(limb: Kernels, samples: Array) -> Array:
        part = np.empty(out.shape)
        floats.run(replace(rows, signal=samples, kernels=limb, out=part, trace=traces.pop()))
        traces.append(None)
        return part

    def convolution(taps: Array) -> Callable[[Array], Array]:
        return partial(convolve, kernels if taps is kernels.array else Kernels(taps))

    safe = floats.exact_product()
    outliers = None if floats.shape.outer else find_outliers(rows, safe)
    if outliers is None:
        return exact_sums(convolution, signal, kernels.array, safe).write(out)
    narrow = convolution(outliers.kernels)(outliers.signal)
    return outliers.add_to(np.rint(narrow, out=narrow), rows).write(out)


class IntegerFilter(Filter):
    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        super().__init__(shape, result, options._replace(exact=True), traced)
        self._floats = _in_floats(shape._replace(dtype=FLOAT64), FLOAT64, self.options, traced)
        is_free = options.backend is None and options.method != "fft" and not traced
        self._may_sum = is_free and not shape.outer
        self._row_loss = _DIRECT_ROW + (shape.taps - _LIMBS_OUTPUT) * shape.outputs
        self._is_brief = shape.length + shape.taps * shape.outputs <= _LIMBS_CALL
        if result.kind in "biu":  # the driver rounds and checks only on the way to these
            self.driver, self.sink = self._floats.driver, IntegerStore(self._floats.exact_product())

    def follow_up(self, rows: Rows, outcome: int) -> None:
        if self._may_sum and outcome != Outcome.overflowed and self._run_in_int64(rows):
            return
        wrapped = outcome == Outcome.overflowed or self._run_in_limbs(rows)
        if wrapped and self.options.warns:
            warn_of_wrapping(rows.out.dtype)

    def _run_in_int64(self, rows: Rows) -> bool:
        """Sum directly, if that costs less and `sum_in_int64` can. Return whether it did."""
        if self._is_brief and rows.out.ndim == 1:
            return sum_in_int64(rows.signal, rows.kernels.array, rows.start, rows.out)
        if self._row_loss * math.prod(rows.out.shape[:-1]) > _LIMBS_CALL:
            return False
        each = (row for slab in rows.slabs() for row in slab.each_row())
        return all(sum_in_int64(x.signal, x.kernels.array, x.start, x.out) for x in each)

    def _run_in_limbs(self, rows: Rows) -> bool:
        """Compute sums that the driver cannot do alone. Return whether any wrapped around."""
        if rows.fits_a_slab():
            return _write_sums(self._floats, rows)
        wrapped = False
        for slab in rows.slabs():
            wrapped |= _write_sums(filter_for(_in_floats, FLOAT64, self.options, slab), slab)
        return wrapped
