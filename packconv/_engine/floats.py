"""The solver for floating-point values: gets a plan, and has a driver run it."""

from dataclasses import replace
from functools import partial

import numpy as np

from packconv._engine._buffers import aligned_empty
from packconv._engine._loop import Outcome
from packconv._engine.deferred import Methods, compute_deferred
from packconv._engine.drivers import exact_product, make_driver
from packconv._engine.nonfinite import put_back_nonfinite
from packconv._engine.options import Options
from packconv._engine.plan import Floor, Plan, Shape
from packconv._engine.planner import plan, plan_in_strips
from packconv._engine.rows import Rows
from packconv._engine.segments import SegmentSolver, suits_segments
from packconv._engine.solver import Solver, make_solver, run_solver
from packconv._engine.trace import SNRMeter, StripMeter
from packconv._types import DType

FLOAT64 = np.dtype(np.float64)


def float_solver(shape: Shape, result: DType, options: Options, traced: bool) -> Solver:
    if suits_segments(shape, options):
        return SegmentSolver(shape, result, options, traced, float_solver)
    return FloatSolver(shape, result, options, traced)


def _count(masks: Rows) -> None:
    run_solver(float_solver, FLOAT64, Options(exact=True), masks)


def _floor(snr_db: float, result: DType) -> Floor | None:
    """Return the limits that keep `snr_db`, or None if the type `result` cannot reach it."""
    limits = np.finfo(result)
    error = 10 ** (-snr_db / 20)
    # The true output is no smaller than the computed one less its error. The result is
    # rounded to its type, here and at full precision, and norms are slightly inexact.
    ratio = 0.99 * error / (1 + error) - 2 * float(limits.eps)
    if ratio <= 0:
        return None
    return Floor(ratio, float(limits.tiny) / float(limits.eps), float(limits.max) / 4)


class FloatSolver(Solver):
    """Computes in float32, float64, complex64 or complex128."""

    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        self._floor = None if options.snr_db is None else _floor(options.snr_db, result)
        if options.snr_db is not None and self._floor is None:
            options = options.full_precision()
        super().__init__(shape, result, options, traced)
        self.plan = self._make_plan()
        strips = self.plan.strips
        self._driver = make_driver(
            self.plan,
            shape.dtype,
            strips.row.taps if strips else shape.taps,
            levels=options.levels,
            workers=options.workers,
            floor=self._floor,
            traced=traced,
        )
        self.driver = None if traced else self._driver

    def _make_plan(self) -> Plan:
        return (plan_in_strips if self.shape.outer else plan)(self.shape, self.options)

    def exact_product(self) -> float:
        return exact_product(self.plan.steps[0], self.plan.products(self.shape.taps))

    def finish(self, rows: Rows, outcome: int) -> None:
        if self.driver is not None:
            self._finish(rows, outcome)
            return
        for table in rows.tables() if rows.trace else [rows]:
            self._drive(table)

    def _drive(self, rows: Rows) -> None:
        steps, strips, trace = self.plan.steps, self.plan.strips, rows.trace
        table = (strips.count, strips.row.outputs) if strips else rows.out.shape
        log = trace and trace.new_log(table, steps[-1].block)
        outcome = self._driver.run(rows.signal, rows.kernels, rows.start, rows.out, self.sink, log)
        self._finish(rows, outcome)
        if trace and log is not None:
            meter = (
                StripMeter(rows, self._reference, strips)
                if strips
                else SNRMeter(rows, self._reference)
            )
            trace.record(log, steps, self._floor is not None, meter)

    def _finish(self, rows: Rows, outcome: int) -> None:
        if outcome & Outcome.not_run:
            for slab in [rows] if rows.fits_a_slab() else rows.slabs(self.plan.task):
                self._drive_copies(slab)
        if outcome & Outcome.deferred:
            self._compute_deferred(rows)
        if outcome & Outcome.had_nonfinite:
            put_back_nonfinite(rows, _count)
        if outcome & Outcome.overflowed and self.options.warns:
            np.array(np.finfo(np.float64).max).astype(np.float32)  # so that NumPy reports it

    def _compute_deferred(self, rows: Rows) -> None:
        dtype, options = self.shape.dtype, self.options.full_precision()._replace(block_size=None)
        directly = options._replace(method="direct", backend=None)
        methods = Methods(
            partial(run_solver, FloatSolver, dtype, directly),
            partial(run_solver, _DeferringSolver, dtype, options),
            partial(run_solver, FloatSolver, np.result_type(dtype, FLOAT64), options),
        )
        compute_deferred(rows, dtype, methods)

    def _drive_copies(self, slab: Rows) -> None:
        """Run on copies, for what the driver cannot convert: float16, byte-swapped, unaligned."""
        signal = slab.signal.astype(self.shape.dtype, "C")
        out = aligned_empty(slab.out.shape, self.shape.dtype)
        copies = replace(slab, signal=signal, out=out)
        if self.shape.outer:  # its driver suits only one shape
            shape, traced = slab.shape(out.dtype), slab.trace is not None
            make_solver(type(self), shape, self.result, self.options, traced).run(copies)
        else:
            self._drive(copies)
        slab.out[...] = out

    def _reference(self, rows: Rows) -> None:
        """Compute rows at full precision, in float64."""
        wide = np.result_type(self.shape.dtype, FLOAT64)
        run_solver(float_solver, wide, Options(workers=1), rows)


class _DeferringSolver(FloatSolver):
    """Leaves NaN for the outputs that its driver defers, and takes NaN in an input as zero."""

    def _finish(self, rows: Rows, outcome: int) -> None:
        super()._finish(rows, outcome & ~(Outcome.deferred | Outcome.had_nonfinite))
