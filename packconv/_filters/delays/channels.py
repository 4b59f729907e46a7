"""Reads an input of ``estimate_delay`` in slabs: scaled, less its offset, and faded if need be.

A correlation takes zeros to lie beyond the ends. An offset would therefore add a peak at lag 0. So
would the abrupt ends of two recordings, once PHAT has raised the bands that hold nothing else.
"""

from collections.abc import Iterator

import numpy as np

from packconv._types import Array, DType

_IN_CACHE = 2**15  # samples
_SHORTEST_END = 8
_MODERATE = 17  # a peak within so many powers of two of 1 needs no scaling
# The ends are a baseline if their variance is under this share of the whole row's.
_QUIET = 0.1
# An offset is left in, which saves a copy, if it has under this share of the energy. While the
# energy is being summed, one is left in if it is under this share of the peak.
_NEGLIGIBLE = 1e-4
_HARMLESS = 1e-2
# A fade has at most so many samples, and this share of the energy, which spares an early onset.
_LONGEST_FADE, _FADED_SHARE = 2048, 1 / 8


def fade(progress: Array) -> Array:
    """Return a curve that rises from 0 to 1 as `progress` does, with three smooth derivatives."""
    t = np.minimum(progress, 1)
    curve: Array = t**4 * (35 - t * (84 - t * (70 - 20 * t)))
    return curve


def _extremes(rows: Array) -> tuple[Array, Array]:
    """Return each row's largest magnitude of a part, and whether its samples differ."""
    parts = (rows.real, rows.imag) if rows.dtype.kind == "c" else (rows,)
    lowest = np.array([part.min(-1, keepdims=True) for part in parts], np.float64)
    highest = np.array([part.max(-1, keepdims=True) for part in parts], np.float64)
    return np.maximum(-lowest, highest).max(0), (lowest < highest).max(0)


class Channels:
    """Rows with time last, to be read as `dtype`. Those that are not `usable` read as zeros.

    A row's offset is its baseline if it begins and ends at one, as a pulse does, or else its mean.
    `usable` and `energy` have a last axis of length 1.
    """

    def __init__(self, rows: Array, dtype: DType, is_faded: bool) -> None:
        self._rows, self._dtype, self.length = rows, dtype, rows.shape[-1]
        peak, varies = _extremes(rows)
        self.usable = varies & np.isfinite(peak)
        limits = np.finfo(dtype)
        exponent = np.frexp(np.where(self.usable, peak, 1))[1].clip(limits.minexp, -limits.minexp)
        exponent[abs(exponent) < _MODERATE] = 0
        self._scale = np.ldexp(1.0, -exponent).astype(limits.dtype) if exponent.any() else None
        self._offset = np.zeros(peak.shape, dtype)
        self._room = np.empty((*rows.shape[:-1], 0), dtype)
        #: The most samples in a fade at each end.
        self.fading = min(_LONGEST_FADE, -(-self.length // 8))
        self._fades: list[tuple[int, Array]] = []  # each with its first sample
        self.energy = self._remove_offset(np.ldexp(peak, -exponent))
        if is_faded:
            self._fade_ends()

    def read(self, first: int, end: int) -> Array:
        """Return samples first .. end - 1: a view, or a copy that the next call overwrites."""
        samples = self._rows[..., first:end]
        fades = [(at, gains) for at, gains in self._fades if first - self.fading < at < end]
        is_plain = self._scale is None and samples.dtype == self._dtype and self.usable.all()
        if is_plain and not (fades or self._offset.any()):
            return samples
        if self._room.shape[-1] < end - first:
            self._room = np.empty(samples.shape, self._dtype)
        if self._scale is not None:
            samples = samples * self._scale
        samples = np.subtract(samples, self._offset, self._room[..., : end - first])
        samples[~self.usable[..., 0]] = 0
        for at, gains in fades:
            lo, hi = max(at, first), min(at + self.fading, end)
            samples[..., lo - first : hi - first] *= gains[..., lo - at : hi - at]
        return samples

    def moving_sums(self, first: int, count: int, width: int) -> tuple[Array, Array]:
        """Return the sums and the energies of `count` windows, of which one begins at `first`.

        The rows must be read in double precision.
        """
        shape = (*self._rows.shape[:-1], count)
        total, energy = np.zeros(shape, self._dtype), np.zeros(shape)
        total[..., :1], energy[..., :1] = self._sums((first, first + width))
        for start, change in (first + width, np.add), (first, np.subtract):
            for at, samples in self._pieces(start, start + count - 1):
                later = ..., slice(at - start + 1, at - start + 1 + samples.shape[-1])
                change(total[later], samples, total[later])
                change(energy[later], (samples * samples.conj()).real, energy[later])
        return total.cumsum(-1, out=total), energy.cumsum(-1, out=energy)

    def _pieces(self, first: int, end: int) -> Iterator[tuple[int, Array]]:
        """Yield those of the samples that exist, a cacheful at a time, each with its start."""
        end = min(end, self.length)
        for at in range(max(first, 0), end, _IN_CACHE):
            yield at, self.read(at, min(at + _IN_CACHE, end))

    def _sums(self, *spans: tuple[int, int]) -> tuple[Array, Array]:
        """Return the sum and the energy of the samples in the spans."""
        total, energy = self._offset * np.float64(0), np.zeros(self._offset.shape)
        for first, end in spans:
            for _, samples in self._pieces(first, end):
                total += samples.sum(-1, keepdims=True)
                energy += np.vecdot(samples, samples).real[..., None]
        return total, energy

    def _mean_and_variance(self, *spans: tuple[int, int]) -> tuple[Array, Array]:
        total, energy = self._sums(*spans)
        count = sum(end - first for first, end in spans)
        return total / count, np.maximum(energy / count - abs(total / count) ** 2, 0)

    def _remove_offset(self, peak: Array) -> Array:
        """Set the offset, and return the energy about it."""
        end = min(max(self.length // 16, _SHORTEST_END), self.length)
        ends = (0, end), (self.length - end, self.length)
        baseline, spread = self._mean_and_variance(*ends)
        self._offset += np.where(abs(baseline) > _HARMLESS * peak, baseline, 0)
        if self._offset.any():
            baseline, spread = self._mean_and_variance(*ends)
        mean, variance = self._mean_and_variance((0, self.length))
        level = np.where(spread < _QUIET * variance, baseline, mean)
        is_negligible = abs(self._offset + level) ** 2 < _NEGLIGIBLE * variance
        level = np.where(is_negligible, -self._offset, level)
        self._offset += level
        energy: Array = (variance + abs(mean - level) ** 2) * self.length
        return energy

    def _fade_ends(self) -> None:
        most = self.fading
        places, fades = np.arange(most) + 0.5, []
        for start, step in (0, 1), (self.length - most, -1):
            energies = np.cumsum(abs(self.read(start, start + most)[..., ::step]) ** 2, -1)
            lengths = (energies <= _FADED_SHARE * self.energy).sum(-1, keepdims=True)
            gains = fade(places / np.maximum(lengths, 0.5)).astype(self._offset.real.dtype)
            fades.append((start, gains[..., ::step]))
        self._fades = fades
