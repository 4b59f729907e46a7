"""The pairs of samples at each lag of ``normalize="overlap"``, and the sums over them.

A lag is named by its index in the full convolution.
"""

from typing import NamedTuple

import numpy as np

from packconv._coefficients._pairs import match_pairs
from packconv._engine._kernels import Kernels
from packconv._engine.floats import float_solver
from packconv._engine.options import Options
from packconv._engine.rows import Rows
from packconv._engine.solver import run_solver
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
    run_solver(float_solver, sums.dtype, plain, Rows(samples, Kernels(taps), start, sums))
    return sums


# The cost of a convolution with the work around it, in pairs that are summed directly: for the
# call, and for each of its samples and outputs.
_CALL_COST, _SAMPLE_COST = 25_000, 2
# Lags that are closer than this cost less together than with a call for each.
_NEAR = _CALL_COST // (2 * _SAMPLE_COST)


def _as_columns(values: Array) -> Array:
    """Return a view of contiguous float64 or complex128 values, with a column for each part."""
    return values.view(np.float64).reshape(len(values), -1)


class Groups(NamedTuple):
    """A partition of an array of lags, as indices into it."""

    convolved: list[Array | slice]  # each keeps the lags in order
    direct: Array


class Pairing:
    """Two rows, and which of their samples are present."""

    def __init__(self, values: tuple[Array, Array], present: tuple[Array, Array]) -> None:
        self.values, self.present = values, present
        self.lengths = len(values[0]), len(values[1])
        self.counts = int(np.count_nonzero(present[0])), int(np.count_nonzero(present[1]))
        # A direct sum walks over the present samples of the input that has fewer.
        self._walked = int(self.counts[1] <= self.counts[0])
        self._pair_cost = 3 if any(row.dtype.kind == "c" for row in values) else 1
        self._places = np.flatnonzero(present[self._walked])

    def touched(self, lags: Array, side: int) -> slice:
        """Return the range of input `side` that the other input overlaps at some sorted lags."""
        first = max(int(lags[0]) - self.lengths[1 - side] + 1, 0)
        return slice(first, min(int(lags[-1]) + 1, self.lengths[side]))

    def _walks(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Return the range of the walked samples that the lags from `first` to `last` touch."""
        firsts, ends = first - (self.lengths[1 - self._walked] - 1), last + 1
        if len(self._places) == self.lengths[self._walked]:
            return np.maximum(firsts, 0), np.minimum(ends, len(self._places))
        return self._places.searchsorted(firsts), self._places.searchsorted(ends)

    def match_directly(self, lags: Array) -> Array:
        """Return the coefficients at `lags`, each summed directly from its own pairs."""
        wide, other = np.result_type(*self.values, np.float64), 1 - self._walked
        samples = np.ascontiguousarray(self.values[other], wide)
        present = np.ascontiguousarray(self.present[other]).view(np.uint8)
        taps = self.values[self._walked][self._places].astype(wide, copy=False)
        out = np.empty(len(lags), wide)
        walks = self._places, lags, *self._walks(lags, lags)
        match_pairs(_as_columns(samples), present, _as_columns(taps), *walks, _as_columns(out))
        return out

    def are_few(self, lags: Array) -> bool:
        """Return whether summing the lags directly clearly costs less than grouping them."""
        if len(lags) > _NEAR:
            return False
        firsts, ends = self._walks(lags, lags)
        return bool((ends - firsts).sum() <= 2 * _CALL_COST)

    def _width(self, first: Array, last: Array, side: int) -> Array:
        """Return how many samples of one input the lags from `first` to `last` touch."""
        lowest = np.maximum(first - (self.lengths[1 - side] - 1), 0)
        width: Array = np.minimum(last + 1, self.lengths[side]) - lowest
        return width

    def group(self, lags: Array, keys: Array | None, convolutions: int) -> Groups:
        """Return the sorted lags in groups that have the same key and share many samples.

        A group is summed directly if that costs less than `convolutions` convolutions.
        """
        order, cuts = None, np.zeros(len(lags) - 1, bool)
        if keys is not None:
            order = keys.argsort(kind="stable")
            lags, keys = lags[order], keys[order]
            cuts = keys[1:] != keys[:-1]
        if lags[-1] - lags[0] - len(lags) > _NEAR or keys is not None:
            apart = np.flatnonzero(lags[1:] - lags[:-1] > _NEAR)
            before, after = lags[apart], lags[apart + 1]
            shared = np.minimum(self._width(before, before, 0), self._width(after, after, 0))
            cuts[apart] |= after - before > shared

        edges = np.concatenate([[0], np.flatnonzero(cuts) + 1, [len(lags)]])
        first, last, sizes = lags[edges[:-1]], lags[edges[1:] - 1], np.diff(edges)
        samples = last - first + self._width(first, last, 0) + self._width(first, last, 1)
        firsts, ends = self._walks(first, last)
        walked = self._pair_cost * sizes * np.minimum(ends - firsts, min(self.lengths))
        is_direct = walked <= convolutions * (_CALL_COST + _SAMPLE_COST * samples)
        parts = [slice(edges[i], edges[i + 1]) for i in np.flatnonzero(~is_direct)]
        direct = np.flatnonzero(is_direct.repeat(sizes)) if is_direct.any() else edges[:0]
        if order is None:
            return Groups([*parts], direct)
        return Groups([order[part] for part in parts], order[direct])
