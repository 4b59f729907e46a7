"""Pearson's coefficient over just the pairs that overlap at each lag, leaving out those with a NaN.

Six convolutions of the centred inputs and their masks give each lag's count, sums and products. A
lag whose deviation is too small beside their rounding is computed again, by recompute.py.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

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
from packconv._coefficients.recompute import Excerpt, Recomputation, Side
from packconv._engine._kernels import Kernels
from packconv._engine.floats import float_solver
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Rows
from packconv._engine.solver import Solver, run_solver
from packconv._types import Array, DType

# A long signal is matched in slabs of this many outputs, or this many for each tap. So the sums
# stay in the cache, and a loud sample puts only its own slab in doubt.
_PIECE, _PIECE_TAPS = 2**15, 12


def _row(table: Array, index: int) -> Array:
    """Return row `index` of a table, or its only row if that serves for all."""
    rows = table.reshape(-1, table.shape[-1])
    row: Array = rows[index if len(rows) > 1 else 0]
    return row


class _Input:
    """The signal or the kernels of a table, with its moments at each lag."""

    moments: Moments
    inaccurate: Array

    def __init__(self, values: Array, partners: int) -> None:
        self.centred = centre(values, np.isfinite(values))
        self.loudness, self._partners = self.centred.loudness(partners), partners

    def take_sums(self, sums: Array, squares: Array, pairs: Array) -> None:
        """Set the moments, from the convolutions with the other input's mask."""
        self.moments = moments_of(sums, squares, pairs)
        self.inaccurate = self.moments.energies < QUIET * self.loudness

    def side(self, row: int) -> Side:
        """Return one row as the `Side` that `Recomputation` works on."""
        centred = Centred(*(_row(part, row) for part in self.centred))
        whole = Excerpt.of(centred, 0, self._partners)
        return Side(whole, Moments(*(sums[row] for sums in self.moments)), self.inaccurate[row])


class OverlapSolver(Solver):
    """Computes in float64. A floor on the SNR is kept by using full precision."""

    def __init__(
        self, shape: Shape, result: DType, options: Options, traced: bool, min_periods: int
    ) -> None:
        super().__init__(shape, result, options.without_floor(), traced)
        self._min_periods = min_periods

    def finish(self, rows: Rows, outcome: int) -> None:
        width = max(_PIECE, _PIECE_TAPS * rows.kernels.taps)
        for slab in rows.slabs():
            if slab.kernels.count == 1:  # which may have more axes than the table
                slab.kernels = Kernels(slab.kernels.row(0))
            for at in range(0, slab.out.shape[-1], width):
                out, trace = slab.out[:, at : at + width], slab.trace and slab.trace.at(0, at)
                self._match(Rows(slab.signal, slab.kernels, slab.start + at, out, trace).trimmed())

    def _count_pairs(self, rows: Rows, has_x: Array, has_k: Array) -> Array:
        """Return the number of pairs at each lag, or 0 where a pair holds an infinity."""
        count = partial(convolved, start=rows.start, shape=rows.out.shape, options=self.options)
        pairs: Array = np.rint(count(has_x, has_k))
        if not (has_x.all() and has_k.all()):
            signal, kernels = rows.signal, rows.kernels.array
            for masks in (np.isinf(signal), ~np.isnan(kernels)), (has_x, np.isinf(kernels)):
                if masks[0].any() and masks[1].any():
                    pairs[count(*masks) > 0.5] = 0
        return pairs

    def _match(self, rows: Rows) -> None:
        """Fill ``rows.out`` with coefficients. Only the products use the accuracy options."""
        total = partial(convolved, start=rows.start, shape=rows.out.shape, options=self.options)
        partners = min(rows.signal.shape[-1], rows.kernels.taps)
        first, second = _Input(rows.signal, partners), _Input(rows.kernels.array, partners)
        x, k = first.centred, second.centred
        pairs = self._count_pairs(rows, x.present, k.present)
        undefined = pairs < self._min_periods
        np.maximum(pairs, 1, out=pairs)
        first.take_sums(total(x.values, k.present), total(x.power, k.present), pairs)
        second.take_sums(total(x.present, k.values), total(x.present, k.power), pairs)

        products = np.empty(pairs.shape, np.result_type(x.values, k.values))
        work = replace(rows, signal=x.values, kernels=Kernels(k.values), out=products)
        run_solver(float_solver, products.dtype, self.options, work)
        products = coefficients(products, first.moments, second.moments, pairs)
        products[undefined] = np.nan
        rows.out[...] = products

        varies = ~(undefined | (first.loudness == 0) | (second.loudness == 0))
        first.inaccurate &= varies
        second.inaccurate &= varies
        self._repair(rows, first, second, pairs)

    def _repair(self, rows: Rows, first: _Input, second: _Input, pairs: Array) -> None:
        """Compute the doubtful lags again."""
        inaccurate = first.inaccurate | second.inaccurate
        for row in np.flatnonzero(inaccurate.any(-1)).tolist():
            values = _row(rows.signal, row), _row(rows.kernels.array, row)
            present = _row(first.centred.present, row), _row(second.centred.present, row)
            pairing, at, out = (
                Pairing(values, present),
                np.flatnonzero(inaccurate[row]),
                rows.out[row],
            )
            if pairing.are_few(at + rows.start):
                out[at] = pairing.match_directly(at + rows.start)
            else:
                repair = Recomputation(pairing, rows.start, pairs[row], self.options)
                repair.run(first.side(row), second.side(row), out)


@dataclass(frozen=True)
class OverlapSolverType:
    """Makes the solvers that give NaN at a lag with fewer than `min_periods` pairs."""

    min_periods: int
    beyond: ClassVar[float] = np.nan

    def __call__(self, shape: Shape, result: DType, options: Options, traced: bool) -> Solver:
        return OverlapSolver(shape, result, options, traced, self.min_periods)
