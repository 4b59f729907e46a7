"""Computes again the lags of ``normalize="overlap"`` that rounding has left in doubt.

A lag is in doubt if one input's samples in its pairs vary little beside the rest of that input.
The rest may hold a marker such as -9999, or the other side of a step; the lag does not pair those
samples, because they lie beyond the other input's ends or under its gaps.

The first sums still show where the paired samples lie: within the square root of the lag's energy
from its mean. So lags with like means form a group, and the input is centred again with every
sample outside their range left out. Such a copy is an excerpt. Its sums are the same at those lags,
and its rounding error is much smaller. This repeats, on each input by itself, until each lag has an
excerpt of both. One more convolution then gives the products of all lags that share two excerpts.

So the work follows the number of distinct scales in the inputs, and not the number of lags. A group
is summed directly only where that costs less than convolving.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import real_parts
from packconv._coefficients.moments import (
    QUIET,
    Centred,
    Moments,
    Pairing,
    centre,
    coefficients,
    convolved,
    moments_of,
)
from packconv._engine.options import Options
from packconv._types import Array

# No core's error in an energy is more than this share of the loudness.
_ROUNDING = 1e-11
# In place of an excerpt's index: the lag is to be summed directly, or its samples are all equal.
_DIRECT, _FLAT = -1, -2


class Excerpt(NamedTuple):
    """An input's samples from `first` on, centred, with those outside some range left out."""

    first: int
    values: Array
    present: Array
    loudness: float
    exponent: int

    @classmethod
    def of(cls, centred: Centred, first: int, partners: int) -> "Excerpt":
        loudness, exponent = centred.loudness(partners).item(), centred.exponents.item()
        return cls(first, centred.values, centred.present, loudness, exponent)

    def within(self, samples: slice) -> slice:
        """Return a range of the input as a range of this excerpt."""
        return slice(samples.start - self.first, samples.stop - self.first)

    def is_quieter(self, other: "Excerpt") -> bool:
        """Return whether this has under half of the other's loudness."""
        octaves = math.log2(other.loudness / self.loudness) + 2 * (self.exponent - other.exponent)
        return octaves > 1


class Side:
    """One input of a row. For each output, it has the moments and the excerpt that gave them."""

    def __init__(self, whole: Excerpt, moments: Moments, inaccurate: Array) -> None:
        self.excerpts, self.moments, self.inaccurate = [whole], moments, inaccurate
        self.sources = np.zeros(len(inaccurate), np.int32)


class _Inaccurate(NamedTuple):
    """Sorted lags, with their means and energies in an excerpt that is too loud for them."""

    lags: Array
    means: Array
    energies: Array
    excerpt: Excerpt

    def part(self, index: Array | slice) -> "_Inaccurate":
        return _Inaccurate(self.lags[index], self.means[index], self.energies[index], self.excerpt)

    def bounds(self) -> tuple[Any, float]:
        """Return the middle of the means, and their largest possible distance from it."""
        parts = real_parts(self.means)
        low, high = (complex(*map(extreme, parts)) for extreme in (np.min, np.max))
        middle = (low + high) / 2
        return middle if len(parts) == 2 else middle.real, abs(high - low) / 2

    def max_energy(self, computed: float) -> float:
        return max(computed, 0) + _ROUNDING * self.excerpt.loudness

    def levels(self, partners: int) -> Array | None:
        """Return the means quantized for grouping, or None if they all fit one level.

        The levels are so close that an offset of one cannot drown a usual lag in rounding.
        """
        sample = np.sort(self.energies[:: 1 + len(self.lags) // 100])
        usual = self.max_energy(sample[len(sample) // 2])
        step = math.sqrt(usual / (QUIET * math.sqrt(len(self.excerpt.values) * partners))) / 2
        return None if self.bounds()[1] <= step else np.rint(self.means / step)

    def paired(self, samples: slice) -> Array:
        """Return a mask over `samples` that holds every sample that any of the lags can pair."""
        (middle, radius), within = self.bounds(), self.excerpt.within(samples)
        radius += math.sqrt(self.max_energy(self.energies.max()))
        near: Array = abs(self.excerpt.values[within] - middle) <= radius
        near &= self.excerpt.present[within]
        return near


def _index(lags: Array, start: int) -> Array | slice:
    """Return the index of sorted lags in an array from lag `start` on, as a slice if possible."""
    first, last = int(lags[0]) - start, int(lags[-1]) - start
    if last - first + 1 == len(lags):
        return slice(first, last + 1)
    return lags - start if start else lags


class Recomputation:
    """Recomputes the doubtful lags of one row, whose outputs are the lags from `start` on."""

    def __init__(self, pairing: Pairing, start: int, pairs: Array, options: Options) -> None:
        self._pairing, self._start, self._pairs, self._options = pairing, start, pairs, options

    def run(self, first: Side, second: Side, out: Array) -> None:
        """Overwrite the outputs that are doubtful on either side."""
        start = self._start
        self._find_excerpts(0, first, first.inaccurate)
        self._find_excerpts(1, second, second.inaccurate & (first.sources >= 0))
        lowest = np.minimum(first.sources, second.sources)
        out[lowest == _FLAT] = 0
        direct = np.flatnonzero(lowest == _DIRECT) + start
        at = np.flatnonzero((first.inaccurate | second.inaccurate) & (lowest >= 0))
        if len(at):
            keys = (first.sources * np.int64(len(second.excerpts)) + second.sources)[at]
            keys, lags = keys.astype(np.min_scalar_type(keys.max())), at + start  # to sort faster
            groups = self._pairing.group(lags, keys if (keys != keys[0]).any() else None, 1)
            direct = np.concatenate([direct, lags[groups.direct]])
            for group in groups.convolved:
                self._match((first, second), lags[group], out)
        if len(direct):
            out[direct - start] = self._pairing.match_directly(direct)

    def _convolved(self, one: Array, other: Array, skipped: int, lags: Array) -> Array:
        """Return the convolution of two cropped inputs, from the first lag to the last.

        `skipped` is the number of samples cut from the fronts of both inputs together.
        """
        samples, taps = (one, other) if len(one) >= len(other) else (other, one)
        first, last = int(lags[0]), int(lags[-1])
        return convolved(samples, taps, first - skipped, (last - first + 1,), self._options)

    def _find_excerpts(self, index: int, side: Side, inaccurate: Array) -> None:
        """Recompute the moments of one input's doubtful lags, from quieter excerpts of it."""
        at, pairing = np.flatnonzero(inaccurate), self._pairing
        means = side.moments.sums[at] / self._pairs[at]
        pending = [
            _Inaccurate(at + self._start, means, side.moments.energies[at], side.excerpts[0])
        ]
        while pending:
            lags_left = pending.pop()
            if pairing.are_few(lags_left.lags):
                side.sources[lags_left.lags - self._start] = _DIRECT
                continue
            groups = pairing.group(lags_left.lags, lags_left.levels(min(pairing.counts)), 4)
            side.sources[lags_left.lags[groups.direct] - self._start] = _DIRECT
            for group in groups.convolved:
                pending += self._narrow(index, side, lags_left.part(group))

    def _narrow(self, index: int, side: Side, lags_left: _Inaccurate) -> list[_Inaccurate]:
        """Make an excerpt for a group of lags, and return those that are still in doubt."""
        lags, pairing = lags_left.lags, self._pairing
        own, other = pairing.touched(lags, index), pairing.touched(lags, 1 - index)
        centred = centre(pairing.values[index][own], lags_left.paired(own))
        mask, at = pairing.present[1 - index][other], _index(lags, self._start)
        partners = min(len(centred.values), int(np.count_nonzero(mask)))
        excerpt = Excerpt.of(centred, own.start, partners)
        if excerpt.loudness == 0:
            side.sources[at] = _FLAT
            return []
        if not excerpt.is_quieter(
            lags_left.excerpt
        ):  # halves touch fewer samples, so the search ends
            half = len(lags) // 2
            return [lags_left.part(slice(half)), lags_left.part(slice(half, None))]

        skipped, wanted, pairs = own.start + other.start, _index(lags, lags[0]), self._pairs[at]
        sums = self._convolved(centred.values, mask, skipped, lags)[wanted]
        squares = self._convolved(centred.power, mask, skipped, lags)[wanted]
        sums, energies = moments_of(sums, squares, pairs)
        side.moments.sums[at], side.moments.energies[at] = sums, energies
        side.sources[at] = len(side.excerpts)
        side.excerpts.append(excerpt)
        left = np.flatnonzero(energies < QUIET * excerpt.loudness)
        return [_Inaccurate(lags[left], sums[left] / pairs[left], energies[left], excerpt)]

    def _match(self, sides: tuple[Side, Side], lags: Array, out: Array) -> None:
        """Write the coefficients of lags that have the same excerpt of each input."""
        at, first = _index(lags, self._start), int(lags[0])
        x, k = (side.excerpts[side.sources[first - self._start]] for side in sides)
        x_range, k_range = (self._pairing.touched(lags, index) for index in (0, 1))
        samples, taps = x.values[x.within(x_range)], k.values[k.within(k_range)]
        products = self._convolved(samples, taps, x_range.start + k_range.start, lags)
        x_moments, k_moments = (Moments(*(sums[at] for sums in side.moments)) for side in sides)
        out[at] = coefficients(products[_index(lags, first)], x_moments, k_moments, self._pairs[at])
