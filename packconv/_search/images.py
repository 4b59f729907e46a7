"""``find`` over several axes. _image_peaks.pyx has the method.

Under `top`, the threshold rises as candidates are listed, to a height that a few times so many of
them reach. If those then give too few matches, the search is run again for more.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from packconv._coefficients.tiles import BANK_BYTES, Planes, readable, tile
from packconv._search._image_peaks import CandidateTiles, MatchPicker, Neighbourhoods
from packconv._search.query import Query
from packconv._search.reporting import Report, part_of
from packconv._search.templates import Group
from packconv._types import Array

_BAND = 2**22  # samples between two reports of progress
_CANDIDATES_FOR_A_MATCH, _MAX_KEPT = 64, 2**15

#: A match's template, index, score and fractions; and its height.
_Match = tuple[tuple[int, Array, complex, list[float]], float]


class _Bank:
    """Searches for templates that have the same shape, mask, weights and channels."""

    def __init__(self, query: Query, signal: Array, group: Group, taps: tuple[int, ...]) -> None:
        self._keywords, self._numbers, is_complex = (
            query.keywords,
            group.numbers,
            signal.dtype.kind == "c",
        )
        values = group.taps if group.mask is None else np.where(group.mask, group.taps, np.nan)
        weights = group.weights[0] / group.weights[0].max()
        rows, normalize = np.flatnonzero(weights), self._keywords.normalize
        templates = readable(values[:, rows].reshape(1, len(values), -1, *taps), is_complex)
        channels, shares = group.channels[0, rows].tolist(), weights[rows] / weights.sum()
        is_masked = group.mask is not None
        self._planes = Planes(signal[None], templates, channels, shares, normalize, is_masked)
        self._absolute, self._taps = self._keywords.absolute or is_complex, taps
        self._tiling = tile(signal.shape[1:], taps, 4 if normalize else 8, True, is_masked)
        self._counts = np.subtract(signal.shape[1:], taps) + 1  # of windows
        moves = itertools.product((-1, 1, 0), repeat=len(taps))
        self._moves = np.array(
            sorted(moves, key=lambda x: (np.count_nonzero(x), [not i for i in x]))[1:]
        )

    def _edges(self) -> tuple[Array, Array]:
        """Return a tile's `edges` and `neighbours`, as CandidateTiles takes them."""
        tiling, moves = self._tiling, self._moves
        edges = np.zeros(tiling.sides, np.intp)
        for axis, (side, taps) in enumerate(zip(tiling.sides, tiling.taps, strict=True)):
            edges.swapaxes(0, axis)[0] |= 1 << 2 * axis
            edges.swapaxes(0, axis)[side - taps] |= 2 << 2 * axis
        crossed = ((moves < 0) + 2 * (moves > 0)) @ 4 ** np.arange(edges.ndim)
        return edges.ravel(), np.stack([moves @ tiling.steps, crossed], 1)

    def _candidates(
        self, planes: Planes, thresholds: Array, kept: int, report: Report | None
    ) -> list[Array]:
        """Return each template's candidates in order. `thresholds` rise if some are `kept`."""
        table, parts = self._tiling.table, []
        bands = np.array_split(
            table, min(len(table) * self._tiling.length // _BAND + 1, len(table))
        )
        for done, band in enumerate(bands, 1):
            found = CandidateTiles(planes, self._tiling._replace(table=band), 0).list_candidates(
                thresholds, kept, self._absolute, self._counts, *self._edges(),
                self._keywords.options.workers,
            )  # fmt: skip
            parts.append(found[found["high"] >= thresholds[found["template"]]] if kept else found)
            if report:
                report(done / len(bands))
        found = np.concatenate(parts)
        keys, stride = found["template"] * self._counts.prod() + found["place"], self._counts.prod()
        order = np.argsort(keys)
        return np.split(
            found[order], np.searchsorted(keys[order], stride * np.arange(1, len(thresholds)))
        )

    def _search(
        self, chosen: Array, least: Array, kept: int, report: Report | None
    ) -> Iterator[_Match]:
        planes = self._planes._replace(templates=self._planes.templates[:, chosen])
        thresholds, top, again = least[chosen], self._keywords.top, []
        lists = self._candidates(planes, thresholds, kept if kept <= _MAX_KEPT else 0, report)
        picker = MatchPicker(planes, self._tiling, self._absolute, self._counts, self._moves)
        distances = np.full(len(self._taps), self._keywords.distance or self._taps, np.intp)
        for own, (template, found) in enumerate(zip(chosen, lists, strict=True)):
            indices = np.stack(np.unravel_index(found["place"], self._counts), 1)
            points, highs = Neighbourhoods(indices, distances), found["high"].copy()
            matches = picker.pick(own, points, highs, thresholds[own], top)
            if len(matches) != top and thresholds[own] > least[template]:
                again.append(template)
                continue
            for point, height, score, fractions in matches:
                value = score if planes.parts == 2 else score.real
                yield (self._numbers[template], indices[point], value, fractions), height
        if again:
            yield from self._search(np.array(again), least, 16 * kept, None)

    def matches(self, least: Array, report: Report | None) -> Iterator[_Match]:
        top, count = self._keywords.top or 0, len(least)
        step = BANK_BYTES // (len(self._planes.factors) * self._tiling.narrow.stored_bytes) + 1
        for first in range(0, count, step):
            chosen, kept = (
                np.arange(first, min(first + step, count)),
                1 if top == 1 else _CANDIDATES_FOR_A_MATCH * top,
            )
            yield from self._search(
                chosen, least, kept, part_of(report, first / count, len(chosen) / count)
            )


def _alike(group: Group) -> Iterator[Group]:
    """Yield the templates of a group that can share the statistics of its windows."""
    by_key: dict[tuple[bytes, ...], list[int]] = {}
    shared = [x for x in (group.weights, group.channels, group.mask) if x is not None]
    for number in range(len(group.numbers)):
        by_key.setdefault(tuple(x[number].tobytes() for x in shared), []).append(number)
    for numbers in by_key.values():
        yield Group._make(None if x is None else x[numbers] for x in group)


def _separated(found: Array, heights: Array, separation: Any) -> Array:
    places = np.lexsort((found["template"], *found["index"].T[::-1]))
    distances = np.full(found["index"].shape[1], separation, np.intp)
    points = Neighbourhoods(found["index"][places], distances)
    taken = list(filter(points.take, np.argsort(-heights[places], kind="stable").tolist()))
    return found[places[taken]]


def as_result(query: Query, records: list[Any], is_complex: bool = False) -> Array:
    each = (len(query.image_axes),)
    score = "score", complex if is_complex else float
    return np.array(
        records, [("template", np.intp), ("index", np.intp, each), score, ("fraction", float, each)]
    )


def find_in_image(query: Query, value: Any, report: Report | None) -> Array:
    """Return the matches, as `find` does."""
    signal, ndim = query.whole_image(value)
    keywords, count, is_complex = query.keywords, query.count(ndim), query.is_complex(signal.dtype)
    least = np.broadcast_to(-np.inf if keywords.threshold is None else keywords.threshold, count)
    signal, matches, done = readable(signal, is_complex), list[_Match](), 0.0
    for group in itertools.chain.from_iterable(map(_alike, query.checked(ndim))):
        bank = _Bank(query, signal, group, query.taps_of(group.numbers[0], ndim))
        share = len(group.numbers) / count
        matches += bank.matches(least[group.numbers], part_of(report, done, share))
        done += share
    found = as_result(query, [record for record, _ in matches], is_complex)
    if keywords.separation is not None:
        found = _separated(found, np.array([height for _, height in matches]), keywords.separation)
    return found[np.lexsort((*found["index"].T[::-1], found["template"]))]
