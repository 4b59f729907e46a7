"""Searches a signal that arrives in chunks."""

from typing import Any, NamedTuple

import numpy as np

from packconv._search.bank import ENDLESS
from packconv._search.matching import PEAK, Peaks, Progress, Tracks, joined
from packconv._search.query import Prepared
from packconv._search.separation import separated
from packconv._search.templates import Samples
from packconv._types import Array

_MAX_JOINED = 2**16  # samples of a chunk that are copied, beyond those that the seam needs
_STORED_FIELDS = "index", "height", "score", "fraction"


class SearchStream(NamedTuple):
    """Where a stream stands. It is replaced and never changed, so an error loses nothing."""

    ndim: int  # of its chunks
    tail: Samples  # from the window before the next one on, in the type of the scores
    progress: list[Progress]  # of each search
    held: Array | None = None  # matches that another template's may yet displace

    @staticmethod
    def begin(prepared: Prepared, ndim: int, channels: int) -> "SearchStream":
        tail = np.empty((channels, 0), prepared.dtype)
        return SearchStream(ndim, Samples(tail), [search.begin() for search in prepared.searches])

    def process(self, prepared: Prepared, chunk: Array) -> tuple["SearchStream", Array]:
        """Return the stream after a chunk of (channels, samples), and the matches now settled."""
        reach = max(search.bank.reach for search in prepared.searches)
        seam = chunk if chunk.shape[1] <= 2 * reach + _MAX_JOINED else chunk[:, : reach + 1]
        values = np.concatenate([self.tail.values, seam], 1, dtype=prepared.dtype)
        parts = [Samples(values, self.tail.origin)]
        if seam is not chunk:
            parts.append(Samples(chunk, self.tail.end))
        progress = self.progress
        for samples in parts:  # the last window waits for the one after it
            progress = [
                search.advance(own, samples, samples.end - search.bank.reach, ENDLESS)
                for search, own in zip(prepared.searches, progress, strict=True)
            ]
        values = parts[-1].values[:, -reach - 1 :].astype(prepared.dtype)
        tail = Samples(values, parts[-1].end - values.shape[1])
        if prepared.searches[0].top is not None:  # any match may yet be displaced
            return self._replace(tail=tail, progress=progress), prepared.result(
                _unmatched(progress)
            )
        return self._replace(tail=tail, progress=_unmatched(progress)), prepared.result(progress)

    def flush(self, prepared: Prepared) -> Array:
        """Return the matches that are left, now that the stream has ended."""
        end = self.tail.end
        searches = zip(prepared.searches, self.progress, strict=True)
        return prepared.result(
            [search.advance(own, self.tail, end, end) for search, own in searches]
        )

    def separate(
        self, found: Array, separation: int, absolute: bool, has_ended: bool
    ) -> tuple["SearchStream", Array]:
        """Return the stream with some of the matches held back, and those that are taken."""
        found = found if self.held is None else np.concatenate([self.held, found])
        horizon = np.inf if has_ended else min(own.tracks.horizon for own in self.progress)
        taken, held = separated(found, separation, absolute, horizon)
        return self._replace(held=held), taken

    def as_plain_values(self) -> dict[str, Any]:
        searches = [
            {
                "position": tracks.position,
                "plateaus": _plain(tracks.plateaus),
                "waiting": _plain(tracks.waiting),
                "matches": _plain(joined(matches)) if matches else None,
            }
            for tracks, matches, _ in self.progress
        ]
        held = {} if self.held is None else {"held": self.held}
        return {"ndim": self.ndim, **self.tail._asdict(), "searches": searches, **held}

    @staticmethod
    def from_plain_values(stored: dict[str, Any]) -> "SearchStream":
        progress = []
        for search in stored["searches"]:
            waiting, plateaus = _peaks(search["waiting"]), _peaks(search["plateaus"])
            tracks = Tracks.fresh(search["position"], len(waiting.counts))
            matches = () if search["matches"] is None else (_peaks(search["matches"]),)
            progress.append(Progress(tracks._replace(waiting=waiting, plateaus=plateaus), matches))
        return SearchStream(
            stored["ndim"],
            Samples(stored["values"], stored["origin"]),
            progress,
            stored.get("held"),
        )


def _plain(peaks: Peaks) -> dict[str, Array]:
    return {"counts": peaks.counts, **{name: peaks.records[name].copy() for name in _STORED_FIELDS}}


def _peaks(stored: dict[str, Array]) -> Peaks:
    records = np.empty(len(stored["index"]), PEAK)
    for name in _STORED_FIELDS:
        records[name] = stored[name]
    records["high"] = records["height"]
    return Peaks(np.array(stored["counts"], np.intp), records)


def _unmatched(progress: list[Progress]) -> list[Progress]:
    return [own._replace(matches=()) for own in progress]
