"""Pearson's coefficient over just the pairs that overlap at each lag, leaving out those with a NaN.

Six convolutions of the centred inputs and their masks give each lag's count, sums and products. A
lag whose spread is too small beside their rounding is done again, as doubtful.py describes.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from packconv._blocks._kernels import Kernels
from packconv._filters.base import Filter, run_filter
from packconv._filters.doubtful import Excerpt, Repair, Side
from packconv._filters.floats import float_filter
from packconv._filters.lags import Pairing
from packconv._filters.moments import (
    QUIET,
    Centred,
    Moments,
    centre,
    coefficients,
    convolved,
    moments_of,
)
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import Array, DType

# A long signal is matched in pieces of this many outputs, or this many for each tap. So the sums
# stay in the cache, and a loud sample puts only its own piece in doubt.
_PIECE, _PIECE_TAPS = 2**15, 12


def _row(table: Array, index: int) -> Array:
    """One row of a table, which may have only one row to serve for all."""
    rows = table.reshape(-1, table.shape[-1])
    row: Array = rows[index if len(rows) > 1 else 0]
    return row


def _side(centred: Centred, moments: Moments, doubtful: Array, row: int, partners: int) -> Side:
    """One row of an input's first sums."""
    whole = Excerpt.of(Centred(*(_row(part, row) for part in centred)), 0, partners)
    return Side(whole, Moments(moments.sums[row], moments.energies[row]), doubtful[row])


class OverlapFilter(Filter):
    """Computes in float64. A floor on the SNR is kept by using full precision."""

    def __init__(
        self, shape: Shape, result: DType, options: Options, traced: bool, min_periods: int
    ) -> None:
        super().__init__(shape, result, options.without_floor(), traced)
        self._min_periods = min_periods

    def follow_up(self, rows: Rows, outcome: int) -> None:
        width = max(_PIECE, _PIECE_TAPS * rows.kernels.taps)
        for slab in rows.slabs():
            for at in range(0, slab.out.shape[-1], width):
                out, trace = slab.out[:, at : at + width], slab.trace and slab.trace.at(0, at)
                self._match(Rows(slab.signal, slab.kernels, slab.start + at, out, trace).trimmed())

    def _count_pairs(self, rows: Rows, has_x: Array, has_k: Array) -> Array:
        """The pairs at each lag, or 0 if one of them holds an infinity."""
        count = partial(convolved, start=rows.start, shape=rows.out.shape, options=self.options)
        pairs: Array = np.rint(count(has_x, has_k))
        if not (has_x.all() and has_k.all()):
            signal, kernels = rows.signal, rows.kernels.array
            for masks in (np.isinf(signal), ~np.isnan(kernels)), (has_x, np.isinf(kernels)):
                if masks[0].any() and masks[1].any():
                    pairs[count(*masks) > 0.5] = 0
        return pairs

    def _match(self, rows: Rows) -> None:
        """Fill a table of outputs. Only the products are computed as the options say."""
        total = partial(convolved, start=rows.start, shape=rows.out.shape, options=self.options)
        inputs = rows.signal, rows.kernels.array
        x, k = (centre(values, np.isfinite(values)) for values in inputs)
        pairs = self._count_pairs(rows, x.present, k.present)
        undefined = pairs < self._min_periods
        np.maximum(pairs, 1, out=pairs)
        x_moments = moments_of(total(x.values, k.present), total(x.power, k.present), pairs)
        k_moments = moments_of(total(x.present, k.values), total(x.present, k.power), pairs)
        products = np.empty(pairs.shape, np.result_type(x.values, k.values))
        work = replace(rows, signal=x.values, kernels=Kernels(k.values), out=products)
        run_filter(float_filter, products.dtype, self.options, work)
        products = coefficients(products, x_moments, k_moments, pairs)
        products[undefined] = np.nan
        rows.out[...] = products

        partners = min(values.shape[-1] for values in inputs)
        x_loudness, k_loudness = x.loudness(partners), k.loudness(partners)
        varies = ~(undefined | (x_loudness == 0) | (k_loudness == 0))
        x_doubtful = varies & (x_moments.energies < QUIET * x_loudness)
        k_doubtful = varies & (k_moments.energies < QUIET * k_loudness)
        doubtful = x_doubtful | k_doubtful
        for row in np.flatnonzero(doubtful.any(-1)).tolist():
            values = _row(inputs[0], row), _row(inputs[1], row)
            pairing = Pairing(values, (_row(x.present, row), _row(k.present, row)))
            at, out = np.flatnonzero(doubtful[row]), rows.out[row]
            if pairing.are_few(at + rows.start):
                out[at] = pairing.match_directly(at + rows.start)
                continue
            first = _side(x, x_moments, x_doubtful, row, partners)
            second = _side(k, k_moments, k_doubtful, row, partners)
            Repair(pairing, rows.start, pairs[row], self.options).run(first, second, out)


@dataclass(frozen=True)
class OverlapKind:
    """Makes the filters that give NaN at a lag with fewer than `min_periods` pairs."""

    min_periods: int
    beyond: ClassVar[float] = np.nan

    def __call__(self, shape: Shape, result: DType, options: Options, traced: bool) -> Filter:
        return OverlapFilter(shape, result, options, traced, self.min_periods)
