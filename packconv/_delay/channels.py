"""Reads an input of ``estimate_delay`` in pieces: scaled, less its offset, and faded if need be."""

from collections.abc import Iterator

import numpy as np

from packconv._arguments.arrays import real_parts
from packconv._types import Array, DType

#: Samples of a row that are read at a time. They stay in the cache, and Ctrl-C is seen between.
PIECE = 2**15
# By the bits of the type, the powers of two between which a norm needs no scaling. A larger peak is
# brought down only so far, so that the samples beside a huge one keep their squares.
_MODERATE = {32: (-17, 30), 64: (-100, 400)}
_PROBES = 15  # samples, whose median is a row's offset
_SHORTEST_END = 8
# The ends are a baseline if their variance is under this share of the whole row's.
_QUIET = 0.1
# For PHAT, an offset is left in, which saves a copy, if it has under this share of the energy.
_NEGLIGIBLE = 1e-4
# A fade has at most so many samples, and this share of the energy, which spares an early onset.
_LONGEST_FADE, _FADED_SHARE = 2048, 1 / 8


def fade(progress: Array) -> Array:
    """Return a curve that rises from 0 to 1 as `progress` does, with three smooth derivatives."""
    t = np.minimum(progress, 1)
    curve: Array = t**4 * (35 - t * (84 - t * (70 - 20 * t)))
    return curve


def _peaks(rows: Array) -> Array:
    """Return each row's largest magnitude of a part."""
    peaks = np.zeros((*rows.shape[:-1], 1))
    for at in range(0, rows.shape[-1], PIECE):
        for part in real_parts(rows[..., at : at + PIECE]):
            np.maximum(peaks, np.abs(part, dtype=float).max(-1, keepdims=True), out=peaks)
    return peaks


class Channels:
    """Rows with time last, to be read as `dtype`. Those that are not `usable` read as zeros.

    A large offset, which would cost digits, is roughly taken away. `energy` is that of what is
    read. It and `usable` have a last axis of length 1.
    """

    def __init__(self, rows: Array, dtype: DType) -> None:
        self._rows, self.dtype, self.length = rows, dtype, rows.shape[-1]
        self._scale: Array | None = None
        self.usable = np.ones((*rows.shape[:-1], 1), bool)
        self._measure()
        limits = np.finfo(dtype)
        minimum, maximum = _MODERATE[limits.bits]
        if not ((4.0**minimum < self.energy) & (self.energy < 4.0**maximum)).all():
            peaks = _peaks(rows)
            self.usable = np.isfinite(peaks)
            exponents = np.frexp(np.where(self.usable, peaks, 1))[1].clip(limits.minexp)
            exponents = np.where(exponents < 0, exponents, (exponents - maximum).clip(0))
            self._scale = np.ldexp(1.0, -exponents).astype(limits.dtype)
            self._measure()
            self.usable &= self.energy > 0

    def _measure(self) -> None:
        """Set the offset and the energy."""
        places = np.linspace(0, self.length - 1, _PROBES).astype(np.intp)
        probes = self._rows[..., places].astype(self.dtype)
        probes = np.sort(probes if self._scale is None else probes * self._scale)
        low, median, high = (probes[..., [i * _PROBES // 4]] for i in (1, 2, 3))
        self._offset = np.where(abs(median) > 4 * abs(high - low), median, 0)
        self.energy = np.zeros(self.usable.shape)
        for samples in self.pieces(0, self.length):
            self.energy += np.vecdot(samples, samples).real[..., None]

    def read(self, first: int, end: int) -> Array:
        """Return samples first .. end - 1, aligned. They may be a view of the rows."""
        samples = self._rows[..., first:end]
        if self._scale is not None:
            return np.where(self.usable, samples * self._scale - self._offset, 0).astype(self.dtype)
        if self._offset.any():
            return np.subtract(samples, self._offset, dtype=self.dtype)
        return samples.astype(self.dtype, copy=not samples.flags.aligned)

    def pieces(self, first: int, end: int) -> Iterator[Array]:
        for at in range(first, end, PIECE):
            yield self.read(at, min(at + PIECE, end))


class FadedChannels(Channels):
    """Rows for PHAT, with no offset and no abrupt ends.

    A correlation takes zeros to lie beyond the ends. An offset would therefore add a peak at lag
    0. So would the ends of two recordings, once PHAT has raised the bands that hold nothing else.
    A row's offset is its baseline if it begins and ends at one, as a pulse does, or else its mean.
    """

    def __init__(self, rows: Array, dtype: DType) -> None:
        self._fades: list[tuple[int, Array]] = []  # each with its first sample
        super().__init__(rows, dtype)
        #: The most samples in a fade at each end.
        self.fading = min(_LONGEST_FADE, -(-self.length // 8))
        self.energy = self._remove_offset()
        self._fade_ends()

    def read(self, first: int, end: int) -> Array:
        samples = super().read(first, end)
        for at, gains in self._fades:
            lo, hi = max(at, first), min(at + self.fading, end)
            if lo < hi:
                samples = samples if samples.flags.owndata else samples.copy()
                samples[..., lo - first : hi - first] *= gains[..., lo - at : hi - at]
        return samples

    def _mean_and_variance(self, *spans: tuple[int, int]) -> tuple[Array, Array]:
        total, energy = self._offset * np.float64(0), np.zeros(self._offset.shape)
        for span in spans:
            for samples in self.pieces(*span):
                total += samples.sum(-1, keepdims=True)
                energy += np.vecdot(samples, samples).real[..., None]
        count = sum(end - first for first, end in spans)
        return total / count, np.maximum(energy / count - abs(total / count) ** 2, 0)

    def _remove_offset(self) -> Array:
        """Set the offset, and return the energy about it."""
        end = min(max(self.length // 16, _SHORTEST_END), self.length)
        baseline, spread = self._mean_and_variance((0, end), (self.length - end, self.length))
        mean, variance = self._mean_and_variance((0, self.length))
        level = np.where(spread < _QUIET * variance, baseline, mean)
        is_negligible = abs(self._offset + level) ** 2 < _NEGLIGIBLE * variance
        level = np.where(is_negligible, -self._offset, level)
        self._offset += level
        energy: Array = (variance + abs(mean - level) ** 2) * self.length
        return energy

    def _fade_ends(self) -> None:
        maximum = self.fading
        places, fades = np.arange(maximum) + 0.5, []
        for start, step in (0, 1), (self.length - maximum, -1):
            energies = np.cumsum(abs(self.read(start, start + maximum)[..., ::step]) ** 2, -1)
            lengths = (energies <= _FADED_SHARE * self.energy).sum(-1, keepdims=True)
            gains = fade(places / np.maximum(lengths, 0.5)).astype(self._offset.real.dtype)
            fades.append((start, gains[..., ::step]))
        self._fades = fades
