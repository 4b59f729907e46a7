"""The arrays that a filter works on, and views of parts of them."""

from collections.abc import Iterator
from typing import NamedTuple

from packconv._blocks._kernels import Kernels
from packconv._blocks.trace import Trace
from packconv._planner.shape import Shape
from packconv._types import Array, DType

#: Samples that are converted or examined at a time, so that no temporary grows with the signal.
SLAB = 2**19


def is_reused(kernels: int, rows: int) -> bool:
    """Whether one kernel serves so many rows that preparing it may cost more."""
    return kernels == 1 and rows > 4


class Rows(NamedTuple):
    """Each row of `out` is for its signal's full convolution, from output `start` on.

    Both arrays are 2-D, of any type and layout.
    """

    signal: Array
    kernels: Kernels
    start: int
    out: Array
    trace: Trace | None = None

    def shape(self, dtype: DType) -> Shape:
        (kernels, taps), (rows, count) = self.kernels.array.shape, self.out.shape
        reused = self.kernels.reused or is_reused(kernels, rows)
        return Shape(self.signal.shape[1], taps, self.start, count, dtype, reused)

    def kernel(self, row: int) -> Array:
        kernels = self.kernels.array
        kernel: Array = kernels[row if len(kernels) > 1 else 0]
        return kernel

    def trimmed(self) -> "Rows":
        """With only the samples that matter, so that like ranges share a filter."""
        first = max(self.start - self.kernels.array.shape[1] + 1, 0)
        signal = self.signal[:, first : max(self.start + self.out.shape[1], 1)]
        return Rows(signal, self.kernels, self.start - first, self.out, self.trace)

    def fits_a_slab(self) -> bool:
        return self.signal.size + self.out.size + self.kernels.array.size <= SLAB

    def slabs(self, unit: int = 1) -> Iterator["Rows"]:
        """Views of about ``SLAB`` outputs, cut at multiples of `unit`."""
        signal, kernels, start, out, trace = self
        (rows, count), (distinct, taps) = out.shape, kernels.array.shape
        width = -(-max(SLAB, 4 * taps) // unit) * unit
        height = max(1, SLAB // (min(width, count) + taps))
        for row in range(0, rows, height):
            band = slice(row, row + height)
            own = Kernels(kernels.array[band]) if distinct > height else kernels
            for at in range(0, count, width):
                first = max(start + at - taps - 32, 0)  # no block reads further back
                yield Rows(
                    signal[band, first : start + min(at + width, count)],
                    own,
                    start + at - first,
                    out[band, at : at + width],
                    trace and trace.at(row, at),
                )
