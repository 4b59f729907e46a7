"""What lies beyond the ends of a signal, if not zeros.

The outputs whose windows lie inside the signal are computed from it as it is. Only those near an
end get a copy, of the few samples that they need.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from packconv._blocks._kernels import Kernels
from packconv._filters.base import Filter, FilterKind, run_filter
from packconv._filters.boxes import Box, rows_within, slabs_of
from packconv._filters.rows import Rows
from packconv._filters.volume import Volume
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import Array, DType

# To copy so few samples costs less than to run a filter twice more.
_COPIED_WHOLE = 2**14


class Boundary(NamedTuple):
    """A rule as ``scipy.ndimage`` names it or, where that lacks it, as ``upfirdn`` does."""

    rule: str
    value: Any = 0  # of "constant", as a NumPy scalar


class Reach(NamedTuple):
    """Along one axis, output i sums `taps` samples, up to (start + i * down) // up."""

    taps: int
    start: int
    up: int = 1
    down: int = 1

    def samples(self, outputs: slice) -> slice:
        first, last = (self.start + i * self.down for i in (outputs.start, outputs.stop - 1))
        return slice(first // self.up - self.taps + 1, last // self.up + 1)

    @property
    def phases(self) -> int:
        """After so many outputs, the taps meet the samples in the same way again."""
        return self.up // math.gcd(self.up, self.down)

    def first_with(self, sample: Any) -> Any:
        """The first output that sums this sample or a later one. It may be an array."""
        return -((self.start - sample * self.up) // self.down)

    def inside(self, length: int, outputs: int) -> slice:
        """The outputs that need no sample beyond the ends."""
        first, end = self.first_with(self.taps - 1), self.first_with(length)
        return slice(min(max(first, 0), outputs), min(max(end, 0), outputs))


def _source(places: Array, length: int, rule: str) -> Any:
    """Which sample each place takes its value from."""
    if rule == "wrap":
        return places % length
    if rule in ("reflect", "antisymmetric"):
        return np.minimum(places % (2 * length), (-1 - places) % (2 * length))
    if rule in ("mirror", "antireflect") and length > 1:
        return np.minimum(places % (2 * length - 2), -places % (2 * length - 2))
    return np.where(places < 0, 0, length - 1)


def _beyond(signal: Any, places: Array, boundary: Boundary) -> Any:
    """The values at places on the last axis that are all before it, or all after it."""
    rule, length = boundary.rule, signal.shape[-1]
    if rule == "constant":
        shape = (*signal.shape[:-1], len(places))
        return np.full(shape, boundary.value, np.result_type(signal, boundary.value))
    values = signal[..., _source(places, length, rule)]
    if rule not in ("antisymmetric", "antireflect", "line", "smooth"):
        return values
    wide = np.result_type(signal, np.float64)
    ends = signal[..., [0, min(1, length - 1), max(length - 2, 0), -1]].astype(wide)
    values, first, last = values.astype(wide), ends[..., :1], ends[..., 3:]
    period, before = max(length - 1, 1), places[0] < 0
    if rule == "antisymmetric":
        return np.where(places // length % 2, -values, values)
    with np.errstate(all="ignore"):  # the ends may not be finite
        if rule == "antireflect":  # each half period is the last one, turned about its end
            turns = (places - (not before)) // period
            pivot = np.where(turns % 2, first if before else last, 0)
            values = np.where(turns % 2, 2 * pivot - values, values)
            rounds = (turns + before) // 2
            return np.where(rounds, values + 2 * rounds * (last - first), values)
        slope = ends[..., 1:2] - first if before else last - ends[..., 2:3]
        slope = (last - first) / period if rule == "line" else slope
        return values + slope * (places if before else places - length + 1)


def extended(signal: Any, first: int, end: int, boundary: Boundary) -> Any:
    """Samples first .. end - 1 along the last axis, of a NumPy or a Dask array."""
    length, parts = signal.shape[-1], []
    if first < 0:
        parts.append(_beyond(signal, np.arange(first, min(end, 0)), boundary))
    if first < length and end > 0:
        parts.append(signal[..., max(first, 0) : end])
    if end > length:
        parts.append(_beyond(signal, np.arange(max(first, length), end), boundary))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _boxes(signal: Array, reaches: Sequence[Reach], shape: tuple[int, ...]) -> Iterator[Box]:
    """Cover the outputs: slabs at each end of each axis, and last the inside."""
    box = [slice(0, n) for n in shape]
    depths = [reach.taps - 1 for reach in reaches]
    for axis, reach in enumerate(reaches, -len(reaches)):
        inside = reach.inside(signal.shape[axis], shape[axis])
        if inside.stop <= inside.start or math.prod(shape) + signal.size <= 2 * _COPIED_WHOLE:
            yield from slabs_of(tuple(box), depths)
            return
        for end in slice(0, inside.start), slice(inside.stop, shape[axis]):
            box[axis] = end
            if end.start < end.stop:
                yield from slabs_of(tuple(box), depths)
        box[axis] = inside
    yield tuple(box)


def split_at_edges(
    signal: Array, reaches: Sequence[Reach], shape: tuple[int, ...], boundary: Boundary
) -> Iterator[tuple[Box, Array, list[int]]]:
    """For each part of an output of that shape: all of its samples, and its starts in those.

    `reaches` are those of the last axes.
    """
    for box in _boxes(signal, reaches, shape):
        samples, starts, needs = rows_within(signal, box, len(reaches)), [], []
        for axis, reach in enumerate(reaches, -len(reaches)):
            needed = reach.samples(box[axis])
            starts.append(reach.start + box[axis].start * reach.down - needed.start * reach.up)
            needs.append((needed.stop - needed.start) / signal.shape[axis])
        for _, axis in sorted(zip(needs, range(-len(reaches), 0), strict=True)):  # thinnest first
            needed = reaches[axis].samples(box[axis])
            along = extended(samples.swapaxes(axis, -1), needed.start, needed.stop, boundary)
            samples = along.swapaxes(axis, -1)
        yield box, samples, starts


class EdgeFilter(Filter):
    """Filters of the `kind` compute the parts."""

    def __init__(
        self,
        shape: Shape,
        result: DType,
        options: Options,
        traced: bool,
        kind: FilterKind,
        boundary: Boundary,
    ) -> None:
        super().__init__(shape, result, options, traced)
        self._kind, self._boundary = kind, boundary

    def follow_up(self, rows: Rows, outcome: int) -> None:
        reaches = [Reach(axis.taps, axis.start) for axis in (*self.shape.outer, self.shape.extent)]
        shape = rows.out.shape
        for box, samples, starts in split_at_edges(rows.signal, reaches, shape, self._boundary):
            part = replace(rows, signal=samples, start=starts[-1], out=rows.out[box])
            if isinstance(part, Volume):
                part.outer_starts = tuple(starts[:-1])
            elif rows.kernels.count > 1:
                part.kernels = Kernels(rows_within(rows.kernels.array, box, 1))
            if rows.trace and not self.shape.outer:
                corner = np.ravel_multi_index([side.start for side in box], shape)
                part.trace = rows.trace.at(*divmod(int(corner), shape[-1]))
            run_filter(self._kind, self.shape.dtype, self.options, part)
