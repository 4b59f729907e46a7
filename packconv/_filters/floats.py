"""The filter for floating-point values: turns a plan into stages and runs the driver."""

from functools import partial

import numpy as np

from packconv._blocks.threads import thread_count
from packconv._blocks.trace import Trace
from packconv._filters.base import Filter, slabs
from packconv._filters.meter import SNRMeter
from packconv._filters.nonfinite import repair
from packconv._filters.segments import SegmentFilter, suits_segments
from packconv._filters.stages import make_stages, parts_of, with_blocks
from packconv._native import _driver
from packconv._native._memory import aligned_empty
from packconv._native._stage import Stage
from packconv._planner.choice import Plan, Shape, plan
from packconv._planner.options import Options
from packconv._types import Array, DType, Floor

_MOST_LADDERS_KEPT = 16


def _driver_can_use(array: Array, dtype: DType) -> bool:
    return array.dtype == dtype and array.strides[1] == dtype.itemsize and array.flags.aligned


def _for_driver(array: Array, dtype: DType) -> Array:
    return array if _driver_can_use(array, dtype) else np.array(array, dtype, order="C")


def shape_of(length: int, taps: int, start: int, count: int, dtype: DType, uses: int) -> Shape:
    parts = parts_of(dtype)
    return Shape(length, taps, start, count, dtype.itemsize // parts, parts, uses)


def floor_test(options: Options, result: DType) -> tuple[Floor | None, Options]:
    """The driver's test of a block, and the options less a floor that is out of reach."""
    if options.snr_db is None:
        return None, options
    limits = np.finfo(result)
    error = 10 ** (-options.snr_db / 20)
    # The true output is no smaller than the computed one less its error. The result is
    # rounded to its type, here and at full precision, and norms are slightly inexact.
    ratio = 0.99 * error / (1 + error) - 2 * float(limits.eps)
    if ratio <= 0:
        return None, options.full_precision()
    return (ratio, float(limits.tiny) / float(limits.eps), float(limits.max) / 4), options


def put_back_nonfinite(signal: Array, kernels: Array, start: int, out: Array) -> None:
    counter = partial(FloatFilter, dtype=np.dtype(np.float64), options=Options(exact=True))
    repair(counter, signal, kernels, start, out)


def _reference(kernels: Array, dtype: DType) -> Filter:
    return FloatFilter(kernels, np.result_type(dtype, np.float64), Options(workers=1), reused=True)


class FloatFilter(Filter):
    """Computes in `dtype`: float32, float64 or their complex twins."""

    def __init__(
        self, kernels: Array, dtype: DType, options: Options, reused: bool = False
    ) -> None:
        self.kernels, self.dtype, self.options, self.reused = kernels, dtype, options, reused
        self._stages: dict[tuple[object, ...], list[Stage]] = {}

    def plan(self, length: int, start: int, out_shape: tuple[int, ...], options: Options) -> Plan:
        kernels, taps = self.kernels.shape
        uses = 0 if kernels > 1 else 16 if self.reused or out_shape[0] > 4 else 1
        return plan(shape_of(length, taps, start, out_shape[1], self.dtype, uses), options)

    def _run(self, signal: Array, start: int, out: Array, trace: Trace | None) -> None:
        options = self.options
        if suits_segments(self.kernels.shape[1], out.shape[1], options):
            segments = SegmentFilter(self.kernels, self.dtype, options, self._sibling)
            segments.run(signal, start, out, trace)
            return
        floor, options = floor_test(options, out.dtype)
        chosen = self.plan(signal.shape[1], start, out.shape, options)

        dtype = self.dtype
        if (
            len(self.kernels) == 1
            and _driver_can_use(signal, dtype)
            and _driver_can_use(out, dtype)
        ):
            self._drive(chosen, floor, signal, start, out, trace)
            return
        for slab in slabs(signal, self.kernels, start, out, trace, chosen.task):
            direct = _driver_can_use(slab.out, dtype)
            target = slab.out if direct else aligned_empty(slab.out.shape, dtype)
            owner = (
                self if slab.kernels is self.kernels else FloatFilter(slab.kernels, dtype, options)
            )
            owner._drive(
                chosen, floor, _for_driver(slab.signal, dtype), slab.start, target, slab.trace
            )
            if not direct:
                slab.out[...] = target

    def _sibling(self, kernels: Array) -> Filter:
        return FloatFilter(kernels, self.dtype, self.options.full_precision())

    def _drive(
        self,
        chosen: Plan,
        floor: Floor | None,
        signal: Array,
        start: int,
        out: Array,
        trace: Trace | None,
    ) -> None:
        steps, options = chosen.steps, self.options
        stages = self._stages_for(chosen, floor is not None, trace is not None)
        log = trace and trace.new_log(out.shape, steps[-1].block)
        built_in = steps[0].backend.built_in
        spoilt = _driver.run(
            with_blocks(stages, chosen),
            signal,
            out,
            start,
            chosen.task,
            thread_count(options.workers, steps[0].cost * len(out)) if built_in else 1,
            floor,
            log,
        )
        if spoilt:
            put_back_nonfinite(signal, self.kernels, start, out)
        if trace and log is not None:
            meter = SNRMeter(
                partial(_reference, dtype=self.dtype), signal, self.kernels, start, out
            )
            trace.record(log, steps, floor is not None, meter)

    def _stages_for(self, chosen: Plan, floored: bool, traced: bool) -> list[Stage]:
        """The stages of a ladder, with their kernels kept for the next call."""
        key = (
            *((step.scheme, step.backend, step.size, step.lead) for step in chosen.all_steps),
            floored,
            traced,
        )
        if (stages := self._stages.get(key)) is None:
            kernels = self.kernels
            if not (self.dtype.kind == "f" and _driver_can_use(kernels[:, ::-1], self.dtype)):
                kernels = _for_driver(kernels, self.dtype)
            bare = make_stages(
                chosen, kernels.shape[1], self.dtype, self.options.levels, floored, traced
            )
            if len(self._stages) >= _MOST_LADDERS_KEPT:
                self._stages = {}
            stages = self._stages[key] = [stage.holding(kernels) for stage in bare]
        return stages
