"""The size of the work that a plan is for."""

from typing import NamedTuple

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
        """The reals in one sample."""
        return 2 if self.dtype.kind == "c" else 1

    @property
    def word(self) -> int:
        """The bytes in one real."""
        return 4 if self.dtype.char in "fF" else 8
