"""The filter for floating-point values: gets a plan, and has a driver run it."""

from functools import partial

import numpy as np

from packconv._backends._memory import aligned_empty
from packconv._blocks.drivers import make_driver
from packconv._blocks.plan import Floor
from packconv._filters.base import Filter, run_filter
from packconv._filters.meter import SNRMeter
from packconv._filters.nonfinite import put_back_nonfinite
from packconv._filters.rows import Rows
from packconv._filters.segments import SegmentFilter, suits_segments
from packconv._planner.choice import plan
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import DType

FLOAT64 = np.dtype(np.float64)


def float_filter(shape: Shape, result: DType, options: Options, traced: bool) -> Filter:
    if suits_segments(shape, options):
        return SegmentFilter(shape, result, options, traced, float_filter)
    return FloatFilter(shape, result, options, traced)


def _floor(snr_db: float, result: DType) -> Floor | None:
    """None if it is out of the type's reach."""
    limits = np.finfo(result)
    error = 10 ** (-snr_db / 20)
    # The true output is no smaller than the computed one less its error. The result is
    # rounded to its type, here and at full precision, and norms are slightly inexact.
    ratio = 0.99 * error / (1 + error) - 2 * float(limits.eps)
    if ratio <= 0:
        return None
    return Floor(ratio, float(limits.tiny) / float(limits.eps), float(limits.max) / 4)


class FloatFilter(Filter):
    """Computes in float32, float64 or their complex twins."""

    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        self._floor = None if options.snr_db is None else _floor(options.snr_db, result)
        if options.snr_db is not None and self._floor is None:
            options = options.full_precision()
        super().__init__(shape, result, options, traced)
        self._plan = plan(shape, options)
        self._driver = make_driver(
            self._plan,
            shape.dtype,
            shape.taps,
            levels=options.levels,
            workers=options.workers,
            floor=self._floor,
            traced=traced,
        )

    def exact_product(self) -> float:
        step, taps = self._plan.steps[0], self.shape.taps
        if step.backend.method == "direct":
            return super().exact_product()
        return 0.25 / step.backend.worst_error(taps, step.size, 8, 1, taps, float(taps**0.5))

    def run(self, rows: Rows) -> None:
        can_use = self._driver.can_use
        if can_use(rows.signal) and can_use(rows.out) and rows.kernels.count == 1:
            self._drive(rows)
        elif rows.out.ndim > 2:
            for table in rows.tables():
                self.run(table)
        elif rows.fits_a_slab():
            self._drive_copies(rows)
        else:
            for slab in rows.slabs(self._plan.task):
                self._drive_copies(slab)

    def _drive_copies(self, rows: Rows) -> None:
        """Go through a copy of the signal or the output, where the driver cannot use it."""
        signal, out = rows.signal, rows.out
        if not self._driver.can_use(signal):
            signal = signal.astype(self.shape.dtype, "C")
        target = out if self._driver.can_use(out) else aligned_empty(out.shape, self.shape.dtype)
        self._drive(Rows(signal, rows.kernels, rows.start, target, rows.trace))
        if target is not out:
            out[...] = target

    def _drive(self, rows: Rows) -> None:
        log = rows.trace and rows.trace.new_log(rows.out, self._plan.steps[-1].block)
        if self._driver.run(rows.signal, rows.kernels, rows.start, rows.out, log):
            counter = partial(run_filter, float_filter, FLOAT64, Options(exact=True))
            put_back_nonfinite(rows, counter)
        if rows.trace and log is not None:
            wide = np.result_type(self.shape.dtype, FLOAT64)
            meter = SNRMeter(rows, partial(run_filter, float_filter, wide, Options(workers=1)))
            rows.trace.record(log, self._plan.steps, self._floor is not None, meter)
