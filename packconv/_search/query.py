"""The checked arguments of a search, and the banks that are prepared from them."""

from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.keywords import integer, parse_flag, parse_keywords
from packconv._engine.options import Options
from packconv._search import arguments
from packconv._search.arguments import Group, check_values, group_templates
from packconv._search.bank import ENDLESS, Bank, make_templates
from packconv._search.matching import Matcher, Progress
from packconv._types import Array, DType


class Keywords(NamedTuple):
    """Every argument of `find` but the signal and the templates."""

    threshold: Array | None
    top: int | None
    distance: int | None
    normalize: bool | str
    absolute: bool
    offsets: Array | None
    weights: Array | None
    axis: int
    exact: bool
    options: Options


def check_keywords(
    threshold: Any,
    top: Any,
    distance: Any,
    normalize: Any,
    absolute: Any,
    offsets: Any,
    weights: Any,
    axis: Any,
    exact: Any = True,
    **options: Any,
) -> Keywords:
    normalize = arguments.parse_normalize(normalize)
    if top is None and threshold is None:
        top = 1
    return Keywords(
        None if threshold is None else arguments.parse_threshold(threshold, normalize),
        None if top is None else min(integer(top, "top", 1), ENDLESS),
        None if distance is None else arguments.parse_distance(distance),
        normalize,
        parse_flag(absolute, "absolute"),
        None if offsets is None else arguments.parse_offsets(offsets),
        None if weights is None else arguments.parse_weights(weights),
        integer(axis, "axis"),
        parse_flag(exact, "exact"),
        parse_keywords("find", options),
    )


class _Checked(NamedTuple):
    """A group, with its own part of each keyword that goes by template."""

    group: Group
    thresholds: Array
    offsets: Array
    weights: Array


class Prepared(NamedTuple):
    """A search for each length of template, with the numbers of its templates."""

    searches: list[Matcher]
    numbers: list[Array]
    dtype: DType  # of the scores

    def result(self, progress: list[Progress]) -> Array:
        """Return the matches as users get them."""
        fields = {"template": np.intp, "index": np.intp, "score": self.dtype, "fraction": float}
        parts = [np.empty(0, list(fields.items()))]
        for search, numbers, own in zip(self.searches, self.numbers, progress, strict=True):
            if own.matches:
                counts, records = search.matches(own)
                part = np.empty(len(records), parts[0].dtype)
                part["template"], part["index"] = np.repeat(numbers, counts), records["index"]
                scores = records["score"]
                part["score"] = scores if self.dtype.kind == "c" else scores.real
                part["fraction"] = records["fraction"]
                parts.append(part)
        if len(parts) <= 2:
            return parts[-1]
        found: Array = np.concatenate(parts)
        return found[np.argsort(found["template"], kind="stable")]


class Query:
    """Templates and keywords. A signal's axes decide what a 2-D array of templates means."""

    def __init__(self, templates: Array | list[Array], keywords: Keywords, reused: bool) -> None:
        """If the query is `reused`, its banks are planned for signals of any length."""
        self.templates, self.keywords, self._reused = templates, keywords, reused
        self._checked: dict[int, list[_Checked]] = {}
        self._prepared: dict[tuple[int, DType], Prepared] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Query, (self.templates, self.keywords, self._reused)

    def checked(self, ndim: int) -> list[_Checked]:
        """Return the groups for a signal with so many axes, or raise what is wrong with them."""
        if ndim in self._checked:
            return self._checked[ndim]
        keywords = self.keywords
        groups = group_templates(self.templates, ndim, keywords.axis)
        count, channels = sum(len(group.numbers) for group in groups), groups[0].taps.shape[1]
        minimum = np.array(-np.inf) if keywords.threshold is None else keywords.threshold
        thresholds = arguments.for_each_template(minimum, count)
        offsets, weights = np.zeros((count, channels), np.intp), np.ones((count, channels))
        if keywords.offsets is not None:
            offsets = arguments.for_each_row(keywords.offsets, "offsets", count, channels)
        if keywords.weights is not None:
            weights = arguments.for_each_row(keywords.weights, "weights", count, channels)
        checked = [
            _Checked(group, *(array[group.numbers] for array in (thresholds, offsets, weights)))
            for group in groups
        ]
        for part in checked:
            check_values(part.group, part.weights, keywords.normalize)
        self._checked[ndim] = checked
        return checked

    def likely_ndim(self) -> int:
        """Return how many axes a signal may have. Raise if the templates can suit no signal."""
        ragged = isinstance(self.templates, list)
        ndim = self.templates[0].ndim if isinstance(self.templates, list) else self.templates.ndim
        readings = [1, 2] if ndim == 2 and not ragged else [1 if ndim < 2 else 2]
        errors = []
        for reading in readings:
            try:
                self.checked(reading)
            except ValueError as error:
                errors.append(error)
            else:
                return reading
        raise errors[0]

    def check_channels(self, signal: Any, name: str) -> None:
        channels = self.checked(signal.ndim)[0].group.taps.shape[1]
        if signal.ndim == 2 and len(signal) != channels:
            raise ValueError(
                f"{name} has {len(signal)} channels, but the templates have {channels}; "
                f"time must lie along axis={self.keywords.axis} in both"
            )

    def whole_signal(self, value: Any) -> Any:
        """Return a signal with time last, after checking that each template has a window in it."""
        signal = arguments.parse_signal(value, "signal", self.keywords.axis)
        self.check_channels(signal, "signal")
        length = signal.shape[-1]
        for (numbers, taps), _, offsets, _ in self.checked(signal.ndim):
            needed = taps.shape[-1] + offsets.max(1)
            if needed.max() > length:
                counted = " with its offsets" if offsets[needed.argmax()].any() else ""
                raise ValueError(
                    f"templates: template {numbers[needed.argmax()]} spans {needed.max()} samples"
                    f"{counted}, but signal has only {length}; give the longer one as signal"
                )
        return signal

    def prepared(self, ndim: int, signal: DType, length: int = ENDLESS) -> Prepared:
        """Return the searches for a signal of that many axes, type and length."""
        checked, keywords = self.checked(ndim), self.keywords
        kinds = {signal.kind, *(part.group.taps.dtype.kind for part in checked)}
        dtype = np.dtype(complex if "c" in kinds else float)
        if (kept := self._prepared.get((ndim, dtype))) is not None:
            return kept
        searches = []
        for (_, taps), thresholds, offsets, weights in checked:
            rows = make_templates(
                taps, dtype, weights, offsets, keywords.normalize, keywords.absolute
            )
            bank = Bank(rows, keywords.options, ENDLESS if self._reused else length, keywords.exact)
            distance = keywords.distance or taps.shape[-1]
            searches.append(Matcher(bank, thresholds, distance, keywords.top))
        prepared = Prepared(searches, [part.group.numbers for part in checked], dtype)
        return self._prepared.setdefault((ndim, dtype), prepared)
