"""Has the original sum chosen windows, in few calls and with little wasted work."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._filters.boxes import SLAB
from packconv._filters.edges import Reach
from packconv._patch.ties.direct import DirectSums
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
