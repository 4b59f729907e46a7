"""Finds the matches of a bank, a stretch of the signal at a time.

Whether a peak is a match depends on those before it, so the windows of one template are taken in
order. For threads and Dask the signal is cut into *sections*, which overlap. Each starts from
an empty state. By the end of the overlap it nearly always has the same state as the section before
it, and its matches from there on are then the true ones. If the states differ, the section is
searched again from the true one.
"""

from typing import NamedTuple

import numpy as np

from packconv._search._scan import MatchSink
from packconv._search.bank import Bank
from packconv._search.reporting import Report
from packconv._search.templates import Samples
from packconv._types import Array

# The struct `Peak` in peaks.pxd. An exact peak's `height` and `high` are equal.
PEAK = np.dtype(
    [
        ("index", np.intp),
        ("height", float),
        ("high", float),
        ("score", complex),
        ("fraction", float),
    ]
)
_FIRST_SUCCESS_COUNTS = 2, 4, 0, 0, 2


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
    """The state of a search at window `position`: all that it needs to go on from there."""

    position: int
    success_counts: Array  # for each template and screen
    waiting: Peaks  # which a later peak may yet suppress
    plateaus: Peaks

    @staticmethod
    def fresh(position: int, templates: int) -> "Tracks":
        none = Peaks(np.zeros(templates, np.intp), np.empty(0, PEAK))
        return Tracks(position, np.full((templates, 5), _FIRST_SUCCESS_COUNTS, np.intp), none, none)

    def load_into(self, sink: MatchSink, section: int) -> None:
        """Set one of the sink's sections to this state, with no matches."""
        # Arrays that came from another process may be unaligned.
        waiting, plateaus = (
            (p.counts.copy(), p.records.copy()) for p in (self.waiting, self.plateaus)
        )
        sink.load(section, self.success_counts.copy(), waiting, plateaus)

    @property
    def horizon(self) -> int:
        """The least index that a later match can have."""
        held = (peaks.records["index"] for peaks in (self.waiting, self.plateaus))
        return int(min(indices.min(initial=self.position) for indices in held))

    def agrees_with(self, other: "Tracks") -> bool:
        """Return whether the two states are equal, so that they find the same later matches."""
        return self.position == other.position and all(
            np.array_equal(ours.counts, theirs.counts)
            and np.array_equal(ours.records["index"], theirs.records["index"])
            for ours, theirs in [(self.waiting, other.waiting), (self.plateaus, other.plateaus)]
        )


class Progress(NamedTuple):
    """The state of a search, and the matches that it has found so far."""

    tracks: Tracks
    matches: tuple[Peaks, ...] = ()  # of successive parts of the signal
    #: The windows of templates that each stage has finished; see scores.pxd.
    windows: tuple[int, ...] = (0, 0, 0, 0, 0)

    @staticmethod
    def of(sink: MatchSink, section: int, position: int) -> "Progress":
        """Return the state and the matches that the sink holds for one section."""
        success_counts, waiting, plateaus, matches = sink.unload(section, PEAK)
        tracks = Tracks(position, success_counts, Peaks(*waiting), Peaks(*plateaus))
        return Progress(tracks, (Peaks(*matches),) if len(matches[1]) else ())

    def then(self, later: "Progress") -> "Progress":
        windows = tuple(a + b for a, b in zip(self.windows, later.windows, strict=True))
        return Progress(later.tracks, self.matches + later.matches, windows)


_DISTANCES_OF_OVERLAP = 16
_SUMMED_TILES = 16
_FEW_MATCHES = 256


class Matcher(NamedTuple):
    """Searches for one bank of templates, with the rules for what counts as a match."""

    bank: Bank
    thresholds: Array  # for each template
    distance: int
    top: int | None
    #: For each template, a threshold that falls where some of its rows are in gaps.
    fulls: Array | None = None

    def following_gaps(self, fulls: Array) -> "Matcher":
        """Return the search with such thresholds too. One that is NaN allows no match."""
        weights = self.bank.templates.weights
        least = np.where(weights > 0, weights, np.inf).min(1) / np.linalg.norm(weights, axis=1)
        fulls = np.where(np.isnan(fulls), np.inf, fulls)
        # A match has a row that is not in a gap, and so a score other than 0.
        thresholds = np.maximum(self.thresholds, np.maximum(fulls * least, np.finfo(float).tiny))
        return self._replace(thresholds=thresholds, fulls=fulls)

    @property
    def overlap(self) -> int:
        """How many windows two sections should share."""
        return _DISTANCES_OF_OVERLAP * (self.distance + 16)

    def begin(self, position: int = 0) -> Progress:
        return Progress(Tracks.fresh(position, self.bank.count))

    def advance(
        self,
        progress: Progress,
        samples: Samples,
        end: int,
        length: int,
        report: Report | None = None,
    ) -> Progress:
        """Search the windows before `end`, in a signal of that `length`.

        `samples` must hold them, and the window on each side of them if the signal has one.
        """
        ends = self.bank.templates.ends(length)
        end = min(end, int(ends.max()))
        maximum = self.bank.stretch(samples) * self.bank.threads(end - progress.tracks.position)
        if self.bank.summed:  # its tiles must not depend on the threads
            maximum = _SUMMED_TILES * self.bank.summed.plan.tile
        while (first := progress.tracks.position) < end:
            thresholds, count = self.thresholds, maximum
            if self.top is not None:  # the threshold rises quickly at first
                thresholds, done = self._raised(progress), sum(progress.windows) // self.bank.count
                count = min(maximum, 7 * done + 4 * self.top * self.distance + 64)
            last = min(first + count, end)
            later = self._stretch(progress.tracks, samples, last, thresholds, ends)
            progress = self.pruned(progress.then(later))
            if report:
                report(last / end)
        return progress

    def pruned(self, progress: Progress) -> Progress:
        """Return the progress with its later matches joined, and cut to the `top`.

        A long part waits until those after it are nearly as long, so no match is copied often.
        """
        if self.top is None or not progress.matches:
            return progress
        *earlier, last = progress.matches
        last = best_of(last, self.top)
        while earlier and (
            len(earlier[-1].records) <= max(2 * len(last.records), _FEW_MATCHES)
            or earlier[-1].counts.max() > self.top
        ):
            last = best_of(joined((earlier.pop(), last)), self.top)
        return progress._replace(matches=(*earlier, last))

    def matches(self, progress: Progress) -> Peaks:
        """Return the matches so far, of which there must be some."""
        peaks = joined(progress.matches)
        return peaks if self.top is None else best_of(peaks, self.top)

    def _raised(self, progress: Progress) -> Array:
        """Return the thresholds that a match must reach to displace one of the `top`."""
        thresholds = self.thresholds.copy()
        for peaks in progress.matches:
            if not (peaks.counts == self.top).any():
                continue
            found = peaks.counts > 0
            starts = (np.cumsum(peaks.counts) - peaks.counts)[found]
            minimum = np.minimum.reduceat(peaks.records["height"], starts)
            raised = np.where(peaks.counts[found] == self.top, minimum, -np.inf)
            thresholds[found] = np.maximum(thresholds[found], raised)
        return thresholds

    def _sink(self, sections: int, thresholds: Array, ends: Array) -> MatchSink:
        is_dense = self.top is None and 8 * self.distance < self.bank.templates.rows.shape[-1]
        fulls = thresholds if self.fulls is None else self.fulls
        return MatchSink(sections, thresholds, fulls, ends, self.distance, is_dense)

    def _stretch(
        self, tracks: Tracks, samples: Samples, end: int, thresholds: Array, ends: Array
    ) -> Progress:
        """Search up to `end`. If there are few templates, each thread takes a section."""
        bank, first, overlap = self.bank, tracks.position, self.overlap
        sections = 1 if bank.summed else bank.threads(end - first)
        step = (min(end, samples.end - bank.reach) - first - overlap) // sections
        progress = Progress(tracks)
        if (
            sections > 1
            and not bank.has_batches_for(sections)
            and step >= max(2 * overlap, bank.plan.tile)
        ):
            sink = self._sink(sections, thresholds, ends)
            for section in range(sections):
                (self.begin().tracks if section else tracks).load_into(sink, section)
            bank.run(sink, samples, first, overlap, sections, step)
            entries = [
                Progress.of(sink, k, first + k * step + overlap).tracks for k in range(sections)
            ]
            for section in range(1, sections):
                entries[section].load_into(sink, section)
            bank.run(sink, samples, first + overlap, step, sections, step)
            progress = Progress(entries[0], (), tuple(sink.windows))
            for section, entry in enumerate(entries):
                last = entry.position + step
                if entry.agrees_with(progress.tracks):
                    later = Progress.of(sink, section, last)
                else:
                    later = self._section(progress.tracks, samples, last, thresholds, ends)
                progress = progress.then(later)
        if progress.tracks.position < end:
            progress = progress.then(self._section(progress.tracks, samples, end, thresholds, ends))
        return progress

    def _section(
        self, tracks: Tracks, samples: Samples, end: int, thresholds: Array, ends: Array
    ) -> Progress:
        sink = self._sink(1, thresholds, ends)
        tracks.load_into(sink, 0)
        self.bank.search(sink, samples, tracks.position, end, self.fulls is not None)
        return Progress.of(sink, 0, end)._replace(windows=tuple(sink.windows))
