"""The median absolute deviation of each template's scores, from a sample of them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import is_dask
from packconv._engine.options import Options
from packconv._search._scan import SampleSink
from packconv._search.bank import Bank
from packconv._search.lazy import for_a_task, map_sections, section_length
from packconv._search.plan import Samples, Templates
from packconv._search.query import Query
from packconv._types import Array

_MAX_SCORES = 2**20  # at a time,
_MAX_SAMPLES = 2**22  # and of the signal


def sample_scores(
    bank: Bank, samples: Samples, first: int, end: int, length: int, stride: int
) -> list[Array]:
    """Return each template's scores at one in `stride` of the windows first .. end - 1.

    A score is NaN if its window is in a gap, or is not among those.
    """
    ends, dtype = bank.templates.ends(length), bank.templates.rows.dtype
    end = min(end, int(ends.max()))
    step = min(_MAX_SCORES // bank.count * stride, _MAX_SAMPLES // bank.channels)
    step = max(step, bank.plan.tile)
    parts: list[list[Array]] = [[np.empty(0, dtype)] for _ in range(bank.count)]
    for lo in range(first, end, step):
        hi = min(lo + step, end)
        scores = np.full((bank.count, (hi - 1) // stride - lo // stride + 1), np.nan, dtype)
        sink = SampleSink(scores[..., None].view(float), ends, stride, lo // stride)
        bank.run(sink, samples, lo, hi - lo)
        for kept, row in zip(parts, scores, strict=True):
            kept.append(row)
    return [np.concatenate(kept) for kept in parts]


# On normal scores, a sample of this many has a standard error of 0.6%. Plain correlations follow
# the signal's loudness, so they spread more widely, and get four times as many.
_SAMPLE = 2**15
_AT_A_TIME = 64  # templates


class _Sample(NamedTuple):
    """One window in each `stride`, of the `chosen` templates."""

    templates: Templates
    chosen: Array
    stride: int

    def of_section(self, options: Options, length: int, step: int, samples: Samples) -> list[Array]:
        end = samples.origin + step if length - samples.origin >= 2 * step else length
        bank = Bank(self.templates.select(self.chosen), options, length)
        scores = sample_scores(bank, samples, samples.origin, end, length, self.stride)
        return [own[~np.isnan(own)] for own in scores]

    def of(self, signal: Any, options: Options) -> list[Array]:
        length, reach = signal.shape[-1], self.templates.reach
        if not is_dask(signal):
            return self.of_section(options, length, length, Samples(np.atleast_2d(signal)))
        step = section_length(signal, 4 * reach)
        sections = map_sections(
            partial(self.of_section, for_a_task(options), length, step), signal, step, reach
        )
        return [np.concatenate(parts) for parts in zip(*sections, strict=True)]


def _median_deviation(scores: Array) -> float:
    if not scores.size:
        return np.nan
    with np.errstate(all="ignore"):  # plain correlations may overflow
        middle = np.median(scores.real)
        if scores.dtype.kind == "c":
            middle = middle + 1j * np.median(scores.imag)
        return float(np.median(abs(scores - middle)))


def _deviations(templates: Templates, signal: Any, options: Options) -> Array:
    """Return each template's deviation. Where gaps leave too few scores, sample more densely."""
    wanted = _SAMPLE if templates.normalize else 4 * _SAMPLE
    deviations, left = np.empty(len(templates.rows)), np.arange(len(templates.rows))
    stride = max(int(templates.ends(signal.shape[-1]).max()) // wanted, 1)
    while left.size:
        scores = _Sample(templates, left, stride).of(signal, options)
        counts = np.array([len(own) for own in scores])
        is_done = (4 * counts >= 3 * wanted) | (stride == 1)
        for index in np.flatnonzero(is_done):
            deviations[left[index]] = _median_deviation(scores[index])
        left = left[~is_done]
        if left.size:
            stride = max(stride * max(int(counts[~is_done].max()), 64) // wanted, 1)
    return deviations


def median_deviations(query: Query, value: Any) -> Any:
    """Return a deviation for each template, or just one if the templates are a single one."""
    signal = query.whole_signal(value)
    prepared = query.prepared(signal.ndim, signal.dtype, signal.shape[-1])
    deviations = np.empty(sum(map(len, prepared.numbers)))
    for search, numbers in zip(prepared.searches, prepared.numbers, strict=True):
        for some in np.array_split(np.arange(len(numbers)), -(-len(numbers) // _AT_A_TIME)):
            templates = search.bank.templates.select(some)
            deviations[numbers[some]] = _deviations(templates, signal, query.keywords.options)
    is_one = isinstance(query.templates, np.ndarray) and query.templates.ndim == signal.ndim
    return deviations[0] if is_one else deviations
