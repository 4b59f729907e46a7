"""``find`` over several axes.

The image is taken a slab at a time. Its peaks are listed, and the matches are then picked from the
best down. Under `top`, only a template's best few peaks are listed, and more if too many of those
lie near each other.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from packconv._coefficients.tiles import BANK_BYTES, Planes, Tiling, readable, tile
from packconv._engine.rows import Box, relative_to, slabs_of
from packconv._search._image_peaks import PeakTiles, WindowScores, suppress
from packconv._search.query import Query
from packconv._search.reporting import Report, part_of
from packconv._search.templates import Group
from packconv._types import Array

_SLAB = 2**22  # samples
_PEAKS_FOR_A_MATCH, _MAX_KEPT = 16, 2**14


class _Peaks(NamedTuple):
    templates: Array
    indices: Array
    heights: Array

    def select(self, chosen: Array) -> "_Peaks":
        return _Peaks(*(field[chosen] for field in self))

    def taken(self, distance: Any, top: int | None) -> Array:
        """Return the numbers of the matches. Of equals, the first in the image is the better."""
        places = np.lexsort((self.templates, *self.indices.T[::-1]))
        order = np.argsort(-self.heights[places], kind="stable")
        distances = np.full(self.indices.shape[1], distance, np.intp)
        taken: Array = places[np.sort(suppress(self.indices[places], order, distances, top or 0))]
        return taken


def _joined(parts: list[_Peaks]) -> _Peaks:
    return _Peaks(*map(np.concatenate, zip(*parts, strict=True)))


def _edges(tiling: Tiling) -> tuple[Array, Array]:
    """Return a tile's `edges` and `neighbours`, as PeakTiles takes them."""
    edges, ndim = np.zeros(tiling.sides, np.intp), len(tiling.sides)
    for axis, (side, taps) in enumerate(zip(tiling.sides, tiling.taps, strict=True)):
        edges.swapaxes(0, axis)[0] |= 1 << 2 * axis
        edges.swapaxes(0, axis)[side - taps] |= 2 << 2 * axis
    moves = np.array(sorted(itertools.product((0, 1, -1), repeat=ndim), key=np.count_nonzero)[1:])
    crossed = ((moves < 0) + 2 * (moves > 0)) @ 4 ** np.arange(ndim)
    return edges.ravel(), np.stack([moves @ tiling.steps, crossed], 1)


class _Bank:
    """Templates that have the same shape, mask, weights and channels."""

    def __init__(self, query: Query, signal: Any, group: Group, taps: tuple[int, ...]) -> None:
        self._keywords, self._signal, self._taps = query.keywords, signal, taps
        self._is_complex = query.is_complex(signal.dtype)
        self.absolute = self._keywords.absolute or self._is_complex
        values = group.taps if group.mask is None else np.where(group.mask, group.taps, np.nan)
        weights = group.weights[0] / group.weights[0].max()
        self._rows = np.flatnonzero(weights)
        values = values[:, self._rows].reshape(len(values), -1, *taps)
        self._templates, self._group = readable(values, self._is_complex), group
        self._weights = weights[self._rows] / weights.sum()
        self._shape = tuple(np.subtract(signal.shape[1:], taps) + 1)  # of the windows

    def _slabs(self) -> Iterator[tuple[Box, Box]]:
        """Yield boxes of windows, each with the box that has their neighbours too."""
        whole, size = tuple(slice(0, n) for n in self._shape), _SLAB // len(self._signal) + 1
        for own in slabs_of(whole, [n + 1 for n in self._taps], size):
            pairs = zip(own, self._shape, strict=True)
            yield own, tuple(slice(max(s.start - 1, 0), min(s.stop + 1, n)) for s, n in pairs)

    def _read(self, box: Box, templates: Array) -> Iterator[tuple[int, Planes, Tiling]]:
        """Yield the samples of some windows, with a few of the `templates` from some number on."""
        pairs = zip(box, self._taps, strict=True)
        samples = self._signal[(..., *(slice(s.start, s.stop + n - 1) for s, n in pairs))]
        samples, group = readable(np.asarray(samples), self._is_complex), self._group
        normalize, channels = self._keywords.normalize, group.channels[0, self._rows].tolist()
        tiling = tile(samples.shape[1:], self._taps, 4 if normalize else 8, True)
        step = BANK_BYTES // (len(channels) * tiling.narrow.stored_bytes) + 1
        for first in range(0, len(templates), step):
            some, is_masked = (
                self._templates[None, templates[first:][:step]],
                group.mask is not None,
            )
            planes = Planes(samples[None], some, channels, self._weights, normalize, is_masked)
            yield first, planes, tiling

    def _peaks(
        self, templates: Array, thresholds: Array, kept: int, report: Report | None
    ) -> _Peaks:
        """Return all peaks that reach the `thresholds`, which rise to each `kept`th best one."""
        parts, slabs = [], list(self._slabs())
        for done, (own, box) in enumerate(slabs, 1):
            for first, planes, whole in self._read(box, templates):
                tiling = whole.owning(relative_to(own, box))
                found = PeakTiles(planes, tiling, 0).list_peaks(
                    thresholds[templates[first:]], kept, self.absolute, *_edges(tiling),
                    self._keywords.options.workers,
                )  # fmt: skip
                indices = np.transpose(np.unravel_index(found["window"], tiling.sides))
                indices = indices + tiling.table[found["tile"], 0] + [side.start for side in box]
                parts.append(_Peaks(templates[first + found["template"]], indices, found["height"]))
            if kept:
                peaks = _joined(parts)
                for template, numbers in _by_template(peaks):
                    if len(numbers) >= kept:
                        thresholds[template] = np.partition(peaks.heights[numbers], -kept)[-kept]
                parts = [peaks.select(peaks.heights >= thresholds[peaks.templates])]
            if report:
                report(done / len(slabs))
        return _joined(parts)

    def matches(self, least: Array, report: Report | None) -> _Peaks:
        top, distance = self._keywords.top, self._keywords.distance or self._taps
        kept = 1 if top == 1 else _PEAKS_FOR_A_MATCH * (top or 0)
        templates, parts = list(range(len(least))), []
        while templates:
            thresholds, kept = least.copy(), kept * (kept <= _MAX_KEPT)
            peaks = self._peaks(np.array(templates), thresholds, kept, report)
            templates, kept, report = [], 8 * kept, None
            parts.append(peaks.select(np.arange(0)))
            for template, numbers in _by_template(peaks):
                taken = numbers[peaks.select(numbers).taken(distance, top)]
                if len(taken) == top or thresholds[template] == least[template]:
                    parts.append(peaks.select(taken))
                else:
                    templates.append(template)
        return _joined(parts)

    def scores_around(self, matches: _Peaks) -> Array:
        """Return each match's score, and those of the windows before and after it on each axis.

        They are NaN beyond the image.
        """
        ndim = len(self._taps)
        moves = np.vstack([np.zeros(ndim), -np.eye(ndim), np.eye(ndim)]).astype(np.intp)
        indices = matches.indices[:, None] + moves
        scores = np.full(indices.shape[:2], np.nan, complex)
        for own, box in self._slabs():
            is_wanted = _is_in(own, matches.indices)[:, None] & _is_in(box, indices)
            templates, numbers = np.unique(matches.templates, return_inverse=True)
            for first, planes, tiling in self._read(box, templates) if is_wanted.any() else ():
                is_here = (first <= numbers) & (numbers < first + planes.templates.shape[1])
                match, move = np.nonzero(is_wanted & is_here[:, None])
                within = indices[match, move] - [side.start for side in box]
                wanted = np.column_stack([numbers[match] - first, within])
                if len(wanted):
                    windows = WindowScores(planes, tiling, 0)
                    scores[match, move] = windows.scores(wanted, self._keywords.options.workers)
        return scores


def _is_in(box: Box, indices: Array) -> Array:
    firsts, ends = zip(*((side.start, side.stop) for side in box), strict=True)
    return np.logical_and.reduce((firsts <= indices) & (indices < ends), -1)  # type: ignore[no-any-return]


def _by_template(peaks: _Peaks) -> Iterator[tuple[int, Array]]:
    order = np.argsort(peaks.templates, kind="stable")
    templates, firsts = np.unique(peaks.templates[order], return_index=True)
    return zip(templates.tolist(), np.split(order, firsts)[1:], strict=True)


def _alike(group: Group) -> Iterator[Group]:
    """Yield the templates of a group that can share the statistics of its windows."""
    by_key: dict[tuple[bytes, ...], list[int]] = {}
    shared = [x for x in (group.weights, group.channels, group.mask) if x is not None]
    for number in range(len(group.numbers)):
        by_key.setdefault(tuple(x[number].tobytes() for x in shared), []).append(number)
    for numbers in by_key.values():
        yield Group._make(None if x is None else x[numbers] for x in group)


def _fractions(heights: Array) -> Array:
    """Return the vertex of a parabola along each axis, from what `scores_around` gives."""
    with np.errstate(all="ignore"):
        rise, fall = np.split(heights[:, :1] - heights[:, 1:], 2, 1)
        return np.nan_to_num((rise - fall) / (rise + fall) / 2, posinf=0, neginf=0).clip(-0.5, 0.5)


def no_matches(query: Query, is_complex: bool = False, count: int = 0) -> Array:
    ndim = len(query.image_axes)
    score = "score", complex if is_complex else float
    return np.empty(
        count,
        [("template", np.intp), ("index", np.intp, (ndim,)), score, ("fraction", float, (ndim,))],
    )


def find_in_image(query: Query, value: Any, report: Report | None) -> Array:
    """Return the matches, as `find` does."""
    signal, ndim = query.whole_image(value)
    keywords, count, is_complex = query.keywords, query.count(ndim), query.is_complex(signal.dtype)
    least = np.broadcast_to(-np.inf if keywords.threshold is None else keywords.threshold, count)
    parts, done = [], 0.0
    for group in itertools.chain.from_iterable(map(_alike, query.checked(ndim))):
        bank = _Bank(query, signal, group, query.taps_of(group.numbers[0], ndim))
        share = len(group.numbers) / count
        matches = bank.matches(least[group.numbers], part_of(report, done, share))
        scores, found = (
            bank.scores_around(matches),
            no_matches(query, is_complex, len(matches.heights)),
        )
        found["template"], found["index"] = group.numbers[matches.templates], matches.indices
        found["score"] = scores[:, 0] if is_complex else scores[:, 0].real
        found["fraction"] = _fractions(abs(scores) if bank.absolute else scores.real)
        parts.append((found, matches.heights))
        done += share
    found, heights = map(np.concatenate, zip(*parts, strict=True))
    if keywords.separation is not None:
        found = found[
            _Peaks(found["template"], found["index"], heights).taken(keywords.separation, None)
        ]
    return found[np.lexsort((*found["index"].T[::-1], found["template"]))]
