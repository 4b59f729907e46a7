"""Pearson's coefficient of a template with each window.

Beyond its ends the signal counts as zeros, as it does for the plain correlation. The method is in
_pearson.pyx.
"""

from dataclasses import replace

import numpy as np

from packconv._coefficients._pearson import CoefficientStore, StripCoefficientStore
from packconv._engine._kernels import Kernels
from packconv._engine._loop import Outcome
from packconv._engine.floats import FloatSolver
from packconv._engine.options import Options
from packconv._engine.plan import Plan, Shape
from packconv._engine.planner import (
    cheapest,
    cheapest_strips,
    plan,
    row_of,
)
from packconv._engine.rows import Rows
from packconv._engine.solver import run_solver
from packconv._packing.schemes import FLOAT64
from packconv._types import Array, DType


def scaled(kernels: Array, dtype: DType) -> tuple[Array, Array]:
    """Return each kernel with its peak between 1 and 2, and the power of two that undoes that."""
    taps = kernels.astype(dtype, "C")
    reals = taps.view(np.float64)
    peaks = np.maximum(reals.max(-1, keepdims=True), -reals.min(-1, keepdims=True))
    exponents = np.frexp(peaks)[1] - 1
    np.ldexp(reals, -exponents, out=reals)
    return taps, np.ldexp(1.0, exponents[..., 0])


def centred(
    kernels: Array, dtype: DType, centres: bool, mask: Array | None = None
) -> tuple[Array, Array]:
    """Return what `scaled` does, about each kernel's mean if it `centres`.

    Taps outside the `mask` do not count, and become 0. A flat kernel becomes exactly 0 too.
    """
    if mask is not None:
        first = np.take_along_axis(kernels, mask.argmax(-1, keepdims=True), -1)
        kernels = np.where(mask, kernels, first if centres else 0)
    if kernels.real.itemsize > 4 or not centres:
        taps, scales = scaled(kernels, dtype)
    else:  # no square can leave the range
        taps, scales = kernels.astype(dtype, "C"), np.ones(kernels.shape[:-1])
    if centres:
        taps -= taps[..., :1].copy()
        counts = taps.shape[-1] if mask is None else np.maximum(mask.sum(-1, keepdims=True), 1)
        taps -= taps.sum(-1, keepdims=True) / counts
    if mask is not None:
        taps *= mask
    return taps, scales


def standardized(kernels: Array, dtype: DType, centres: bool) -> Array:
    """Return each kernel with a 2-norm of one, and a mean of zero if asked; or as zeros if flat."""
    with np.errstate(invalid="ignore"):  # a template that is not finite becomes NaN
        taps, _ = centred(kernels, dtype, centres)
        reals = taps.view(np.float64)
        norms = np.sqrt(np.square(reals).sum(-1, keepdims=True))
        reals /= np.where(norms == 0, 1, norms)
    return taps


def _plan(shape: Shape, options: Options) -> Plan:
    """Return a plan for Pearson's coefficient, in which every block has its whole overlap.

    A companded plan gets a full-precision repair step to fall back on.
    """
    lead = 2 * shape.taps + 32
    padded = shape._replace(length=lead + shape.outputs, start=lead)
    precise = cheapest(padded, FLOAT64, options.full_precision()) if options.companded else None
    return plan(padded, options)._replace(repair_step=precise)


def _plan_in_strips(shape: Shape, options: Options) -> Plan:
    """Return the plan for N-D coefficients, whose blocks are whole lines of a strip."""
    strips = cheapest_strips(shape, options, normalizes=True)
    row, pitch = row_of(strips, shape), strips.axes[-1].pitch
    block = _plan(row, options).steps[0].block
    if block < row.outputs:
        options = options._replace(block_size=max(block // pitch, 1) * pitch)
    return _plan(row, options)._replace(strips=strips)


class PearsonSolver(FloatSolver):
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
            return _plan_in_strips(self.shape, self.options)
        return _plan(self.shape, self.options)

    def finish(self, rows: Rows, outcome: int) -> None:
        kernels = rows.kernels.array
        taps = kernels.reshape(-1) if self.shape.outer else kernels
        templates = standardized(taps, self.shape.dtype, self.centres).reshape(kernels.shape)
        super().finish(replace(rows, kernels=Kernels(templates)), outcome)

    def _finish(self, rows: Rows, outcome: int) -> None:
        super()._finish(rows, outcome & ~Outcome.had_nonfinite)  # the sink has placed each NaN

    def _reference(self, rows: Rows) -> None:
        run_solver(type(self), self.shape.dtype, Options(workers=1), rows)


class CosineSolver(PearsonSolver):
    """Computes the same without removing means."""

    centres = False
