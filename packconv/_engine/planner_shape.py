"""The size of the work that a plan is for."""

from typing import NamedTuple

from packconv._blocks.sources.flattening import Extent
from packconv._types import DType


class Shape(NamedTuple):
    """Outputs start .. start + outputs - 1 of one row's full convolution."""

    length: int
    taps: int
    start: int
    outputs: int
    dtype: DType  # to compute in
    uses: int  # rows or calls that one prepared kernel will serve, roughly
    outer: tuple[Extent, ...] = ()  # in an N-D convolution, the axes before the last
    #: If the row is a strip of such an array, the taps that are not padding; and their lines.
    products: int = 0
    lines: int = 0

    @property
    def extent(self) -> Extent:
        return Extent(self.length, self.taps, self.start, self.outputs)

    @property
    def extents(self) -> tuple[Extent, ...]:
        return (*self.outer, self.extent)

    @property
    def parts(self) -> int:
        """The reals in one sample."""
        return 2 if self.dtype.kind == "c" else 1

    @property
    def word(self) -> int:
        """The bytes in one real."""
        return 4 if self.dtype.char in "fF" else 8
