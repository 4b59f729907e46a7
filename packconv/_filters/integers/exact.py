"""Exact integer and boolean results, on the floating-point cores."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from packconv._blocks._engine import IntegerStore, Kernels, Outcome
from packconv._filters.base import Filter, filter_for
from packconv._filters.floats import FLOAT64, FloatFilter
from packconv._filters.integers.limbs import exact_sums, warn_of_wrapping
from packconv._filters.integers.outliers import find_outliers
from packconv._filters.rows import Rows
from packconv._filters.segments import SegmentFilter, suits_segments
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import Array, DType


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
        if result.kind in "biu":  # the driver rounds and checks only on the way to these
            self.driver, self.sink = self._floats.driver, IntegerStore(self._floats.exact_product())

    def follow_up(self, rows: Rows, outcome: int) -> None:
        wrapped = outcome == Outcome.overflowed or self._run_in_limbs(rows)
        if wrapped and self.options.warns:
            warn_of_wrapping(rows.out.dtype)

    def _run_in_limbs(self, rows: Rows) -> bool:
        """Compute sums that the driver cannot do alone. Return whether any wrapped around."""
        if rows.fits_a_slab():
            return _write_sums(self._floats, rows)
        wrapped = False
        for slab in rows.slabs():
            wrapped |= _write_sums(filter_for(_in_floats, FLOAT64, self.options, slab), slab)
        return wrapped
