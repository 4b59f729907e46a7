"""Exact integer and boolean results, on the floating-point cores."""

from collections.abc import Callable

import numpy as np

from packconv._blocks.trace import Trace
from packconv._filters.base import Filter, Slab, slabs
from packconv._filters.floats import FloatFilter
from packconv._filters.limbs import ExactSums, exact_sums, warn_of_wrapping
from packconv._filters.segments import SegmentFilter, suits_segments
from packconv._planner.options import Options
from packconv._types import Array

_FLOAT64 = np.dtype(np.float64)


class IntegerFilter(Filter):
    def __init__(self, kernels: Array, options: Options, reused: bool = False) -> None:
        self.kernels, self.options = kernels, options._replace(exact=True)
        self._whole = FloatFilter(kernels, _FLOAT64, self.options, reused)

    def _run(self, signal: Array, start: int, out: Array, trace: Trace | None) -> None:
        wrapped = False
        for slab in slabs(signal, self.kernels, start, out, trace):
            wrapped |= self._convolve(slab).write(slab.out)
        if wrapped:
            warn_of_wrapping(out.dtype)

    def _in_floats(self, kernels: Array, count: int) -> Filter:
        """Segments are each made exact by themselves, on whichever core suits them."""
        if suits_segments(kernels.shape[1], count, self.options):
            return SegmentFilter(kernels, _FLOAT64, self.options, self._sibling)
        if kernels is self.kernels:
            return self._whole
        return FloatFilter(kernels, _FLOAT64, self.options, self._whole.reused)

    def _sibling(self, kernels: Array) -> Filter:
        return IntegerFilter(kernels, self.options)

    def _safe_product(self, slab: Slab) -> float:
        """The largest product of a sample and a tap for which the error stays under a half."""
        by = self._in_floats(slab.kernels, slab.out.shape[1])
        taps: int = slab.kernels.shape[1]
        if isinstance(by, FloatFilter):
            step = by.plan(slab.signal.shape[1], slab.start, slab.out.shape, self.options).steps[0]
            if step.backend.method == "fft":
                return 0.25 / step.backend.worst_error(taps, step.size, 8, 1, taps, taps**0.5)
        return 2.0**52 / taps  # sums of integers are exact while they fit

    def _convolve(self, slab: Slab) -> ExactSums:
        traces = [slab.trace]  # the first pass stands for all

        def convolution(kernels: Array) -> Callable[[Array], Array]:
            by = self._in_floats(kernels, slab.out.shape[1])

            def convolve(signal: Array) -> Array:
                part = np.empty(slab.out.shape)
                trace = traces.pop() if traces else None
                by.run(signal.astype(_FLOAT64, order="C"), slab.start, part, trace)
                return part

            return convolve

        return exact_sums(convolution, slab.signal, slab.kernels, self._safe_product(slab))
