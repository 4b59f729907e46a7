"""The arrays that a filter works on, and views of parts of them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from packconv._blocks._engine import Kernels
from packconv._filters.boxes import SLAB, Box
from packconv._filters.trace import Trace
from packconv._planner.shape import Shape
from packconv._types import Array, DType


def uses_of(kernels: int, rows: int, kept: bool) -> int:
    """Return about how often a prepared kernel will be used: 16 if many times, else 1.

    With only two values, similar calls share a cached filter.
    """
    return 16 if kept or (kernels == 1 and rows > 4) else 1


def _as_table(array: Array, rows: tuple[int, ...]) -> Array | None:
    """Return the array broadcast to `rows` as a 2-D view, or None if that would need a copy."""
    if array.shape[:-1] != rows:
        array = np.broadcast_to(array, (*rows, array.shape[-1]))
    outer = [(n, step) for n, step in zip(rows, array.strides, strict=False) if n > 1]
    if all(step == n * inner for (_, step), (n, inner) in itertools.pairwise(outer)):
        return array.reshape(-1, array.shape[-1])
    return None


def _at(array: Array, index: int, ndim: int) -> Array:
    """Return the part of `array` that broadcasts to `index` on the first of `ndim` axes."""
    return array if array.ndim < ndim else array[index if len(array) > 1 else 0]


@dataclass(slots=True)
class Rows:
    """A filter's arrays. Each row of `out` gets its full convolution from output `start` on.

    The arrays are of any type and layout. Their last axis is time, and the others broadcast to
    those of `out`.
    """

    signal: Array
    kernels: Kernels
    start: int
    out: Array
    trace: Trace | None = None

    def shape(self, dtype: DType) -> Shape:
        kernels, count = self.kernels, self.out.shape[-1]
        uses = uses_of(kernels.count, self.out.size // max(count, 1), kernels.reused)
        return Shape(self.signal.shape[-1], kernels.taps, self.start, count, dtype, uses)

    def trimmed(self) -> "Rows":
        """Return these rows without unneeded samples, so that similar ranges share a filter."""
        first = max(self.start - self.kernels.taps + 1, 0)
        signal = self.signal[..., first : max(self.start + self.out.shape[-1], 1)]
        return Rows(signal, self.kernels, self.start - first, self.out, self.trace)

    def within(self, box: Box) -> "Rows":
        """Return these rows with only the outputs in `box`, which is of the convolved axes."""
        (side,) = box
        trace = self.trace and self.trace.at(0, side.start)
        return Rows(self.signal, self.kernels, self.start + side.start, self.out[..., side], trace)

    def fits_a_slab(self) -> bool:
        return self.signal.size + self.out.size + self.kernels.array.size <= SLAB

    def tables(self) -> Iterator["Rows"]:
        """Yield views that cover `out` in order, with 2-D signals and outputs of equal height."""
        rows, kernels = self.out.shape[:-1], self.kernels
        signal, out = _as_table(self.signal, rows), _as_table(self.out, rows)
        taps = kernels.array if kernels.count == 1 else _as_table(kernels.array, rows)
        if signal is not None and out is not None and taps is not None:
            if kernels.count > 1 and taps.shape != kernels.array.shape:
                kernels = Kernels(taps if taps.strides[0] else taps[0])
            yield Rows(signal, kernels, self.start, out, self.trace)
            return
        for index, out in enumerate(self.out):
            if self.kernels.count > 1:
                kernels = Kernels(_at(self.kernels.array, index, self.out.ndim))
            trace = self.trace and self.trace.at(index * (out.size // out.shape[-1]), 0)
            signal = _at(self.signal, index, self.out.ndim)
            yield from Rows(signal, kernels, self.start, out, trace).tables()

    def each_row(self) -> Iterator["Rows"]:
        """Yield a 1-D view of each row. Rows that share a kernel get the same `Kernels`."""
        if self.out.ndim == self.signal.ndim == self.kernels.array.ndim == 1:
            yield self
            return
        shared = Kernels(self.kernels.row(0)) if self.kernels.count == 1 else None
        for table in self.tables():
            for row, (signal, out) in enumerate(zip(table.signal, table.out, strict=True)):
                kernels = shared or Kernels(table.kernels.row(row))
                yield Rows(signal, kernels, self.start, out, table.trace and table.trace.at(row, 0))

    def slabs(self, unit: int = 1) -> Iterator["Rows"]:
        """Yield 2-D views of about ``SLAB`` outputs each, cut at multiples of `unit`."""
        start, count, taps = self.start, self.out.shape[-1], self.kernels.taps
        width = -(-max(SLAB, 4 * taps) // unit) * unit
        height = max(1, SLAB // (min(width, count) + taps))
        for table in self.tables():
            for row in range(0, len(table.out), height):
                band, kernels = slice(row, row + height), table.kernels
                if kernels.count > height:
                    kernels = Kernels(kernels.array[band])
                for at in range(0, count, width):
                    first = max(start + at - taps - 32, 0)  # no block reads further back
                    yield Rows(
                        table.signal[band, first : start + min(at + width, count)],
                        kernels,
                        start + at - first,
                        table.out[band, at : at + width],
                        table.trace and table.trace.at(row, at),
                    )
