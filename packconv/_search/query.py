"""The checked arguments of a search, and the banks that are prepared from them."""

from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import axes_within
from packconv._arguments.keywords import integer, parse_axis, parse_flag, parse_keywords
from packconv._engine.options import Options
from packconv._search import arguments
from packconv._search.arguments import check_values, group_templates, masks_like
from packconv._search.bank import ENDLESS, Bank
from packconv._search.matching import Matcher, Progress
from packconv._search.templates import Group
from packconv._types import Array, DType
from packconv._warn import warn

_FEW = 64  # more templates of two samples than this are surely the frames of a stereo clip


class Keywords(NamedTuple):
    """Every argument of `find` but the signal, the templates and ``progress``."""

    threshold: Array | None
    mad: Array | None
    top: int | None
    distance: Any  # these two are None, an int or, in an image, one for each axis
    separation: Any
    normalize: bool | str
    absolute: bool
    offsets: Array | None
    weights: Array | None
    channels: Array | None
    mask: Array | list[Array] | None
    axis: int | tuple[int, ...]
    exact: bool
    options: Options


def _refuse_in_images(axis: tuple[int, ...], mad: Any, offsets: Any, exact: Any) -> None:
    cures = {
        "mad": (mad is not None, "give a threshold, or top"),
        "offsets": (offsets is not None, "shift the templates' channels, and mask the rest"),
        "exact=False": (not parse_flag(exact, "exact"), "omit it, since the exact search is fast"),
        "more than 6 axes": (len(axis) > 6, "call correlate instead"),
    }
    for name, (is_given, cure) in cures.items():
        if is_given:
            raise ValueError(f"{name} cannot be used in a search over axis={axis}; {cure}")


def check_keywords(
    threshold: Any = None,
    *,
    mad: Any = None,
    top: Any = None,
    distance: Any = None,
    separation: Any = None,
    normalize: Any = True,
    absolute: Any = False,
    offsets: Any = None,
    weights: Any = None,
    channels: Any = None,
    mask: Any = None,
    axis: Any = -1,
    exact: Any = True,
    **options: Any,
) -> Keywords:
    normalize, axis = arguments.parse_normalize(normalize), parse_axis(axis)
    if isinstance(axis, tuple):
        _refuse_in_images(axis, mad, offsets, exact)
    if top is None and threshold is None and mad is None:
        top = 1
    return Keywords(
        None if threshold is None else arguments.parse_threshold(threshold, normalize),
        None if mad is None else arguments.parse_mad(mad),
        None if top is None else min(integer(top, "top", 1), ENDLESS),
        None if distance is None else arguments.parse_distance(distance, "distance", axis),
        None if separation is None else arguments.parse_distance(separation, "separation", axis),
        normalize,
        parse_flag(absolute, "absolute"),
        None if offsets is None else arguments.parse_offsets(offsets),
        None if weights is None else arguments.parse_weights(weights),
        None if channels is None else arguments.parse_channels(channels),
        None if mask is None else arguments.parse_mask(mask),
        axis,
        parse_flag(exact, "exact"),
        parse_keywords("find", options),
    )


class Prepared(NamedTuple):
    """A search for each length of template, with the numbers of its templates."""

    searches: list[Matcher]
    numbers: list[Array]
    dtype: DType  # of the scores

    def following_gaps(self, fulls: Array | None) -> "Prepared":
        """Return the searches with a threshold for each template that falls in gaps, if given."""
        if fulls is None:
            return self
        pairs = zip(self.searches, self.numbers, strict=True)
        return self._replace(
            searches=[one.following_gaps(fulls[numbers]) for one, numbers in pairs]
        )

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
        self._checked: dict[int, list[Group]] = {}
        self._prepared: dict[tuple[int, DType], Prepared] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Query, (self.templates, self.keywords, self._reused)

    def checked(self, ndim: int) -> list[Group]:
        """Return the groups for a signal with so many axes, or raise what is wrong with them."""
        if ndim in self._checked:
            return self._checked[ndim]
        keywords = self.keywords
        stacks = group_templates(self.templates, ndim, keywords.axis)
        count, rows = sum(len(stack.numbers) for stack in stacks), stacks[0].taps.shape[1]
        by_row = []
        for name, usual in ("offsets", 0), ("weights", 1.0), ("channels", np.arange(rows)):
            given = getattr(keywords, name)
            values = np.asarray(usual) if given is None else given
            by_row.append(arguments.for_each_row(values, name, count, rows))
        for name in "threshold", "mad":
            if (given := getattr(keywords, name)) is not None:
                arguments.for_each_template(given, count, name)
        groups = [Group(n, taps, *(array[n] for array in by_row), None) for n, taps in stacks]  # type: ignore[call-arg]
        if keywords.mask is not None:
            masks = group_templates(masks_like(keywords.mask, self.templates), ndim, keywords.axis)
            groups = [
                group._replace(mask=mask, weights=group.weights * mask.any(-1))
                for group, (_, mask) in zip(groups, masks, strict=True)
            ]
        for group in groups:
            check_values(
                group, keywords.normalize, "channel" if keywords.channels is None else "row"
            )
        self._checked[ndim] = groups
        return groups

    def count(self, ndim: int) -> int:
        return sum(len(group.numbers) for group in self.checked(ndim))

    def likely_ndim(self) -> int:
        """Return how many axes a signal may have. Raise if the templates can suit no signal."""
        ragged = isinstance(self.templates, list)
        ndim = self.templates[0].ndim if isinstance(self.templates, list) else self.templates.ndim
        readings = [1, 2] if ndim == 2 and not ragged else [1 if ndim < 2 else 2]
        if axes := len(self.image_axes):
            readings = [n for n in (axes, axes + 1) if ndim - 2 + ragged < n <= ndim] or [axes]
        errors = []
        for reading in readings:
            try:
                self.checked(reading)
            except ValueError as error:
                errors.append(error)
            else:
                return reading
        raise errors[0]

    def check_channels(self, signal: Any, name: str, ndim: int = 0) -> None:
        """Check the layout before the values, of which a wrong axis makes nonsense."""
        ndim, present = ndim or signal.ndim, len(signal) if signal.ndim > 1 else 1
        axis, is_paired = self.keywords.axis, self.keywords.channels is not None
        first = (self._checked.get(ndim) or group_templates(self.templates, ndim, axis))[0]
        count, rows, taps = first.taps.shape
        if present != rows and not is_paired:
            raise ValueError(
                f"{name} has {present} channels, but the templates have {rows}, in a search along "
                f"axis={axis}; pass axis=0 for (frames, channels), axis=(0, 1) for an image, "
                "or channels to pair them"
            )
        if ndim == 1 and taps == 2 and count > _FEW and self.keywords.normalize:
            warn(
                f"templates is read as {count} templates of 2 samples, which match almost "
                "anywhere; if it is a stereo clip, mix it to mono, as the signal is"
            )
        groups = self.checked(ndim)
        for group in groups if is_paired else ():
            for template, row in np.argwhere(group.channels >= present)[:1]:
                raise ValueError(
                    f"channels: row {row} of template {group.numbers[template]} is for channel "
                    f"{group.channels[template, row]}, but {name} has only {present}; "
                    f"they count from 0, and time lies along axis={axis}"
                )

    def whole_signal(self, value: Any) -> Any:
        """Return a signal with time last, after checking that each template has a window in it."""
        signal = arguments.parse_signal(value, "signal", self.keywords.axis)
        self.check_channels(signal, "signal")
        length = signal.shape[-1]
        for numbers, taps, offsets, *_ in self.checked(signal.ndim):
            needed = taps.shape[-1] + offsets.max(1)
            if needed.max() > length:
                counted = " with its offsets" if offsets[needed.argmax()].any() else ""
                raise ValueError(
                    f"templates: template {numbers[needed.argmax()]} spans {needed.max()} samples"
                    f"{counted}, but signal has only {length}; give the longer one as signal"
                )
        return signal

    @property
    def image_axes(self) -> tuple[int, ...]:
        """The axes that are searched, if they were named by a tuple."""
        return axis if isinstance(axis := self.keywords.axis, tuple) else ()

    def taps_of(self, number: int, ndim: int) -> tuple[int, ...]:
        """Return a template's lengths along the axes of an image."""
        shape = (
            self.templates[number] if isinstance(self.templates, list) else self.templates
        ).shape
        return tuple(shape[axis] for axis in axes_within(self.image_axes, ndim))

    def whole_image(self, value: Any) -> tuple[Any, int]:
        """Return what `parse_image` does, after checking that each template has a window in it."""
        signal, ndim = arguments.parse_image(value, self.image_axes)
        self.check_channels(signal, "signal", ndim)
        for group in self.checked(ndim):
            if np.greater(taps := self.taps_of(group.numbers[0], ndim), signal.shape[1:]).any():
                raise ValueError(
                    f"templates: template {group.numbers[0]} spans {taps} along axis="
                    f"{self.image_axes}, but signal has only {signal.shape[1:]}; crop it"
                )
        return signal, ndim

    def is_complex(self, signal: DType) -> bool:
        templates = self.templates if isinstance(self.templates, list) else [self.templates]
        return any(dtype.kind == "c" for dtype in (signal, *(each.dtype for each in templates)))

    def prepared(self, ndim: int, signal: DType, length: int = ENDLESS) -> Prepared:
        """Return the searches for a signal of that many axes, type and length."""
        checked, keywords = self.checked(ndim), self.keywords
        dtype = np.dtype(complex if self.is_complex(signal) else float)
        if (kept := self._prepared.get((ndim, dtype))) is not None:
            return kept
        searches = []
        least = np.array(-np.inf) if keywords.threshold is None else keywords.threshold
        for group in checked:
            thresholds = np.broadcast_to(least, self.count(ndim))[group.numbers]
            rows = group.prepared(dtype, keywords.normalize, keywords.absolute)
            bank = Bank(rows, keywords.options, ENDLESS if self._reused else length, keywords.exact)
            distance = keywords.distance or group.taps.shape[-1]
            searches.append(Matcher(bank, thresholds, distance, keywords.top))
        prepared = Prepared(searches, [part.numbers for part in checked], dtype)
        return self._prepared.setdefault((ndim, dtype), prepared)
