"""The arrays of one convolution, as rows or as a volume, and ways to take them a part at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from packconv._engine._kernels import Kernels
from packconv._engine.plan import Shape
from packconv._engine.strips import Extent
from packconv._types import Array, DType

if TYPE_CHECKING:
    from packconv._engine.trace import Trace

Box: TypeAlias = tuple[slice, ...]

#: Samples that are converted or examined at a time, so that no temporary grows with the signal.
SLAB = 2**19


def slabs_of(box: Box, reach: Sequence[int], maximum: int = SLAB) -> Iterator[Box]:
    """Yield slabs of about `maximum` points that cover `box`, in order.

    A slab's size counts `reach` more points along each of the last axes.
    """
    reach = [0] * (len(box) - len(reach)) + list(reach)
    sizes = [side.stop - side.start for side in box]
    for axis in range(len(box)):
        others = math.prod(sizes[i] + reach[i] for i in range(len(box)) if i != axis)
        sizes[axis] = min(sizes[axis], max(maximum // others - reach[axis], 4 * reach[axis], 1))
    cuts = (
        [slice(at, min(at + size, side.stop)) for at in range(side.start, side.stop, size)]
        for side, size in zip(box, sizes, strict=True)
    )
    return itertools.product(*cuts)


def rows_within(array: Array, box: Box, convolved: int) -> Array:
    """Return the part of `array` that broadcasts to `box`, whole on its last `convolved` axes."""
    sides = zip(array.shape[:-convolved], box[len(box) - array.ndim :], strict=False)
    return array[tuple(side if length > 1 else slice(None) for length, side in sides)]


def along(array: Array, axis: int, start: int, stop: int | None, step: int = 1) -> Array:
    """Return the array sliced along `axis`, which must be negative."""
    return array[(slice(None),) * (array.ndim + axis) + (slice(start, stop, step),)]


def intersection(first: Box, second: Box) -> Box:
    """Return the part that two boxes share. It may be empty, and never begins before either."""
    sides = (
        (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )
    return tuple(slice(start, max(start, stop)) for start, stop in sides)


def relative_to(box: Box, outer: Box) -> Box:
    """Return the index of a box in an array that holds `outer`."""
    sides = zip(box, outer, strict=True)
    return tuple(slice(side.start - at.start, side.stop - at.start) for side, at in sides)


def bounds_of(mask: Array, box: Box) -> Box | None:
    """Return the bounding box of the Trues in `mask`, which covers `box`, or None if none."""
    sides = []
    for axis, side in enumerate(box):
        line: Any = (
            mask.any(tuple(i for i in range(mask.ndim) if i != axis)) if mask.ndim > 1 else mask
        )
        if not line.any():
            return None
        sides.append(slice(side.start + int(line.argmax()), side.stop - int(line[::-1].argmax())))
    return tuple(sides)


class Reach(NamedTuple):
    """Along one axis, output i sums `taps` samples, up to (start + i * down) // up."""

    taps: int
    start: int
    up: int = 1
    down: int = 1

    def samples(self, outputs: slice) -> slice:
        first, last = (self.start + i * self.down for i in (outputs.start, outputs.stop - 1))
        return slice(first // self.up - self.taps + 1, last // self.up + 1)

    def cropped(self, outputs: slice) -> tuple[slice, int]:
        """Return the samples from 0 on that some outputs need, and their `start` in those."""
        needed = self.samples(outputs)
        first = max(needed.start, 0)
        return slice(first, needed.stop), self.start + outputs.start * self.down - first * self.up

    @property
    def phases(self) -> int:
        """The period, in outputs, after which the taps line up with the samples again."""
        return self.up // math.gcd(self.up, self.down)

    def first_with(self, sample: Any) -> Any:
        """Return the first output that sums `sample` or a later one. `sample` may be an array."""
        return -((self.start - sample * self.up) // self.down)

    def inside(self, length: int, outputs: int) -> slice:
        """Return the range of outputs that need no sample beyond the ends."""
        first, end = self.first_with(self.taps - 1), self.first_with(length)
        return slice(min(max(first, 0), outputs), min(max(end, 0), outputs))


def uses_of(kernels: int, rows: int, kept: bool) -> int:
    """Return about how often a prepared kernel will be used: 16 if many times, else 1.

    With only two values, similar calls share a cached solver.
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
    """A solver's arrays. Each row of `out` gets its full convolution from output `start` on.

    The arrays are of any type and layout. Their last axis is time, and the others broadcast to
    those of `out`.
    """

    signal: Array
    kernels: Kernels
    start: int
    out: Array
    trace: "Trace | None" = None

    def shape(self, dtype: DType) -> Shape:
        kernels, count = self.kernels, self.out.shape[-1]
        uses = uses_of(kernels.count, self.out.size // max(count, 1), kernels.reused)
        return Shape(self.signal.shape[-1], kernels.taps, self.start, count, dtype, uses)

    def trimmed(self) -> "Rows":
        """Return these rows without unneeded samples, so that similar ranges share a solver."""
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
        count, taps = self.out.shape[-1], self.kernels.taps
        reach = Reach(taps + 33, self.start)  # no block reads further back
        width = -(-max(SLAB, 4 * taps) // unit) * unit
        height = max(1, SLAB // (min(width, count) + taps))
        for table in self.tables():
            for row in range(0, len(table.out), height):
                band, kernels = slice(row, row + height), table.kernels
                if kernels.count > height:
                    kernels = Kernels(kernels.array[band])
                for at in range(0, count, width):
                    outputs = slice(at, min(at + width, count))
                    needed, start = reach.cropped(outputs)
                    signal, out = table.signal[band, needed], table.out[band, outputs]
                    yield Rows(signal, kernels, start, out, table.trace and table.trace.at(row, at))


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
        shape = self.kernels.array.shape
        for box in slabs_of(tuple(slice(0, n) for n in self.out.shape), [n - 1 for n in shape]):
            reaches = map(Reach, shape, self.starts)
            needed, starts = zip(*map(Reach.cropped, reaches, box), strict=True)
            signal, out = self.signal[needed], self.out[box]
            yield Volume(signal, self.kernels, starts[-1], out, self.trace, starts[:-1])
