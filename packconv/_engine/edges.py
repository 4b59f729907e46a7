"""Extends a signal beyond its ends by a boundary rule, in place of zeros.

The outputs whose windows lie inside the signal are computed from it as it is. Only those near an
end get a copy, of the few samples that they need.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from packconv._engine._cache import cached
from packconv._engine._kernels import Kernels
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Box, Reach, Rows, Volume, rows_within, slabs_of
from packconv._engine.solver import Solver, SolverType, run_solver
from packconv._types import Array, DType

# Copying this few samples costs less than running a solver twice more, for the two ends.
_COPIED_WHOLE = 2**14


class Boundary(NamedTuple):
    """A rule as ``scipy.ndimage`` names it or, where that lacks it, as ``upfirdn`` does."""

    rule: str
    value: Any = 0  # of "constant", as a NumPy scalar

    def interned(self) -> "Boundary":
        """Return the one Boundary with these bits. NaN equals nothing else, so no plan would."""
        return _interned(self.rule, self.value.dtype, self.value.tobytes())


@cached
def _interned(rule: str, dtype: DType, bits: bytes) -> Boundary:
    return Boundary(rule, np.frombuffer(bits, dtype)[0])


def source_of(places: Array, length: int, rule: str) -> Any:
    """Return the index of the sample that each of `places` takes its value from under `rule`."""
    if rule == "wrap":
        return places % length
    if rule in ("reflect", "antisymmetric"):
        return np.minimum(places % (2 * length), (-1 - places) % (2 * length))
    if rule in ("mirror", "antireflect") and length > 1:
        return np.minimum(places % (2 * length - 2), -places % (2 * length - 2))
    return np.where(places < 0, 0, length - 1)


def _beyond(signal: Any, first: int, end: int, boundary: Boundary) -> Any:
    """Return the values at first .. end - 1 on the last axis, all of them beyond one end."""
    rule, length = boundary.rule, signal.shape[-1]
    if rule in ("reflect", "mirror") and -length < first and end < 2 * length:  # in one mirror
        turn = (2 * length if end > 0 else 0) - (rule == "mirror") * (1 if end > 0 else -1)
        return signal[..., turn - end : turn - first][..., ::-1]
    places = np.arange(first, end)
    if rule == "constant":
        shape = (*signal.shape[:-1], len(places))
        return np.full(shape, boundary.value, np.result_type(signal, boundary.value))
    values = signal[..., source_of(places, length, rule)]
    if rule not in ("antisymmetric", "antireflect", "line", "smooth"):
        return values
    wide = np.result_type(signal, np.float64)
    ends = signal[..., [0, min(1, length - 1), max(length - 2, 0), -1]].astype(wide)
    values, head, tail = values.astype(wide), ends[..., :1], ends[..., 3:]
    period, before = max(length - 1, 1), places[0] < 0
    if rule == "antisymmetric":
        return np.where(places // length % 2, -values, values)
    with np.errstate(all="ignore"):  # the ends may not be finite
        if rule == "antireflect":  # each half period is the last one, turned about its end
            turns = (places - (not before)) // period
            pivot = np.where(turns % 2, head if before else tail, 0)
            values = np.where(turns % 2, 2 * pivot - values, values)
            rounds = (turns + before) // 2
            return np.where(rounds, values + 2 * rounds * (tail - head), values)
        slope = ends[..., 1:2] - head if before else tail - ends[..., 2:3]
        slope = (tail - head) / period if rule == "line" else slope
        return values + slope * (places if before else places - length + 1)


def extended(signal: Any, first: int, end: int, boundary: Boundary) -> Any:
    """Return samples first .. end - 1 of the extended last axis, for a NumPy or Dask array."""
    length, parts = signal.shape[-1], []
    if first < 0:
        parts.append(_beyond(signal, first, min(end, 0), boundary))
    if first < length and end > 0:
        parts.append(signal[..., max(first, 0) : end])
    if end > length:
        parts.append(_beyond(signal, max(first, length), end, boundary))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _boxes(
    lengths: tuple[int, ...], reaches: Sequence[Reach], shape: tuple[int, ...]
) -> Iterator[Box]:
    """Yield boxes that cover the outputs: slabs at each end of each axis, then the inside."""
    box = [slice(0, n) for n in shape]
    depths = [reach.taps - 1 for reach in reaches]
    for axis, reach in enumerate(reaches, -len(reaches)):
        inside = reach.inside(lengths[axis], shape[axis])
        if (
            inside.stop <= inside.start
            or math.prod(shape) + math.prod(lengths) <= 2 * _COPIED_WHOLE
        ):
            yield from slabs_of(tuple(box), depths)
            return
        for end in slice(0, inside.start), slice(inside.stop, shape[axis]):
            box[axis] = end
            if end.start < end.stop:
                yield from slabs_of(tuple(box), depths)
        box[axis] = inside
    yield tuple(box)


@cached
def _parts(
    lengths: tuple[int, ...], reaches: tuple[Reach, ...], shape: tuple[int, ...]
) -> list[tuple[Box, list[tuple[int, slice]], tuple[int, ...]]]:
    """Return each box of outputs, the samples it needs on each axis, and its starts in those."""
    parts = []
    for box in _boxes(lengths, reaches, shape):
        needs, starts = [], []
        for axis, reach in enumerate(reaches, -len(reaches)):
            needed = reach.samples(box[axis])
            starts.append(reach.start + box[axis].start * reach.down - needed.start * reach.up)
            needs.append(((needed.stop - needed.start) / lengths[axis], axis, needed))
        parts.append((box, [need[1:] for need in sorted(needs)], tuple(starts)))  # thinnest first
    return parts


def split_at_edges(
    signal: Array, reaches: Sequence[Reach], shape: tuple[int, ...], boundary: Boundary | None
) -> Iterator[tuple[Box, Array, tuple[int, ...]]]:
    """Yield each box of an output of `shape`, its extended samples, and its starts in those.

    `reaches` are those of the last axes. A `boundary` of None is zeros.
    """
    boundary = boundary or Boundary("constant", signal.dtype.type(0))
    for box, needs, starts in _parts(signal.shape, tuple(reaches), shape):
        samples = rows_within(signal, box, len(reaches)) if signal.ndim > 1 else signal
        for axis, needed in needs:
            along = extended(samples.swapaxes(axis, -1), needed.start, needed.stop, boundary)
            samples = along.swapaxes(axis, -1)
        yield box, samples, starts


class EdgeSolver(Solver):
    """Applies a boundary rule: splits the outputs at the edges, and solves each part."""

    def __init__(
        self,
        shape: Shape,
        result: DType,
        options: Options,
        traced: bool,
        solver_type: SolverType,
        boundary: Boundary,
    ) -> None:
        super().__init__(shape, result, options, traced)
        self._solver_type, self._boundary = solver_type, boundary

    def finish(self, rows: Rows, outcome: int) -> None:
        reaches = [Reach(axis.taps, axis.start) for axis in self.shape.extents]
        shape = rows.out.shape
        for box, samples, starts in split_at_edges(rows.signal, reaches, shape, self._boundary):
            part = replace(rows, signal=samples, start=starts[-1], out=rows.out[box])
            if isinstance(part, Volume):
                part.outer_starts = starts[:-1]
            elif rows.kernels.count > 1:
                part.kernels = Kernels(rows_within(rows.kernels.array, box, 1))
            if rows.trace and not self.shape.outer:
                corner = np.ravel_multi_index([side.start for side in box], shape)
                part.trace = rows.trace.at(*divmod(int(corner), shape[-1]))
            run_solver(self._solver_type, self.shape.dtype, self.options, part)
