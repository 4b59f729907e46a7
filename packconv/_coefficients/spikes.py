"""Keeps a few samples that are far louder than the rest out of the FFTs of ``"overlap"``.

An FFT would spread such a spike's rounding error over every lag. Added by itself, it reaches only
the lags that pair it. So a few markers cost the same however many sizes they have.
"""

from typing import NamedTuple

import numpy as np

from packconv._coefficients.moments import Centred, centre
from packconv._types import Array

# To add more spikes than this costs as much as another round of convolutions.
_MOST_SPIKES = 24
_FEWEST_SAMPLES = 2048
# A spike is between these many times as far from the median as a usual sample is. The square of a
# louder one could overflow.
_LEAST_RATIO, _MOST_RATIO = 50, 1e60


class Spikes(NamedTuple):
    """The spikes of one row: their indices, and their values scaled and centred like the rest."""

    places: Array
    values: Array

    def squared(self) -> "Spikes":
        return Spikes(self.places, abs(self.values) ** 2)

    def add_products(self, other: Array, start: int, sums: Array) -> None:
        """Add the spikes' convolution with `other` to `sums`, whose first output is `start`."""
        for place, value in zip(self.places.tolist(), self.values.tolist(), strict=True):
            offset = place - start
            lo, hi = max(offset, 0), min(offset + other.shape[-1], sums.shape[-1])
            if lo < hi:
                sums[..., lo:hi] += value * other[..., lo - offset : hi - offset]

    def put_into(self, values: Array) -> Array:
        """Return the row with the spikes put back in their places, as a copy if there are any."""
        if len(self.places):
            values = values.copy()
            values[..., self.places] = self.values
        return values


NO_SPIKES = Spikes(np.empty(0, np.intp), np.empty(0))


def _find(row: Array, present: Array) -> Array:
    """Return the indices of a row's spikes, or none if too many samples are loud."""
    step = 1 + len(row) // 256
    sample = row[::step][present[::step]]
    if not len(sample):
        return NO_SPIKES.places
    median = np.sort(sample)[len(sample) // 2]
    with np.errstate(over="ignore", invalid="ignore"):
        usual = np.sort(abs(sample - median))[len(sample) * 9 // 10]
        distances = abs(row - median)
        places = np.flatnonzero((distances > _LEAST_RATIO * usual) & present)
        usable = len(places) <= _MOST_SPIKES and (distances[places] < _MOST_RATIO * usual).all()
    return places if usable else NO_SPIKES.places


def centre_without_spikes(values: Array) -> tuple[Centred, Spikes]:
    """Return the finite values centred, and the spikes that were taken out of them.

    Only a single row can have spikes. They become zeros in it, but still count as present.
    """
    present = np.isfinite(values)
    centred = centre(values, present)
    if not values.size == values.shape[-1] >= _FEWEST_SAMPLES:
        return centred, NO_SPIKES
    if 2 * _MOST_SPIKES * centred.power.max() <= centred.power.sum():
        return centred, NO_SPIKES
    row = values.reshape(-1).astype(centred.values.dtype, copy=False)
    places = _find(row, present.reshape(-1))
    if not len(places):
        return centred, NO_SPIKES
    rest = present.copy()
    rest[..., places] = False
    centred, pivot = centre(values, rest), rest.argmax()
    spikes = (row[places] - row[pivot]) * 2.0 ** centred.exponents.item() + centred.values.flat[
        pivot
    ]
    return centred._replace(present=present), Spikes(places, spikes)
