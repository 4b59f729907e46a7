"""Pearson's coefficient over just the pairs that overlap at each lag, leaving out those with a NaN.

Six convolutions of the centred inputs and their masks give each lag's count, sums and products. A
lag whose spread is too small beside their rounding is done again: with its neighbours, from only
the samples that they touch, or by itself.
"""

import numpy as np

from packconv._blocks._kernels import Kernels
from packconv._filters.base import Filter, run_filter
from packconv._filters.floats import float_filter
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import Array, DType

# A lag's energy about its mean must be this share of the inputs' to keep nine digits.
_QUIET = 1e-6
# Lags are done by themselves, this many pairs at a time, if that costs less than six convolutions.
_BATCH_PAIRS, _FEW_TAPS, _FEW_LAGS = 2**15, 16, 4


def _centred(values: Array, present: Array) -> Array:
    """Each row scaled by a power of two, less its mean. Exactly 0 if flat, and where absent."""
    wide = np.result_type(values, np.float64)
    values = np.where(present, values, 0).astype(wide, "C", copy=False)
    reals = values.view(np.float64)
    peaks = np.maximum(reals.max(-1, keepdims=True), -reals.min(-1, keepdims=True))
    reals *= np.ldexp(1.0, np.clip(-np.frexp(peaks)[1], -1020, 1020))
    pivots = np.take_along_axis(values, present.argmax(-1, keepdims=True), -1)
    np.subtract(values, pivots, out=values, where=present)
    means = values.sum(-1, keepdims=True) / np.maximum(present.sum(-1, keepdims=True), 1)
    np.subtract(values, means, out=values, where=present)
    return values


def _power(values: Array) -> Array:
    power: Array = values.real**2 + values.imag**2 if values.dtype.kind == "c" else values**2
    return power


def _quotient(products: Array, first: Array, second: Array, pairs: Array) -> Array:
    """The coefficient, from sums about the means."""
    scale = np.sqrt(np.maximum(first, 0)) * np.sqrt(np.maximum(second, 0))
    quotient: Array = products / np.where(scale > 0, np.maximum(scale, abs(products)), np.inf)
    quotient[np.broadcast_to(pairs < 2, quotient.shape)] = np.nan
    return quotient


def _match_alone(signal: Array, kernel: Array, outputs: Array) -> Array:
    """Those outputs, each from its own pairs. No pair holds an infinity."""
    places = outputs[:, None] - np.arange(len(kernel))
    windows = signal.take(places, mode="clip")
    paired = (places >= 0) & (places < len(signal)) & np.isfinite(windows) & np.isfinite(kernel)
    x, k = _centred(windows, paired), _centred(kernel, paired)
    return _quotient((x * k).sum(-1), _power(x).sum(-1), _power(k).sum(-1), paired.sum(-1))


class OverlapFilter(Filter):
    """Computes in float64. A floor on the SNR is kept by using full precision."""

    beyond = np.nan

    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        super().__init__(shape, result, options.without_floor(), traced)

    def follow_up(self, rows: Rows, outcome: int) -> None:
        for slab in rows.slabs():
            self._match(slab, self.options)

    def _match(self, rows: Rows, options: Options) -> None:
        """Only the products are computed as `options` say. The arrays are a table."""

        def convolved(samples: Array, taps: Array, asked: bool = False) -> Array:
            sums = np.empty(rows.out.shape, np.result_type(samples, taps, np.float64))
            work = Rows(samples, Kernels(taps), rows.start, sums, rows.trace if asked else None)
            how = options if asked else options.full_precision()._replace(exact=True)
            run_filter(float_filter, sums.dtype, how, work)
            return sums

        signal, kernels = rows.signal, rows.kernels.array
        has_x, has_k = np.isfinite(signal), np.isfinite(kernels)
        x, k = _centred(signal, has_x), _centred(kernels, has_k)
        x_power, k_power = _power(x), _power(k)
        pairs = np.rint(convolved(has_x, has_k))
        share = 1 / np.maximum(pairs, 1)
        x_sums, k_sums = convolved(x, has_k), convolved(has_x, k)
        x_energy = convolved(x_power, has_k) - _power(x_sums) * share
        k_energy = convolved(has_x, k_power) - _power(k_sums) * share
        products = convolved(x, k, True) - x_sums * k_sums * share
        if not (has_x.all() and has_k.all()):
            for masks in (np.isinf(signal), ~np.isnan(kernels)), (has_x, np.isinf(kernels)):
                if masks[0].any() and masks[1].any():
                    pairs[convolved(*masks) > 0.5] = 0
        rows.out[...] = _quotient(products, x_energy, k_energy, pairs)

        # An FFT's error follows the norms of its inputs, as far as one block of them reaches.
        taps = kernels.shape[-1]
        doubtful, flat = np.zeros(pairs.shape, bool), pairs < 2
        for energy, power in (x_energy, x_power), (k_energy, k_power):
            norms = np.sqrt(np.einsum("...i,...i", power, power) * min(taps, x.shape[-1]))
            doubtful |= energy < _QUIET * norms[..., None]
            flat |= norms[..., None] == 0
        doubtful &= ~flat
        for index in np.flatnonzero(doubtful.any(-1)).tolist():
            kernel = rows.kernels.row(index)
            self._redo(signal[index], kernel, rows.start, rows.out[index], doubtful[index])

    def _redo(self, signal: Array, kernel: Array, start: int, out: Array, doubtful: Array) -> None:
        lags, taps = np.flatnonzero(doubtful), len(kernel)
        runs = np.split(lags, np.flatnonzero(np.diff(lags) * taps > _BATCH_PAIRS) + 1)
        for run in [lags] if taps <= _FEW_TAPS else runs:
            lo, hi = int(run[0]), int(run[-1]) + 1
            first, lowest = max(start + lo - taps + 1, 0), max(start + lo - len(signal) + 1, 0)
            samples, weights = signal[first : start + hi], kernel[lowest : start + hi]
            offset = start - first - lowest
            few = min(len(samples), len(weights)) <= _FEW_TAPS or len(run) <= _FEW_LAGS
            if few or len(run) * len(weights) <= _BATCH_PAIRS:
                step = max(_BATCH_PAIRS // len(weights), 1)
                for batch in np.split(run, range(step, len(run), step)):
                    out[batch] = _match_alone(samples, weights, offset + batch)
            elif 2 * (hi - lo) > len(out) + 1:  # in halves, so that this ends
                for half in slice(lo, (lo + hi) // 2), slice((lo + hi) // 2, hi):
                    marked = np.zeros_like(doubtful)
                    marked[half] = doubtful[half]
                    self._redo(signal, kernel, start, out, marked)
            else:
                part = Rows(samples[None], Kernels(weights), offset + lo, out[None, lo:hi])
                self._match(part, self.options.full_precision())
