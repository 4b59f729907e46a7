"""Pearson's coefficient of a template with each window.

Beyond its ends the signal counts as zeros, as it does for the plain correlation. The method is in
_blocks/sinks/coefficients.pxi, and for N-D templates in strip_coefficients.pxi beside it.
"""

from dataclasses import replace

import numpy as np

from packconv._blocks._engine import CoefficientStore, Kernels, Outcome, StripCoefficientStore
from packconv._blocks.plan import Plan
from packconv._filters.base import run_filter
from packconv._filters.floats import FloatFilter
from packconv._filters.rows import Rows
from packconv._planner.choice import plan_for_pearson
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._planner.volumes import plan_for_pearson_in_strips
from packconv._types import Array, DType


def scaled(kernels: Array, dtype: DType) -> tuple[Array, Array]:
    """Return each kernel with its peak between 1 and 2, and the power of two that undoes that."""
    taps = kernels.astype(dtype, "C")
    reals = taps.view(np.float64)
    peaks = np.maximum(reals.max(-1, keepdims=True), -reals.min(-1, keepdims=True))
    exponents = np.frexp(peaks)[1] - 1
    np.ldexp(reals, -exponents, out=reals)
    return taps, np.ldexp(1.0, exponents[..., 0])


def standardized(kernels: Array, dtype: DType, centres: bool) -> Array:
    """Return each kernel with a 2-norm of one, and a mean of zero if asked; or as zeros if flat."""
    with np.errstate(invalid="ignore"):  # a template that is not finite becomes NaN
        taps, _ = scaled(kernels, dtype)
        reals = taps.view(np.float64)
        if centres:
            taps -= taps[..., :1].copy()
            taps -= taps.mean(-1, keepdims=True)
        norms = np.sqrt(np.square(reals).sum(-1, keepdims=True))
        reals /= np.where(norms == 0, 1, norms)
    return taps


class PearsonFilter(FloatFilter):
    """Computes in float64. A floor on the SNR is kept by using full precision."""

    centres = True

    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        wide = shape._replace(dtype=np.result_type(shape.dtype, np.float64))
        super().__init__(wide, result, options.without_floor(), traced)
        self.driver = None
        if self.plan.strips is None:
            self.sink = CoefficientStore(shape.taps, self.centres)
        else:
            self.sink = StripCoefficientStore(self.plan.strips, self.centres)

    def _make_plan(self) -> Plan:
        if self.shape.outer:
            return plan_for_pearson_in_strips(self.shape, self.options)
        return plan_for_pearson(self.shape, self.options)

    def follow_up(self, rows: Rows, outcome: int) -> None:
        kernels = rows.kernels.array
        taps = kernels.reshape(-1) if self.shape.outer else kernels
        templates = standardized(taps, self.shape.dtype, self.centres).reshape(kernels.shape)
        super().follow_up(replace(rows, kernels=Kernels(templates)), outcome)

    def _finish(self, rows: Rows, outcome: int) -> None:
        super()._finish(rows, outcome & ~Outcome.had_nonfinite)  # the sink has placed each NaN

    def _reference(self, rows: Rows) -> None:
        run_filter(type(self), self.shape.dtype, Options(workers=1), rows)


class CosineFilter(PearsonFilter):
    """Computes the same without removing means."""

    centres = False
