"""How far a search has come. These values hold only arrays, and are never changed."""

from typing import NamedTuple

import numpy as np

from packconv._blocks._engine import MatchSink
from packconv._types import Array

# The struct of _blocks/find/track.pxd. An exact peak's `height` and `high` are equal.
PEAK = np.dtype(
    [
        ("index", np.intp),
        ("height", float),
        ("high", float),
        ("score", complex),
        ("fraction", float),
    ]
)
_FIRST_CREDITS = 2, 4, 0


class Peaks(NamedTuple):
    """Peaks in the order of their templates, and then of their indices."""

    counts: Array  # for each template
    records: Array  # of type `PEAK`

    @property
    def templates(self) -> Array:
        return np.repeat(np.arange(len(self.counts)), self.counts)


def joined(parts: "tuple[Peaks, ...]") -> Peaks:
    """Return the peaks of successive parts of a signal as one."""
    filled = [part for part in parts if len(part.records)]
    if len(filled) < 2:
        return (filled or parts)[0]
    order = np.argsort(np.concatenate([part.templates for part in filled]), kind="stable")
    records = np.concatenate([part.records for part in filled])
    return Peaks(np.sum([part.counts for part in filled], 0), records[order])


def best_of(peaks: Peaks, top: int) -> Peaks:
    """Return each template's best so many. Of equals, the first is the better."""
    if peaks.counts.max() <= top:
        return peaks
    order = np.lexsort((-peaks.records["height"], peaks.templates))
    ranks = np.arange(len(order)) - np.repeat(np.cumsum(peaks.counts) - peaks.counts, peaks.counts)
    return Peaks(np.minimum(peaks.counts, top), peaks.records[np.sort(order[ranks < top])])


class Tracks(NamedTuple):
    """All that the windows before `position` can mean for later matches."""

    position: int
    credits: Array  # for each template and screen
    waiting: Peaks
    plateaus: Peaks

    @staticmethod
    def fresh(position: int, templates: int) -> "Tracks":
        none = Peaks(np.zeros(templates, np.intp), np.empty(0, PEAK))
        return Tracks(position, np.full((templates, 3), _FIRST_CREDITS, np.intp), none, none)

    def load_into(self, sink: MatchSink, leg: int) -> None:
        """Have a leg go on from here, and forget its matches."""
        # Arrays that came from another process may be unaligned.
        waiting, plateaus = (
            (p.counts.copy(), p.records.copy()) for p in (self.waiting, self.plateaus)
        )
        sink.load(leg, self.credits.copy(), waiting, plateaus)

    def agrees_with(self, other: "Tracks") -> bool:
        """Return whether the same windows must lead both to the same matches."""
        return self.position == other.position and all(
            np.array_equal(ours.counts, theirs.counts)
            and np.array_equal(ours.records["index"], theirs.records["index"])
            for ours, theirs in [(self.waiting, other.waiting), (self.plateaus, other.plateaus)]
        )


class Progress(NamedTuple):
    tracks: Tracks
    matches: tuple[Peaks, ...] = ()  # of successive parts of the signal
    #: The windows of templates that a packing, float32, float64 and exact sums alone have finished.
    windows: tuple[int, ...] = (0, 0, 0, 0)

    @staticmethod
    def of(sink: MatchSink, leg: int, position: int) -> "Progress":
        """Return what a leg has come to, without its count of windows."""
        credits, waiting, plateaus, matches = sink.unload(leg, PEAK)
        tracks = Tracks(position, credits, Peaks(*waiting), Peaks(*plateaus))
        return Progress(tracks, (Peaks(*matches),) if len(matches[1]) else ())

    def then(self, later: "Progress") -> "Progress":
        windows = tuple(a + b for a, b in zip(self.windows, later.windows, strict=True))
        return Progress(later.tracks, self.matches + later.matches, windows)
