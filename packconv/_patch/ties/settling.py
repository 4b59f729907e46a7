"""Gives the original's own bits to the outputs whose rounding a program could notice.

Programs count peaks, test for zero and take the greatest value, and on a plateau the last digit
decides all three. So three kinds of output come from the original. One is that of a flat window,
which is summed once for each value. In a single signal, the next is that of a window that leaves a
plateau, since like steps must give like slopes, and a second filter may follow. The last lies
within rounding of a neighbour, of zero, or of the greatest or least output.

In N-D, an output comes from the original if its window holds part of a run of one value, and it
lies within rounding of a neighbour or of zero. ordered.py does better for ``scipy.ndimage``. A 1-D
moving average of repeated values, such as counts, is settled even if it has no plateau.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._engine.edges import split_at_edges
from packconv._engine.rows import SLAB, Box, Reach, slabs_of
from packconv._patch.ties._flat import fill_spans, find_flat_stretches, find_ties
from packconv._patch.ties.direct import SHORT_RUN, DirectSums
from packconv._types import Array

# The overhead of one call of an original, as the number of products that it sums in that time.
_CALL = 2**14
# The cost of gathering one sample, in the same unit.
_GATHERED = 32


class Part(NamedTuple):
    """A slab of the outputs, with all of their samples."""

    sums: DirectSums
    out: Array
    #: For each line of `out` and each sample along it, the samples that a window has across it.
    columns: Array
    reach: Reach  # along the lines, in those arrays

    @property
    def middle_line(self) -> int:
        """The index of a window's middle line, counted through all axes but the last."""
        return self.sums.kernel[..., 0].size // 2

    def sum_windows(self, samples: Array, start: int) -> Array:
        assert self.sums.sum_windows is not None
        return self.sums.sum_windows(samples, start)

    def middle_samples(self) -> Array:
        """Return the samples of the windows' middle line, for each line of `out`."""
        middle = np.unravel_index(self.middle_line, (1, *self.columns.shape[self.out.ndim :]))
        return self.columns[(slice(None),) * self.out.ndim + middle[1:]]

    def places(self, lines: Array, along: Array) -> tuple[Array, ...]:
        """Return an index into `out` or `columns`, from line numbers and places along them."""
        return (*np.unravel_index(lines, self.out.shape[:-1]), along)


def part_of(sums: DirectSums, samples: Array, start: int, out: Array) -> Part:
    across = sums.kernel.shape[:-1]
    columns = sliding_window_view(samples, across, tuple(range(-1 - len(across), -1)))
    return Part(sums, out, columns, sums.reaches[-1]._replace(start=start))


def widest_gap(sums: DirectSums) -> int:
    """Return how many outputs between two spans cost less to sum than to leave out."""
    taps, _, up, down = sums.reaches[-1]
    wasted = -(-taps * up // down)
    return wasted if sums.sum_flat_windows else min(wasted, _CALL // sums.kernel.size)


def _ranges(firsts: Array, counts: Array) -> Array:
    """Return the ranges of `counts` integers from `firsts` on, concatenated."""
    ends = np.cumsum(counts)
    ranges: Array = np.arange(ends[-1]) + np.repeat(firsts - (ends - counts), counts)
    return ranges


def _resum_singly(part: Part, spans: Array) -> None:
    sum_windows, out, (taps, start, up, down) = part.sum_windows, part.out, part.reach
    lines: Any = zip(*(axis.tolist() for axis in part.places(spans[:, 0], spans)[:-1]), strict=True)
    columns = np.moveaxis(part.columns, out.ndim - 1, -1)
    for line, (lo, hi) in zip(lines, spans[:, 1:].tolist(), strict=True):
        first, end = (start + lo * down) // up - taps + 1, (start + (hi - 1) * down) // up + 1
        sums = sum_windows(columns[line][..., first:end], start + lo * down - first * up)
        out[line][lo:hi] = sums[: hi - lo]


def _resum_together(part: Part, spans: Array) -> None:
    """Redo the spans in one call of the original, on their samples joined end to end.

    The windows that lie across a joint are wasted. Each span moves by whole frames, in which the
    outputs go once through their phases.
    """
    (lines, lo, hi), (_, start, up, down) = spans.T, part.reach
    phases = part.reach.phases
    period, length = phases * down // up, part.columns.shape[part.out.ndim - 1]
    first = lo // phases
    frames = (start + (hi - 1) * down) // up // period + 1 - first
    samples = _ranges(first * period, frames * period).clip(max=length - 1)
    joined = part.columns[part.places(np.repeat(lines, frames * period), samples)]
    sums = part.sum_windows(np.moveaxis(joined, 0, -1), start)
    moves = (np.cumsum(frames) - frames - first) * phases
    outputs = part.places(np.repeat(lines, hi - lo), _ranges(lo, hi - lo))
    part.out[outputs] = sums[_ranges(lo + moves, hi - lo)]


def resum(part: Part, spans: Array) -> None:
    """Replace the outputs in those spans by the original's."""
    (taps, _, up, down), lines = part.reach, part.sums.kernel[..., 0].size
    gathered = ((spans[:, 2] - spans[:, 1] + part.reach.phases) * down // up + taps) * lines
    wasted = taps * up // down * taps * lines
    alone = wasted + _GATHERED * gathered > _CALL
    _resum_singly(part, spans[alone])
    batches = np.cumsum(gathered[~alone]) // SLAB
    for batch in np.split(spans[~alone], np.flatnonzero(np.diff(batches)) + 1):
        if batch.size:
            _resum_together(part, batch)


def _offsets(shape: Sequence[int], strides: Sequence[int]) -> Array:
    """Return the offset in bytes of each item of an array with that shape and those strides."""
    offsets = np.zeros(1, np.intp)
    for length, stride in zip(shape, strides, strict=True):
        offsets = np.add.outer(offsets, np.arange(length, dtype=np.intp) * stride).ravel()
    return offsets


def _parts(sums: DirectSums, out: Array) -> Iterator[tuple[Box, Part]]:
    """Yield (box, part) for slabs that together cover the outputs."""
    reaches, last = sums.reaches, sums.reaches[-1]
    depths = [reach.taps * reach.up // reach.down for reach in reaches]
    for box, samples, starts in split_at_edges(sums.signal, reaches, out.shape, sums.boundary):
        whole = tuple(slice(0, n) for n in out[box].shape)
        moved = [reach._replace(start=start) for reach, start in zip(reaches, starts, strict=True)]
        for slab in slabs_of(whole, depths, SLAB * last.up // max(last.up, last.down)):
            needed = list(slab)
            for axis, reach in enumerate(moved, -len(moved)):
                needed[axis] = reach.samples(slab[axis])
            start = starts[-1] + slab[-1].start * last.down - needed[-1].start * last.up
            sides = zip(box, slab, strict=True)
            slab = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in sides)
            yield slab, part_of(sums, samples[tuple(needed)], start, out[slab])


def _lines_of(array: Array) -> Array:
    return _offsets(array.shape[:-1], array.strides[:-1])


def _fill_flat_windows(part: Part, spans: Array, values: Array, at: int) -> None:
    """Fill spans of flat windows with the original's output for each one's value.

    `values` has the repeated sample of each span. The part's lines begin at output `at` of the
    whole result.
    """
    sums, out = part.sums, part.out
    distinct, firsts, rows = np.unique(values, return_index=True, return_inverse=True)
    if sums.sum_flat_windows is None:
        lines, places, _ = spans[firsts].T
        resum(part, np.stack([lines, places, places + 1], 1))
        table = out[part.places(lines, places)][:, None]
    else:
        table = sums.sum_flat_windows(distinct)
    phase = (sums.reaches[-1].start // part.reach.down + at) % part.reach.phases
    fill_spans(out, _lines_of(out), spans, np.ascontiguousarray(table, out.dtype), rows, phase)


def _lines_beside(sums: DirectSums, out: Array, box: Box) -> Array:
    """Return for each line of a box the offsets of its neighbours on the other convolved axes."""
    axes = [axis for axis in range(-len(sums.reaches), -1) if sums.reaches[axis].taps > 1]
    places = np.indices(out[box].shape[:-1]).reshape(out.ndim - 1, -1)
    beside = np.zeros((places.shape[1], 2 * len(axes)), np.intp)
    for i, axis in enumerate(axes):
        place = box[axis].start + places[axis + 1]
        beside[place > 0, 2 * i] = -out.strides[axis]
        beside[place < out.shape[axis] - 1, 2 * i + 1] = out.strides[axis]
    return beside


def _outputs_over(part: Part, spans: Array, delays: tuple[int, int]) -> Array:
    """Return the spans of outputs whose last samples lie in `spans`, ends shifted by `delays`."""
    outputs = spans.copy()
    places = part.reach.first_with(spans[:, 1:] + delays)
    outputs[:, 1:] = np.minimum(np.maximum(places, 0), part.out.shape[-1])
    return outputs


def _settle_flat_windows(part: Part, minimum: int, at: int) -> tuple[Array, Array]:
    """Fill the outputs of flat windows with the original's.

    Return the spans of the runs of `minimum` samples or more, and those of the filled outputs.
    """
    columns, ndim, taps = part.columns, part.out.ndim, part.reach.taps
    across = _offsets(columns.shape[ndim:], columns.strides[ndim:])
    across = np.delete(across - across[part.middle_line], part.middle_line)
    samples = part.middle_samples()
    runs, stretches = find_flat_stretches(samples, _lines_of(samples), across, minimum, taps)
    spans = _outputs_over(part, stretches, (taps - 1, 0))
    stretches, spans = (each[spans[:, 1] < spans[:, 2]] for each in (stretches, spans))
    if spans.size:
        _fill_flat_windows(part, spans, samples[part.places(*stretches.T[:2])], at)
    return runs, spans


def _settle_slopes(part: Part, runs: Array) -> Array:
    """Redo the windows that cross an end of a run. Return the spans of all that touch a run.

    A part's ends may cut a run short, so they count as runs too.
    """
    taps, length = part.reach.taps, part.columns.shape[part.out.ndim - 1]
    firsts = np.r_[0, runs[:, 1], length - taps + 1]
    ends = np.r_[taps - 1, runs[:, 2], length]
    edges = np.unique(np.r_[firsts, ends])
    resum(part, _united(_outputs_over(part, np.c_[0 * edges, edges, edges], (0, taps - 1))))
    return _united(_outputs_over(part, np.c_[0 * firsts, firsts, ends], (0, taps - 1)))


def _united(spans: Array) -> Array:
    """Return one line's sorted spans, joined where they meet and without the empty ones."""
    spans = spans[spans[:, 1] < spans[:, 2]]
    begins = np.r_[True, spans[1:, 1] > spans[:-1, 2]][: len(spans)]
    return np.column_stack([spans[begins, :2], spans[np.roll(begins, -1), 2]])


def _settle_part(
    part: Part, box: Box, out: Array, minimum: int, extremes: tuple[float, float]
) -> None:
    sums, reach = part.sums, part.reach
    runs, settled = _settle_flat_windows(part, minimum, box[-1].start)
    if sums.has_several_rows and not runs.size:
        return
    if part.out[..., 0].size == sums.kernel[..., 0].size == 1:
        settled = _settle_slopes(part, runs)
    samples = np.require(part.middle_samples()[..., (reach.taps - 1) // 2 :], out.dtype, "A")
    lines = np.column_stack(
        [_lines_of(part.out), _lines_of(samples), _lines_beside(sums, out, box)]
    )
    if sums.has_several_rows:
        searched = _outputs_over(part, runs, (0, reach.taps - 1))
    else:
        searched = np.zeros((len(lines), 3), np.intp)
        searched[:, 0], searched[:, 2] = np.arange(len(lines)), part.out.shape[-1]
    for component in (np.real, np.imag) if out.dtype.kind == "c" else (np.real,):
        ties = find_ties(
            component(part.out),
            component(samples),
            lines,
            searched,
            settled,
            whole=(-box[-1].start, out.shape[-1] - box[-1].start),
            lag=reach.phases,
            gap=widest_gap(sums),
            pace=reach.down / reach.up,
            gain=abs(sums.kernel).sum(dtype=float) / reach.up,
            tolerance=sums.tolerance,
            extremes=extremes,
        )
        if ties.size:
            resum(part, ties)


def settle_ties(sums: DirectSums, out: Array) -> None:
    """Give the original's bits to the outputs that may tie in `out`, packconv's result.

    Several rows are searched only near their runs, and not for their extremes. Their direct sums
    have given equal windows equal bits, and a choice that is not local would undo that.
    """
    sums, out = sums._replace(signal=sums.signal[None]), out[None]  # so that there are lines
    minimum, extremes = sums.reaches[-1].taps, (-math.inf, math.inf)
    with np.errstate(all="ignore"):
        if sums.has_several_rows:
            minimum = min(sums.summarize_kernel().shortest_runs[-1], SHORT_RUN)
        elif out.dtype.kind == "f":
            extremes = np.fmin.reduce(out, None), np.fmax.reduce(out, None)
        for box, part in _parts(sums, out):
            _settle_part(part, box, out, minimum, extremes)
