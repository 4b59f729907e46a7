"""The median absolute deviation of each template's scores, from a sample of them."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import is_dask
from packconv._engine.options import Options
from packconv._search._scan import SampleSink
from packconv._search.bank import Bank
from packconv._search.lazy import for_a_task, map_sections, section_length
from packconv._search.reporting import Report, part_of
from packconv._search.templates import Samples, Templates
from packconv._types import Array

# On normal scores, a sample of this many has a standard error under 0.8%. Plain correlations follow
# the signal's loudness, so they spread more widely, and get four times as many.
_SAMPLE = 24_000
_MAX_SCORES = 6_000_000  # at a time
_TAPS_FOR_A_WINDOW = 50  # that direct sums multiply in the time that an FFT takes for one window


def _sample_densely(
    bank: Bank, samples: Samples, lo: int, hi: int, ends: Array, stride: int, divides: bool
) -> list[Array]:
    shape = bank.count, (hi - 1) // stride - lo // stride + 1
    scores = np.full(shape, np.nan, bank.templates.rows.dtype)
    sink = SampleSink(scores[..., None].view(float), ends, stride, lo // stride, divides)
    bank.run(sink, samples, lo, hi - lo)
    return [scores]


def sample_scores(
    bank: Bank,
    samples: Samples,
    end: int,
    length: int,
    stride: int,
    divides: bool = False,
    report: Report | None = None,
) -> list[Array]:
    """Return the scores at one in `stride` of the windows before `end`, in tables by template.

    A score is NaN if its window is in a gap. If it `divides`, the others are divided by the root of
    the share of the squared weights that is not.
    """
    ends, taps = bank.templates.ends(length), bank.templates.rows.shape[-1]
    end, step = min(end, int(ends.max())), bank.stretch(samples)
    sample: Callable[..., Iterable[Array]] = partial(_sample_densely, bank)
    if bank.summed and _TAPS_FOR_A_WINDOW * (stride - 1) > taps:
        sample, step = bank.summed.sample, 16 * bank.summed.plan.tile
    parts = [np.empty((bank.count, 0), bank.templates.rows.dtype)]
    for lo in range(samples.origin, end, step):
        for scores in sample(samples, lo, min(lo + step, end), ends, stride, divides):
            parts.append(scores)
        if report:
            report(min(lo + step, end) / end)
    return parts


class _Sample(NamedTuple):
    """One window in each `stride`, of the `chosen` templates."""

    templates: Templates
    chosen: Array
    stride: int
    divides: bool

    def of_section(
        self,
        options: Options,
        length: int,
        step: int,
        samples: Samples,
        report: Report | None = None,
    ) -> list[Array]:
        end = samples.origin + step if length - samples.origin >= 2 * step else length
        bank = Bank(self.templates.select(self.chosen), options, length, False)
        return sample_scores(bank, samples, end, length, self.stride, self.divides, report)

    def of(self, signal: Any, options: Options, report: Report | None) -> list[Array]:
        length, reach = signal.shape[-1], self.templates.reach
        if not is_dask(signal):
            return self.of_section(options, length, length, Samples(np.atleast_2d(signal)), report)
        step = section_length(signal, 4 * reach)
        work = partial(self.of_section, for_a_task(options), length, step)
        return list(chain.from_iterable(map_sections(work, signal, step, reach, report=report)))


def _median(values: Array) -> float:
    """Return the median as NumPy does, but by one partition of the values themselves."""
    middle = len(values) // 2
    values.partition(middle)
    return float(
        values[middle] if len(values) % 2 else values[middle] / 2 + values[:middle].max() / 2
    )


def _median_deviation(scores: Array) -> float:
    if not scores.size:
        return np.nan
    with np.errstate(all="ignore"):  # plain correlations may overflow
        middle: complex = _median(scores.real.copy())
        if scores.dtype.kind == "c":
            middle += 1j * _median(scores.imag.copy())
        return _median(abs(scores - middle))


def _deviations(
    templates: Templates, signal: Any, options: Options, divides: bool, report: Report | None
) -> Array:
    """Return each template's deviation. Where gaps leave too few scores, sample more densely."""
    wanted, count = _wanted(templates), len(templates.rows)
    deviations, left = np.empty(count), np.arange(count)
    stride = max(int(templates.ends(signal.shape[-1]).max()) // wanted, 1)
    while left.size:
        tables = _Sample(templates, left, stride, divides).of(signal, options, report)
        counts, report = np.zeros(len(left), int), None
        for index, number in enumerate(left):
            scores = np.concatenate([table[index] for table in tables])
            scores = scores[~np.isnan(scores)]
            counts[index], deviations[number] = len(scores), _median_deviation(scores)
        is_done = (4 * counts >= 3 * wanted) | (stride == 1)
        left = left[~is_done]
        if left.size:
            stride = max(stride * max(int(counts[~is_done].max()), 64) // wanted, 1)
    return deviations


def _wanted(templates: Templates) -> int:
    return _SAMPLE if templates.normalize else 4 * _SAMPLE


def median_deviations(
    templates: Templates, signal: Any, options: Options, divides: bool, report: Report | None = None
) -> Array:
    """Return a deviation for each template. `divides` is as in `sample_scores`."""
    count = len(templates.rows)
    parts = np.array_split(np.arange(count), -(-count * _wanted(templates) // _MAX_SCORES))
    deviations = []
    for number, some in enumerate(parts):
        part = part_of(report, number / len(parts), 1 / len(parts))
        deviations.append(_deviations(templates.select(some), signal, options, divides, part))
    return np.concatenate(deviations)
