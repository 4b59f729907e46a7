"""The filter for floating-point values: turns a plan into stages and runs the driver."""

import math
from typing import NamedTuple

import numpy as np

from packconv._companding import CompandedKernel, compand_kernel
from packconv._filters.base import Filter, slabs
from packconv._filters.nonfinite import repair
from packconv._filters.segments import run_in_segments, suits_segments
from packconv._native import _driver
from packconv._native._stage import Stage, aligned_empty
from packconv._options import Options
from packconv._planner import Plan, Shape, Step, plan
from packconv._schemes import roundoff
from packconv._threads import thread_count
from packconv._trace import Trace
from packconv._types import Array, DType

_MOST_STAGES_KEPT = 16


class _Ready(NamedTuple):
    stage: Stage
    companded: CompandedKernel | None


def _driver_can_use(array: Array, dtype: DType) -> bool:
    return array.dtype == dtype and array.strides[1] == dtype.itemsize and array.flags.aligned


def _for_driver(array: Array, dtype: DType) -> Array:
    return array if _driver_can_use(array, dtype) else np.array(array, dtype, order="C")


def _floor(snr_db: float, dtype: DType) -> tuple[float, float, float] | None:
    """The driver's test of a block, or None if only full precision can keep the floor."""
    limits = np.finfo(dtype)
    error = 10 ** (-snr_db / 20)
    # The true output is no smaller than the computed one less its error. The result is
    # rounded to `dtype` twice over, here and at full precision, and norms are inexact.
    ratio = 0.99 * error / (1 + error) - 2 * float(limits.eps)
    if ratio <= 0:
        return None
    return ratio, float(limits.tiny) / float(limits.eps), float(limits.max) / 4


class FloatFilter(Filter):
    """Computes in `dtype`: float32, float64 or their complex twins."""

    def __init__(self, kernels: Array, dtype: DType, options: Options, reused: bool = False):
        self.kernels, self.dtype, self.options, self.reused = kernels, dtype, options, reused
        self._stages: dict[tuple[object, ...], _Ready] = {}

    def plan(self, length: int, start: int, out_shape: tuple[int, ...], options: Options) -> Plan:
        kernels, taps = self.kernels.shape
        parts = 1 + (self.dtype.kind == "c")
        uses = 0 if kernels > 1 else 16 if self.reused or out_shape[0] > 4 else 1
        word = self.dtype.itemsize // parts
        return plan(Shape(length, taps, start, out_shape[1], word, parts, uses), options)

    def _run(self, signal: Array, start: int, out: Array, trace: Trace | None) -> None:
        options, floor = self.options, None
        if len(self.kernels) > 1 and (
            options.companded or (options.backend and not options.backend.native)
        ):
            for row in range(len(out)):
                one = slice(row, row + 1)
                single = FloatFilter(self.kernels[one], self.dtype, options)
                single._run(signal[one], start, out[one], trace and trace.at(row, 0))
            return
        if suits_segments(self.kernels.shape[1], out.shape[1], options):
            run_in_segments(self._sibling, signal, self.kernels, start, out, trace)
            return
        if options.snr_db is not None:
            floor = _floor(options.snr_db, out.dtype)
            options = options if floor else options.full_precision()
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
        floor: tuple[float, float, float] | None,
        signal: Array,
        start: int,
        out: Array,
        trace: Trace | None,
    ) -> None:
        steps, options = chosen.steps, self.options
        spoilt = False
        if steps[0].scheme.companded and not np.isfinite(self.kernels).all():
            spoilt = True
            steps = steps[-1:] if floor else steps
        ready = [self._ready(step, steps, floor is not None, trace is not None) for step in steps]
        log = trace and trace.new_log(out.shape, steps[-1].block)
        trusted = steps[0].backend.trusted
        spoilt |= _driver.run(
            [(r.stage, step.block, step.batch) for r, step in zip(ready, steps, strict=True)],
            signal,
            out,
            start,
            chosen.task,
            thread_count(options.workers, steps[0].cost * len(out)) if trusted else 1,
            floor,
            log,
        )
        if trace and log is not None:
            trace.record(log, steps, [r.companded for r in ready], floor is not None)
        if spoilt:
            repair(_counter, signal, self.kernels, start, out)

    def _ready(self, step: Step, steps: tuple[Step, ...], checked: bool, traced: bool) -> _Ready:
        """The stage for one step of a ladder, with its kernel kept for the next call."""
        checked = checked and step is not steps[-1]
        scheme = step.scheme
        key = (scheme, step.backend, step.size, step.lead, checked, traced)
        if scheme.companded and not checked:
            key += (steps[0].size,)
        if (ready := self._stages.get(key)) is not None:
            return ready
        if scheme.companded:
            # Unchecked, the unpacked step stands in for the packed one, on the same values.
            sized_for = step if checked else steps[0]
            ready = self._companded(step, sized_for, checked, traced)
        else:
            kernels = _for_driver(self.kernels, self.dtype)
            ready = _Ready(
                step.backend.stage(kernels, scheme.word, step.lead, step.size, checked), None
            )
        if len(self._stages) >= _MOST_STAGES_KEPT:
            self._stages = {}
        self._stages[key] = ready
        return ready

    def _companded(self, step: Step, sized_for: Step, checked: bool, traced: bool) -> _Ready:
        kernel = self.kernels[0].astype(np.result_type(self.dtype, np.float64))
        kernel[~np.isfinite(kernel)] = 0
        companded = compand_kernel(
            kernel, sized_for, self.options.levels, checked, checked or traced
        )
        if step is not sized_for:
            companded = companded.unpacked(step)
        if checked and self.dtype.itemsize < kernel.itemsize:
            # The full-precision result that the floor refers to has its own rounding.
            own = math.log2(step.size) + 4 + min(len(kernel), 128) + math.sqrt(2 * len(kernel))
            companded.per_signal += own * roundoff(4) * companded.per_residue
        scheme = step.scheme
        stage = step.backend.stage(companded.taps[None], scheme.word, step.lead, step.size, False)
        stage.compand(companded, scheme.slots, scheme.symmetric)
        return _Ready(stage, companded)


def _counter(kernels: Array) -> Filter:
    return FloatFilter(kernels, np.dtype(np.float64), Options())
