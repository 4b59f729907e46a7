"""The arrays of an N-D convolution."""

from collections.abc import Iterator
from dataclasses import dataclass

from packconv._blocks.sources.flattening import Extent
from packconv._filters.boxes import Box, slabs_of
from packconv._filters.rows import Rows
from packconv._planner.shape import Shape
from packconv._types import DType


@dataclass(slots=True)
class Volume(Rows):
    """One signal and one kernel, which are convolved along every axis."""

    outer_starts: tuple[int, ...] = ()  # `start`, for the axes before the last

    @property
    def starts(self) -> tuple[int, ...]:
        return (*self.outer_starts, self.start)

    def shape(self, dtype: DType) -> Shape:
        sizes = self.signal.shape, self.kernels.array.shape, self.starts, self.out.shape
        *outer, last = map(Extent, *sizes)
        return Shape(*last, dtype, 1, tuple(outer))

    def within(self, box: Box) -> Rows:
        *outer, start = (at + side.start for at, side in zip(self.starts, box, strict=True))
        return Volume(self.signal, self.kernels, start, self.out[box], self.trace, tuple(outer))

    def tables(self) -> Iterator[Rows]:
        yield self

    def slabs(self, unit: int = 1) -> Iterator[Rows]:
        reach = [taps - 1 for taps in self.kernels.array.shape]
        for box in slabs_of(tuple(slice(0, n) for n in self.out.shape), reach):
            needed, starts = [], []
            for side, start, back in zip(box, self.starts, reach, strict=True):
                first = max(start + side.start - back, 0)
                needed.append(slice(first, start + side.stop))
                starts.append(start + side.start - first)
            signal, out = self.signal[tuple(needed)], self.out[box]
            yield Volume(signal, self.kernels, starts[-1], out, self.trace, tuple(starts[:-1]))
