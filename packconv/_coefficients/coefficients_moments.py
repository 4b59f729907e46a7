"""The sums over each lag's pairs from which ``normalize="overlap"`` makes its coefficient."""

from typing import NamedTuple

import numpy as np

from packconv._blocks._engine import Kernels
from packconv._filters.base import run_filter
from packconv._filters.floats import float_filter
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._types import Array

#: A lag's energy about its mean must be this share of `Centred.loudness` to keep nine digits.
QUIET = 1e-6
# Rows are scaled to this size, so that samples beside a marker of 1e308 do not become subnormal.
_PEAK_BITS = 100


class Centred(NamedTuple):
    """Rows that have been scaled by a power of two, less their means."""

    values: Array  # exactly 0 in a flat row, and where a sample is left out
    present: Array  # False where a sample is left out
    power: Array  # the values' squared magnitudes
    exponents: Array  # of each row's scale

    def loudness(self, partners: int) -> Array:
        """Return each row's loudness, which the rounding error of a lag's energy scales with.

        An FFT's error follows the 2-norms of its inputs: here the power, and a mask of which a lag
        pairs at most `partners` samples. It also follows the largest output, which is the closer
        bound if a few samples are far louder than the rest. No sum passes the values' 1-norm, and
        a sum's error enters the energy times twice the mean, which cannot pass their peak.
        """
        norms = np.sqrt(np.einsum("...i,...i", self.power, self.power) * partners)
        sizes = abs(self.values)
        loudness: Array = np.minimum(norms, 2 * sizes.max(-1) * sizes.sum(-1))
        return loudness[..., None]


class Moments(NamedTuple):
    """The sums and energies of the samples that one input has in each lag's pairs."""

    sums: Array
    energies: Array  # the sums of squares about each lag's own mean


def _power(values: Array) -> Array:
    power: Array = values.real**2 + values.imag**2 if values.dtype.kind == "c" else values**2
    return power


def centre(values: Array, present: Array) -> Centred:
    """Scale and centre the samples of each row that are `present`."""
    wide = np.result_type(values, np.float64)
    values = np.where(present, values, 0).astype(wide, "C", copy=False)
    reals = values.view(np.float64)
    peaks = np.maximum(reals.max(-1, keepdims=True), -reals.min(-1, keepdims=True))
    exponents = np.minimum(_PEAK_BITS - np.frexp(peaks)[1], 1000)
    reals *= np.ldexp(1.0, exponents)
    values -= np.take_along_axis(values, present.argmax(-1, keepdims=True), -1)
    if present.all():
        values -= values.mean(-1, keepdims=True)
    else:  # a product with the mask is quicker than a masked subtraction
        values *= present
        values -= values.sum(-1, keepdims=True) / np.maximum(present.sum(-1, keepdims=True), 1)
        values *= present
    return Centred(values, present, _power(values), exponents)


def moments_of(sums: Array, squares: Array, pairs: Array) -> Moments:
    """Return the moments of lags with those sums and sums of squares. Overwrites `squares`."""
    squares -= _power(sums) / pairs
    return Moments(sums, squares)


def coefficients(products: Array, first: Moments, second: Moments, pairs: Array) -> Array:
    """Return Pearson's coefficient at each lag, or 0 if a side is flat. Overwrites `products`."""
    products -= first.sums * second.sums / pairs
    scale = np.sqrt(np.maximum(first.energies, 0)) * np.sqrt(np.maximum(second.energies, 0))
    products /= np.where(scale > 0, np.maximum(scale, abs(products)), np.inf)
    return products


def convolved(
    samples: Array, taps: Array, start: int, shape: tuple[int, ...], options: Options
) -> Array:
    """Return the convolution from output `start` on, in float64 or complex128.

    Quiet outputs are left as the FFT gives them.
    """
    sums = np.empty(shape, np.result_type(samples, taps, np.float64))
    plain = options.full_precision()._replace(exact=True)
    run_filter(float_filter, sums.dtype, plain, Rows(samples, Kernels(taps), start, sums))
    return sums
