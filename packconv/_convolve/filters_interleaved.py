"""Convolves interleaved channels with one short kernel, without gathering them into rows."""

import math

from packconv._backends.native import DIRECT_RUN
from packconv._backends.registry import NATIVE_DIRECT
from packconv._blocks._engine import InterleavedDriver
from packconv._filters.base import Filter
from packconv._filters.floats import FloatFilter
from packconv._filters.rows import Rows
from packconv._planner.shape import Shape

# Two channels are gathered so cheaply that with more taps, the rows' shared loads repay it.
_MOST_TAPS_IN_STEREO = 20
_CACHE_BYTES = 48 * 1024


class InterleavedFilter(Filter):
    """Leaves other layouts and types to the `usual` filter, which gives the same bits."""

    def __init__(self, usual: FloatFilter) -> None:
        shape, options = usual.shape, usual.options
        super().__init__(shape, usual.result, options, False)
        self._usual, cost = usual, usual.plan.steps[0].cost
        self.driver = InterleavedDriver(shape.word, shape.taps, cost, options.workers)

    def follow_up(self, rows: Rows, outcome: int) -> None:
        self._usual.run(rows)


def _pays(shape: Shape, channels: int) -> bool:
    taps, aliasing = shape.taps, math.gcd(channels * shape.word, 4096)
    return (
        taps <= (_MOST_TAPS_IN_STEREO if channels == 2 else DIRECT_RUN)
        and taps**3 <= 4 * shape.length * channels  # the frames at the ends are made one at a time
        and taps * aliasing <= _CACHE_BYTES  # else the taps' samples crowd a few sets of the cache
    )


def for_interleaved(usual: Filter, channels: int) -> Filter:
    """Return the filter to use instead, for rows that share a kernel and may be interleaved."""
    if type(usual) is not FloatFilter or usual.driver is None or usual.shape.dtype.kind != "f":
        return usual
    step, *others = usual.plan.steps
    is_plain = step.backend is NATIVE_DIRECT and not (others or step.scheme.companded)
    return InterleavedFilter(usual) if is_plain and _pays(usual.shape, channels) else usual
