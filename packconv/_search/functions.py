"""``find``, ``score_mad`` and ``Finder``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from packconv._arguments.arrays import is_dask, to_numpy
from packconv._arguments.keywords import keywords_of
from packconv._search.arguments import parse_signal, parse_templates
from packconv._search.deviation import median_deviations
from packconv._search.images import as_result, find_in_image
from packconv._search.lazy import find_lazily
from packconv._search.matching import Progress
from packconv._search.query import Prepared, Query, check_keywords
from packconv._search.reporting import Report, parse_progress, part_of, reporting
from packconv._search.separation import separated
from packconv._search.stream import SearchStream
from packconv._search.templates import Samples
from packconv._types import Array, Packing, Score
from packconv._warn import warn

_SAMPLING = 0.25  # the share of the progress that finding the deviations counts for


def _deviations(query: Query, signal: Any, divides: bool, report: Report | None = None) -> Array:
    prepared = query.prepared(signal.ndim, signal.dtype, signal.shape[-1])
    deviations, done = np.empty(query.count(signal.ndim)), 0.0
    for search, numbers in zip(prepared.searches, prepared.numbers, strict=True):
        share, options = len(numbers) / len(deviations), query.keywords.options
        part, done = part_of(report, done, share), done + share
        deviations[numbers] = median_deviations(
            search.bank.templates, signal, options, divides, part
        )
    return deviations


def search_whole(
    query: Query, value: Any, report: Report | None = None
) -> tuple[Prepared, list[Progress]]:
    signal, fulls = query.whole_signal(value), None
    length = signal.shape[-1]
    if query.keywords.mad is not None:
        fulls = query.keywords.mad * _deviations(query, signal, True, part_of(report, 0, _SAMPLING))
        report = part_of(report, _SAMPLING, 1 - _SAMPLING)
        if dead := np.flatnonzero(np.isnan(fulls)).tolist():
            warn(
                f"template {', '.join(map(str, dead))}: every channel is in a gap throughout the "
                "signal, so there is no deviation, and there are no matches"
            )
    prepared = query.prepared(signal.ndim, signal.dtype, length).following_gaps(fulls)
    if is_dask(signal):
        return prepared, find_lazily(query, signal, fulls, report)
    samples, share = Samples(np.atleast_2d(signal)), 1 / len(prepared.searches)
    return prepared, [
        search.advance(search.begin(), samples, length, length, part_of(report, i * share, share))
        for i, search in enumerate(prepared.searches)
    ]


def _matches(query: Query, signal: Any, progress: bool | Report) -> Array:
    with reporting(progress) as report:
        if query.image_axes:
            return find_in_image(query, signal, report)
        prepared, reached = search_whole(query, signal, report)
        found, keywords = prepared.result(reached), query.keywords
        if keywords.separation is not None:
            found, _ = separated(found, keywords.separation, keywords.absolute)
    return found


_PICKLE_VERSION = 2


def find(
    signal: ArrayLike,
    templates: ArrayLike | Sequence[ArrayLike],
    threshold: ArrayLike | None = None,
    *,
    mad: ArrayLike | None = None,
    top: int | None = None,
    distance: float | Sequence[float] | None = None,
    separation: float | Sequence[float] | None = None,
    normalize: Score = True,
    absolute: bool = False,
    offsets: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    channels: ArrayLike | None = None,
    mask: ArrayLike | Sequence[ArrayLike] | None = None,
    axis: int | tuple[int, ...] = -1,
    exact: bool = True,
    progress: bool | Report | None = None,
    packing: Packing | None = None,
    backend: str | None = None,
    workers: int | None = None,
) -> Array:
    """Return the places where templates match a signal.

    The matches are those that ``scipy.signal.find_peaks`` would pick from every window's score in
    float64, with the two ends counting as peaks too. Cheaper arithmetic only rules windows out.

    Parameters
    ----------
    signal : array_like
        One row, or 2-D with time along `axis` and channels along the other. It may be of any real
        or complex type, and a memmap or a Dask array. For an image, see `axis`.
    templates : array_like or list of array_like
        One template, laid out as the signal is; several along a new first axis; or a list, whose
        lengths may differ.
    threshold : float or array_like, optional
        The least score of a match: one number, or one for each template.
    mad : float or array_like, optional
        A match must also reach so many times the median absolute deviation of its template's
        scores. Where some rows are in gaps, that threshold falls as the scores do: by the root of
        the share of the squared weights that is left.
    top : int, optional
        Keep only this many of each template's best matches. The default is 1 if there is no
        `threshold` or `mad`, and otherwise no limit.
    distance : float, optional
        The least number of samples between two matches of one template, by default its length.
        Peaks are taken from the best down, and one too near a match already taken is dropped. Of
        two that are equal, the first is the better.
    separation : float, optional
        The same as `distance`, but between the matches of all templates. It is applied last.
    normalize : {True, "cosine", "joint", False}
        True scores a window by Pearson's coefficient. "cosine" removes no means, so that a carrier
        matches. "joint" is one coefficient over all channels, in which loud ones count for more.
        False is the plain correlation. A window that is not finite scores 0, and so does one
        that leaves nothing to divide by.
    absolute : bool
        Count real scores by magnitude, as complex ones always are. The result keeps their sign.
    offsets, weights : array_like, optional
        One for each row of a template, or for each template and row. A score is the weighted mean
        of the rows' scores, each at ``index + offset``. Offsets are whole and not negative.
    channels : array_like of int, optional
        The channel of the signal that each row is matched with, given as `offsets` are. A channel
        may serve several rows, or none. By default a template has a row for each channel.
    mask : array_like of bool, or list of them, optional
        It broadcasts to the templates. A sample that is False is left out of both the template and
        the window, and may hold anything. A row that is all False has no weight.
    axis : int or tuple of int
        The axis of time, in the signal and in each template. A tuple names the axes of an image or
        a volume, and one more axis may hold its channels. A peak is then no lower than any of its
        neighbours, diagonals included, and is dropped if a better match is nearer than `distance`
        on every axis. `distance` and `separation` may have a value for each axis, and ``index`` and
        ``fraction`` do. `mad`, `offsets` and ``exact=False`` cannot be used.
    exact : bool
        False allows a faster search of many channels. Each match still has its true score and
        reaches the threshold, but one that is close to the threshold may be missed.
    progress : bool or callable, optional
        True shows a bar on standard error, and needs tqdm. A function is called on your thread with
        the share that is done, from 0 to 1.
    packing : {"asym2_f32", "asym3", "asym2", "sym", "none"}, optional
        The packing with which windows are first ruled out. It never changes the matches of an
        exact search.
    backend, workers
        As for `convolve`.

    Returns
    -------
    ndarray
        A structured array, in the order of templates and then of indices. Its fields are
        ``template``; ``index``, of the window's first sample; ``score``, which is complex if an
        input is; and ``fraction``, of a sample, from the index to the interpolated peak.

    Examples
    --------
    >>> import numpy as np
    >>> import packconv
    >>> signal = np.random.default_rng(0).standard_normal(100_000)
    >>> found = packconv.find(signal, [signal[500:700], signal[9000:9300]], 0.8)
    >>> found[["template", "index", "score"]].tolist()
    [(0, 500, 1.0), (1, 9000, 1.0)]
    """
    keywords = check_keywords(
        threshold, mad=mad, top=top, distance=distance, separation=separation,
        normalize=normalize, absolute=absolute, offsets=offsets, weights=weights,
        channels=channels, mask=mask, axis=axis, exact=exact, packing=packing,
        backend=backend, workers=workers,
    )  # fmt: skip
    query = Query(parse_templates(templates), keywords, False)
    return _matches(query, signal, parse_progress(progress))


def score_mad(
    signal: ArrayLike,
    templates: ArrayLike | Sequence[ArrayLike],
    *,
    normalize: Score = True,
    absolute: bool = False,
    offsets: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    channels: ArrayLike | None = None,
    mask: ArrayLike | Sequence[ArrayLike] | None = None,
    axis: int = -1,
    packing: Packing | None = None,
    backend: str | None = None,
    workers: int | None = None,
) -> Array:
    """Return the median absolute deviation (MAD) of each template's scores, to within 3%.

    A multiple of it makes a threshold that follows the noise. It comes from a repeatable sample
    of the windows, which leaves out those in which every channel is in a gap. A window is in a gap
    if it is not finite, is all zeros, or is flat under ``normalize=True``.

    Parameters
    ----------
    signal, templates : array_like
        As for `find`.
    normalize, absolute, offsets, weights, channels, mask, axis : optional
        As for `find`.
    packing, backend, workers : optional
        As for `find`. `absolute` and `packing` are accepted so that both can be given the same
        keywords, and change nothing.

    Returns
    -------
    ndarray or float
        One value for each template, or a float for a single one. It is NaN if the signal is all
        gaps. For complex scores ``s`` it is the median of ``abs(s - m)``, where the real and the
        imaginary part of ``m`` are the medians of those of ``s``.

    Examples
    --------
    >>> import numpy as np
    >>> import packconv
    >>> signal = np.random.default_rng(0).standard_normal(100_000)
    >>> template = signal[500:900]
    >>> mad = packconv.score_mad(signal, template)
    >>> packconv.find(signal, template, threshold=8 * mad)["index"].tolist()
    [500]
    """
    keywords = check_keywords(
        normalize=normalize, absolute=absolute, offsets=offsets, weights=weights,
        channels=channels, mask=mask, axis=axis, packing=packing, backend=backend, workers=workers,
    )  # fmt: skip
    query = Query(parse_templates(templates), keywords, False)
    rows = query.whole_signal(signal)
    deviations = _deviations(query, rows, False)
    is_one = isinstance(query.templates, np.ndarray) and query.templates.ndim == rows.ndim
    return deviations[0] if is_one else deviations


class Finder:
    """Templates that are prepared once, to search many signals or a stream.

    Call it on a whole signal, or give the chunks of a stream to `process`. Many threads may call
    it at once, but its stream belongs to one thread at a time. It pickles, with its place in the
    stream.

    Parameters
    ----------
    templates : array_like or list of array_like
        As for `find`. They are copied.
    threshold, mad, top, distance, separation : optional
        What counts as a match, as for `find`. A stream cannot have `mad`.
    normalize, absolute, offsets, weights, channels, mask, axis : optional
        How a window is scored, as for `find`.
    exact, progress, packing, backend, workers : optional
        As for `find`. Progress is shown for whole signals, and a pickle keeps only True.

    Examples
    --------
    >>> import numpy as np
    >>> import packconv
    >>> signal = np.random.default_rng(0).standard_normal(10_000)
    >>> finder = packconv.Finder(signal[4900:5100], 0.8)
    >>> [finder.process(chunk)["index"].tolist() for chunk in np.split(signal, 2)]
    [[], [4900]]
    >>> len(finder.flush())
    0
    """

    def __init__(
        self,
        templates: ArrayLike | Sequence[ArrayLike],
        threshold: ArrayLike | None = None,
        *,
        mad: ArrayLike | None = None,
        top: int | None = None,
        distance: float | Sequence[float] | None = None,
        separation: float | Sequence[float] | None = None,
        normalize: Score = True,
        absolute: bool = False,
        offsets: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        channels: ArrayLike | None = None,
        mask: ArrayLike | Sequence[ArrayLike] | None = None,
        axis: int | tuple[int, ...] = -1,
        exact: bool = True,
        progress: bool | Report | None = None,
        packing: Packing | None = None,
        backend: str | None = None,
        workers: int | None = None,
    ) -> None:
        keywords = check_keywords(
            threshold, mad=mad, top=top, distance=distance, separation=separation,
            normalize=normalize, absolute=absolute, offsets=offsets, weights=weights,
            channels=channels, mask=mask, axis=axis, exact=exact, packing=packing,
            backend=backend, workers=workers,
        )  # fmt: skip
        given = parse_templates(templates)
        copies = given.copy() if isinstance(given, np.ndarray) else [one.copy() for one in given]
        self._query, self._progress = Query(copies, keywords, True), parse_progress(progress)
        self._ndim = self._query.likely_ndim()
        self._stream: SearchStream | None = None

    def __call__(self, signal: ArrayLike) -> Array:
        """Search a whole signal, and leave the stream as it is.

        Parameters
        ----------
        signal : array_like
            As for `find`.

        Returns
        -------
        ndarray
            The matches, as `find` returns them.
        """
        return _matches(self._query, signal, self._progress)

    def process(self, chunk: ArrayLike) -> Array:
        """Return the matches that no later chunk can change.

        With `top`, a later match could displace any other, so they are all left to `flush`.

        Parameters
        ----------
        chunk : array_like
            The next samples, laid out as a signal is.

        Returns
        -------
        ndarray
            Matches as `find` returns them, with indices from the start of the stream.
        """
        query, stream = self._query, self._stream
        if query.keywords.mad is not None:
            raise ValueError(
                "mad needs the whole signal, so a stream cannot have it; call score_mad on a part "
                "of the signal, and give a multiple of that as threshold"
            )
        samples = parse_signal(to_numpy(chunk, "chunk"), "chunk", query.keywords.axis)
        if stream is not None and samples.ndim != stream.ndim:
            raise ValueError(
                f"chunk is {samples.ndim}-D, but the stream is {stream.ndim}-D; call flush() first"
            )
        query.check_channels(samples, "chunk")
        if stream is not None and stream.tail.end:
            prepared = query.prepared(stream.ndim, stream.tail.values.dtype)
            if len(np.atleast_2d(samples)) != len(stream.tail.values):
                raise ValueError(
                    f"chunk has {len(samples)} channels, but the stream has "
                    f"{len(stream.tail.values)}; call flush() first"
                )
            if samples.dtype.kind == "c" and prepared.dtype.kind != "c":
                raise TypeError("chunk is complex, but the stream is real; call flush() first")
        else:
            prepared = query.prepared(samples.ndim, samples.dtype)
            stream = SearchStream.begin(prepared, samples.ndim, len(np.atleast_2d(samples)))
        stream, found = stream.process(prepared, np.atleast_2d(samples))
        self._stream, found = self._separate(stream, found, False)
        return found

    def _separate(
        self, stream: SearchStream, found: Array, has_ended: bool
    ) -> tuple[SearchStream, Array]:
        keywords = self._query.keywords
        if keywords.separation is None:
            return stream, found
        return stream.separate(found, keywords.separation, keywords.absolute, has_ended)

    def flush(self) -> Array:
        """End the stream, so that the next chunk starts a new one.

        Returns
        -------
        ndarray
            The matches that `process` has not returned.
        """
        stream = self._stream
        if self._query.image_axes:
            return as_result(self._query, [])
        if stream is None:
            prepared = self._query.prepared(self._ndim, np.dtype(float))
            return prepared.result([search.begin() for search in prepared.searches])
        found = stream.flush(self._query.prepared(stream.ndim, stream.tail.values.dtype))
        _, found = self._separate(stream, found, True)
        self._stream = None
        return found

    def __getstate__(self) -> dict[str, Any]:
        """Return the state as plain values, in the format that docs/formats.md describes."""
        keywords = self._query.keywords._asdict()
        options = keywords.pop("options")
        backend = keywords_of(options)["backend"]
        keywords.update(packing=options.packing, backend=backend, workers=options.workers)
        keywords["progress"] = self._progress is True  # a function may not pickle
        state = {
            "version": _PICKLE_VERSION,
            "templates": self._query.templates,
            "keywords": keywords,
        }
        if self._stream is not None:
            state["stream"] = self._stream.as_plain_values()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Finder was pickled by a later packconv; upgrade to load it")
        Finder.__init__(self, state["templates"], **state["keywords"])
        if "stream" in state:
            self._stream = SearchStream.from_plain_values(state["stream"])
