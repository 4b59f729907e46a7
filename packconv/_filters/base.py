"""What every filter does: one range of the full convolution, for rows of samples."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from packconv._blocks.trace import Trace
from packconv._types import Array

#: Samples that are converted or examined at a time, so that no temporary grows with the signal.
SLAB = 2**19


class Filter(ABC):
    """Holds kernels: one row that serves every row of the signal, or one for each."""

    kernels: Array

    def run(self, signal: Array, start: int, out: Array, trace: Trace | None = None) -> None:
        """Fill each row of `out` with the full convolution from output `start` on.

        Both arrays are 2-D, of any layout. Outputs beyond either end are zeros.
        """
        count = out.shape[1]
        end = signal.shape[1] + self.kernels.shape[1] - 1 - start
        if start < 0 or end < count:
            before = min(max(-start, 0), count)
            end = max(min(end, count), before)
            out[:, :before] = out[:, end:] = 0
            start, out, trace = start + before, out[:, before:end], trace and trace.at(0, before)
        if out.size:
            self._run(signal, start, out, trace)

    def run_on_window(self, signal: Array, start: int, out: Array) -> None:
        """`run` on only the samples that matter, so that like ranges share a cached plan."""
        first = max(start - self.kernels.shape[1] + 1, 0)
        self.run(signal[:, first : max(start + out.shape[1], 1)], start - first, out)

    @abstractmethod
    def _run(self, signal: Array, start: int, out: Array, trace: Trace | None) -> None:
        """As `run`, for a range that is within the full convolution and not empty."""


class Slab(NamedTuple):
    """A part of a filter's work, as a problem of its own."""

    signal: Array
    kernels: Array
    start: int
    out: Array
    trace: Trace | None


def slabs(
    signal: Array, kernels: Array, start: int, out: Array, trace: Trace | None, unit: int = 1
) -> Iterator[Slab]:
    """Cut the work into views of about ``SLAB`` outputs, at multiples of `unit`."""
    (rows, count), taps = out.shape, kernels.shape[1]
    width = -(-max(SLAB, 4 * taps) // unit) * unit
    height = max(1, SLAB // (min(width, count) + taps))
    for row in range(0, rows, height):
        band = slice(row, row + height)
        for at in range(0, count, width):
            first = max(start + at - taps - 32, 0)  # no block reads further back
            yield Slab(
                signal[band, first : start + min(at + width, count)],
                kernels[band] if len(kernels) > 1 else kernels,
                start + at - first,
                out[band, at : at + width],
                trace and trace.at(row, at),
            )
