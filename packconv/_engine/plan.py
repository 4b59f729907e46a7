"""The size of a convolution, and the plan for its blocks that planner.py makes for that size."""

from typing import NamedTuple

from packconv._backends.base import Backend
from packconv._engine.strips import Extent, Strips
from packconv._packing.schemes import Scheme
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
    def n_parts(self) -> int:
        """The reals in one sample."""
        return 2 if self.dtype.kind == "c" else 1

    @property
    def real_size(self) -> int:
        """The bytes in one real."""
        return 4 if self.dtype.char in "fF" else 8


class Step(NamedTuple):
    """One way to compute a block: a scheme, on a backend, at a size."""

    cost: float  # nanoseconds for the whole row
    scheme: Scheme
    backend: Backend
    size: int  # of the core's buffers
    overlap: int  # samples that a block reads before its first output
    block: int  # outputs in a block: the paper's W
    batch: int  # blocks in a call of the core
    in_lines: bool  # whether the core skips the padding between an N-D kernel's lines


class Plan(NamedTuple):
    """The steps that each block tries, cheapest first. The last cannot fail."""

    steps: tuple[Step, ...]
    task: int  # outputs that a thread takes at a time
    repair_step: Step | None  # redoes the outputs that are too quiet for the other steps
    max_summed: int | None  # the most it redoes in a block
    defers: bool  # whether the solver then computes the rest, or they keep the FFT's values
    finds_flat: bool  # whether the repair step also sums the windows of one repeated value
    strips: Strips | None = None  # if the rows are the flattened strips of an N-D array

    @property
    def all_steps(self) -> tuple[Step, ...]:
        return self.steps if self.repair_step is None else (*self.steps, self.repair_step)

    def products(self, taps: int) -> int:
        """Return how many of the `taps` taps are not padding between an N-D kernel's lines."""
        return taps if self.strips is None else self.strips.products


class Floor(NamedTuple):
    """The accuracy that ``snr_db`` demands, as limits that each block is checked against."""

    ratio: float  # the most error for each unit of output
    smallest: float  # the range in which the result's type keeps all its digits
    largest: float
