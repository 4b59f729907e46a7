"""Searches a Dask array. Each task takes one section, and returns only its matches.

A task is run again if its matches depend on peaks far back in the previous section. That can happen
if the threshold is 0 or less, because a long gap is then one wide peak.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from packconv._arguments.arrays import as_array
from packconv._engine.options import Options
from packconv._search.bank import ENDLESS
from packconv._search.matching import Matcher, Progress, Tracks
from packconv._search.query import Query
from packconv._search.reporting import Report
from packconv._search.templates import Samples
from packconv._types import Array

_WAVES = 20  # in which the tasks are run if progress is reported, since a cluster tells of none
_Result = TypeVar("_Result")
# A section is as long as a chunk, but has enough samples to repay a task and few enough to hold.
_MIN_SAMPLES, _MAX_SAMPLES = 2**18, 2**24


def _run_section(values: Array, origins: Array, work: Callable[[Samples], object]) -> Array:
    result = np.empty((1, 1), object)
    result[0, 0] = work(Samples(as_array(values, "signal"), int(origins[0])))
    return result


def section_length(signal: Any, minimum: int) -> int:
    channels = signal.shape[0] if signal.ndim == 2 else 1
    usual = min(max(*signal.chunks[-1], _MIN_SAMPLES // channels), _MAX_SAMPLES // channels)
    return int(max(usual, minimum, 1))


def map_sections(
    work: Callable[[Samples], _Result],
    signal: Any,
    step: int,
    beyond: int,
    origin: int = 0,
    report: Report | None = None,
) -> list[_Result]:
    """Return the work's result for each `step` samples, with the next `beyond`, up to `step`.

    The last section takes the rest, so it has from one step to two.
    """
    import dask.array as da

    rows = signal if signal.ndim == 2 else signal[None]
    count = max(rows.shape[1] // step, 1)
    sizes = (step,) * (count - 1) + (rows.shape[1] - (count - 1) * step,)
    rows = rows.rechunk(((len(rows),), sizes))
    if count > 1:
        rows = da.overlap.overlap(rows, {1: (0, beyond)}, boundary="none", allow_rechunk=False)
    results = da.blockwise(
        partial(_run_section, work=work),
        (0, 1),
        *(rows, (0, 1)),
        *(da.from_array(origin + step * np.arange(count), 1), (1,)),
        adjust_chunks={0: 1, 1: 1},
        align_arrays=False,
        meta=np.empty((0, 0), object),
        dtype=object,
        token="packconv-find",
    )
    found: list[_Result] = []
    wave = max(-(-count // _WAVES), os.cpu_count() or 1) if report else count
    for first in range(0, count, wave):
        found += list(results[:, first : first + wave].compute()[0])
        if report:
            report(len(found) / count)
    return found


def for_a_task(options: Options) -> Options:
    """Return the options with one thread by default, since Dask brings its own."""
    return options._replace(workers=options.workers or 1)


def _with_fixed_thresholds(search: Matcher) -> Matcher:
    """Return the search for an overlap, where both sections must have the same thresholds."""
    return search._replace(top=search.top and ENDLESS)


class _Sections:
    """Searches the sections of a signal. Section k begins at window ``k * step + overlap``."""

    def __init__(
        self, query: Query, signal: Any, fulls: Array | None, step: int, overlap: int
    ) -> None:
        keywords = query.keywords._replace(options=for_a_task(query.keywords.options))
        self._query = Query(query.templates, keywords, True)
        self._fulls = fulls
        self._step, self._overlap = step, overlap
        self._ndim, self._dtype, self._length = signal.ndim, signal.dtype, signal.shape[-1]

    def _searches(self) -> list[Matcher]:
        return self._query.prepared(self._ndim, self._dtype).following_gaps(self._fulls).searches

    def end_of(self, origin: int) -> int:
        is_last = self._length - origin < 2 * self._step
        return int(self._length if is_last else origin + self._step + self._overlap)

    def search(self, samples: Samples) -> list[tuple[Tracks, Progress]]:
        """Return each search's state at the end of the overlap, and its progress from there."""
        sections = []
        for index, search in enumerate(self._searches()):
            tracks = search.begin(samples.origin).tracks
            if samples.origin:
                fresh, end = Progress(tracks), samples.origin + self._overlap
                tracks = (
                    _with_fixed_thresholds(search).advance(fresh, samples, end, self._length).tracks
                )
            sections.append((tracks, self.resume(index, tracks, samples.origin, samples)))
        return sections

    def resume(self, index: int, tracks: Tracks, origin: int, samples: Samples) -> Progress:
        """Search a section from the state `tracks` to its end."""
        search = self._searches()[index]
        end = self.end_of(origin)
        shared = self._overlap if end < self._length else 0
        progress = search.advance(Progress(tracks), samples, end - shared, self._length)
        return search.pruned(
            _with_fixed_thresholds(search).advance(progress, samples, end, self._length)
        )


def find_lazily(
    query: Query, signal: Any, fulls: Array | None, report: Report | None
) -> list[Progress]:
    searches = query.prepared(signal.ndim, signal.dtype).searches
    reach = max(search.bank.reach for search in searches)
    overlap = min(max(search.overlap for search in searches), _MAX_SAMPLES // 16)
    step = section_length(signal, 4 * (overlap + reach))
    sections = _Sections(query, signal, fulls, step, overlap)
    found = [search.begin() for search in searches]
    for number, results in enumerate(
        map_sections(sections.search, signal, step, overlap + reach, report=report)
    ):
        for index, (entry, later) in enumerate(results):
            tracks, origin = found[index].tracks, number * step
            if not entry.agrees_with(tracks):
                part = signal[..., origin : sections.end_of(origin) + reach]
                again = partial(sections.resume, index, tracks, origin)
                (later,) = map_sections(again, part, part.shape[-1], 0, origin)
            found[index] = searches[index].pruned(found[index].then(later))
    return found
