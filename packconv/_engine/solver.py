"""The base class of filters, and the cached functions that make them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from packconv._engine._cache import cached
from packconv._engine._loop import Driver, Outcome, Sink, Store
from packconv._engine.drivers import exact_product
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Rows, along
from packconv._engine.strips import Extent
from packconv._types import DType

#: The plain sink, which has no state.
STORE = Store()


class Filter(ABC):
    """Computes rows of one `shape`, with outputs of the type `result`. It holds no array."""

    #: The driver that `run` tries first, if any. As a rule it leaves nothing for `follow_up`.
    driver: Driver | None = None
    sink: Sink = STORE
    #: The output where the signal and the kernel do not meet.
    beyond: float = 0

    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        self.shape, self.result, self.options = shape, result, options

    def run(self, rows: Rows) -> None:
        """Fill ``rows.out``. Only a filter that was made as `traced` may be given a trace."""
        if self.driver is None:
            self.follow_up(rows, Outcome.not_run)
            return
        outcome = self.driver.run(rows.signal, rows.kernels, rows.start, rows.out, self.sink, None)
        if outcome:
            self.follow_up(rows, outcome)

    @abstractmethod
    def follow_up(self, rows: Rows, outcome: int) -> None:
        """Finish what the driver left undone, as the bits of its `outcome` say."""

    def exact_product(self) -> float:
        """Return the largest product of an integer sample and tap that keeps errors under 1/2."""
        return exact_product(None, self.shape.taps)


#: Makes a filter for outputs that lie within the full convolution.
FilterKind: TypeAlias = Callable[[Shape, DType, Options, bool], Filter]


def _within(extent: Extent) -> slice:
    """Return the range of the outputs that lie within the full convolution."""
    before = min(max(-extent.start, 0), extent.outputs)
    end = min(extent.length + extent.taps - 1 - extent.start, extent.outputs)
    return slice(before, max(end, before))


class _Padded(Filter):
    """The filter for a range of outputs that passes an end of the full convolution."""

    def __init__(
        self, shape: Shape, result: DType, options: Options, traced: bool, kind: FilterKind
    ) -> None:
        super().__init__(shape, result, options, traced)
        self._box, self.beyond = tuple(map(_within, shape.extents)), getattr(kind, "beyond", 0)
        *outer, last = (
            axis._replace(start=axis.start + side.start, outputs=side.stop - side.start)
            for axis, side in zip(shape.extents, self._box, strict=True)
        )
        inside = shape._replace(start=last.start, outputs=last.outputs, outer=tuple(outer))
        is_empty = any(axis.outputs == 0 for axis in inside.extents)
        self._inner = None if is_empty else kind(inside, result, options, traced)

    def follow_up(self, rows: Rows, outcome: int) -> None:
        for axis, side in enumerate(self._box, -len(self._box)):
            along(rows.out, axis, 0, side.start)[...] = self.beyond
            along(rows.out, axis, side.stop, None)[...] = self.beyond
        if self._inner is not None:
            self._inner.run(rows.within(self._box))


@cached
def make_filter(
    kind: FilterKind, shape: Shape, result: DType, options: Options, traced: bool
) -> Filter:
    """Return a filter of that `kind`, padded if the outputs pass an end of the convolution."""
    if all(axis.is_inside for axis in shape.extents):
        return kind(shape, result, options, traced)
    return _Padded(shape, result, options, traced, kind)


def filter_for(kind: FilterKind, dtype: DType, options: Options, rows: Rows) -> Filter:
    """Return the filter that computes these rows in `dtype`."""
    return make_filter(kind, rows.shape(dtype), rows.out.dtype, options, rows.trace is not None)


def run_filter(kind: FilterKind, dtype: DType, options: Options, rows: Rows) -> None:
    filter_for(kind, dtype, options, rows).run(rows)
