"""The plan for computing a row's blocks, which the planner makes and a driver follows."""

from typing import NamedTuple

from packconv._backends.base import Backend
from packconv._blocks.sources.flattening import Strips
from packconv._packing.schemes import Scheme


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
    most_summed: int | None  # the most it redoes in a block
    defers: bool  # whether the filter then computes the rest, or they keep the FFT's values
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
