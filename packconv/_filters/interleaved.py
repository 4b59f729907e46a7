"""Convolves interleaved channels with one short kernel, without gathering them into rows."""

from packconv._backends.native import DIRECT_RUN
from packconv._backends.registry import NATIVE_DIRECT
from packconv._blocks._engine import InterleavedDriver
from packconv._filters.base import Filter
from packconv._filters.floats import FloatFilter
from packconv._filters.rows import Rows

# Two channels are gathered so cheaply that with more taps, the rows' shared loads repay it.
_MOST_TAPS_IN_STEREO = 20


class InterleavedFilter(Filter):
    """Leaves other layouts and types to the `usual` filter, which gives the same bits."""

    def __init__(self, usual: FloatFilter) -> None:
        shape, options = usual.shape, usual.options
        super().__init__(shape, usual.result, options, False)
        self._usual, cost = usual, usual.plan.steps[0].cost
        self.driver = InterleavedDriver(shape.word, shape.taps, cost, options.workers)

    def follow_up(self, rows: Rows, outcome: int) -> None:
        self._usual.run(rows)


def for_interleaved(usual: Filter, channels: int) -> Filter:
    """Return the filter to use instead, for rows that share a kernel and may be interleaved."""
    if type(usual) is not FloatFilter or usual.driver is None or usual.shape.dtype.kind != "f":
        return usual
    step, *others = usual.plan.steps
    is_plain = step.backend is NATIVE_DIRECT and not (others or step.scheme.companded)
    most = _MOST_TAPS_IN_STEREO if channels == 2 else DIRECT_RUN
    return InterleavedFilter(usual) if is_plain and usual.shape.taps <= most else usual
