"""The size of the work that a plan is for."""

from typing import NamedTuple

from packconv._blocks.drivers import parts_of
from packconv._types import DType


class Shape(NamedTuple):
    """Outputs start .. start + outputs - 1 of one row's full convolution."""

    length: int
    taps: int
    start: int
    outputs: int
    dtype: DType  # to compute in
    reused: bool  # one prepared kernel will serve many rows or calls

    @property
    def parts(self) -> int:
        return parts_of(self.dtype)

    @property
    def word(self) -> int:
        """The bytes in one real."""
        return self.dtype.itemsize // parts_of(self.dtype)
