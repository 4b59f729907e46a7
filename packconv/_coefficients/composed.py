"""Coefficients that are put together from others: the joint one, and those under a mask.

A channel's sum of products is its own coefficient times its two deviations, so the joint
coefficient is as accurate as Pearson's. A masked template has NaN in its holes, and infinity for
any other value that is not finite. Its Pearson's coefficient is that of ``normalize="overlap"``.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from packconv._coefficients._pearson import window_variances
from packconv._coefficients.overlap import OverlapSolverType
from packconv._coefficients.pearson import PearsonSolver, standardized
from packconv._engine._kernels import Kernels
from packconv._engine.edges import Boundary, extended
from packconv._engine.floats import float_solver
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import SLAB, Reach, Rows, rows_within, slabs_of
from packconv._engine.solver import Solver, SolverType, run_solver
from packconv._types import Array, DType


def _valid(solver_type: SolverType, options: Options, signal: Array, kernels: Array) -> Array:
    taps, dtype = kernels.shape[-1], np.result_type(signal, kernels, np.float64)
    rows = np.broadcast_shapes(signal.shape[:-1], kernels.shape[:-1])
    out = np.empty((*rows, signal.shape[-1] - taps + 1), dtype)
    run_solver(solver_type, dtype, options, Rows(signal, Kernels(kernels), taps - 1, out))
    return out


def _masked_cosines(signal: Array, kernels: Array, mask: Array, options: Options) -> Array:
    """Return the cosines of a finite signal. Each window is taken at a scale that suits it."""
    convolve = partial(_valid, float_solver, options._replace(replaces_direct=True))
    templates, cosines = standardized(np.where(mask, kernels, 0), kernels.dtype, False), np.zeros(1)
    sizes = abs(signal)
    is_usual = sizes.max() < 1e140 and not ((sizes < 1e-120) & (sizes > 0)).any()
    for scale in [1] if is_usual else [2.0**600, 1, 2.0**-600]:
        is_wide = ~(sizes * scale < 1e140)
        samples = np.where(is_wide, 0, signal * scale)
        energies = convolve(abs(samples) ** 2, mask).real
        suits = energies > 1e-250
        if is_wide.any():
            suits &= convolve(is_wide, mask) < 0.5
        cosines = np.where(suits, convolve(samples, templates) / np.sqrt(energies), cosines)
    return cosines / np.maximum(abs(cosines), 1)


def _masked_scores(signal: Array, kernels: Array, centres: bool, options: Options) -> Array:
    mask, is_finite = ~np.isnan(kernels), np.isfinite(signal)
    if centres:
        scores = _valid(OverlapSolverType(2), options, np.where(is_finite, signal, np.nan), kernels)
        np.copyto(scores, 0, where=mask.sum(-1, keepdims=True) < 2)
    else:
        scores = _masked_cosines(np.where(is_finite, signal, 0), kernels, mask, options)
    np.copyto(scores, np.nan, where=np.isinf(kernels).any(-1, keepdims=True))
    if not is_finite.all():
        scores[_valid(float_solver, Options(), ~is_finite, mask) > 0.5] = np.nan
    return scores


def _masked_variances(mask: Array, rows: Array, taps: int, scale: float) -> Array:
    """Return what `window_variances` does under a mask, by direct sums about one of its samples."""
    count = rows.shape[-1] - taps + 1
    shape = (*np.broadcast_shapes(rows.shape[:-1], mask.shape[:-1]), count)
    pivots, total, squares = (
        np.zeros(shape, rows.dtype),
        np.zeros(shape, rows.dtype),
        np.zeros(shape),
    )
    rows, is_first = rows * scale, mask & (mask.cumsum(-1) == 1)
    for at in np.flatnonzero(mask.reshape(-1, taps).any(0)):
        np.copyto(pivots, rows[..., at : at + count], where=is_first[..., at, None])
        values = np.where(mask[..., at, None], rows[..., at : at + count] - pivots, 0)
        total += values
        squares += abs(values) ** 2
    return np.asarray(squares - abs(total) ** 2 / np.maximum(mask.sum(-1, keepdims=True), 1))


def _deviations(rows: Array, taps: int, mask: Array | None) -> Array:
    """Return a fixed multiple of each window's standard deviation, over float64's whole range."""
    measure = window_variances if mask is None else partial(_masked_variances, mask)
    variances = measure(rows, taps, 1)
    deviations = np.sqrt(np.maximum(variances, 0) / (4 * taps))
    for scale, redone in (2.0**-600, ~(variances < 1e250)), (2.0**600, variances < 1e-250):
        if redone.any():  # a flat window of large values overflows, and stays 0
            again = np.sqrt(np.fmax(measure(rows, taps, scale), 0) / (4 * taps)) / scale
            np.copyto(deviations, again, where=redone & np.isfinite(again))
    return deviations


def _shares(rows: Array, taps: int, channels: int, mask: Array | None) -> Array:
    """Return the channels' deviations, scaled so that each window's have a 2-norm of 1, or 0."""
    deviations = _deviations(rows, taps, mask)
    *outer, _, count = deviations.shape
    deviations = np.broadcast_to(deviations, (*outer, channels, count))
    largest = deviations.max(-2, keepdims=True)
    shares = deviations / np.where(largest > 0, largest, 1)
    shares /= np.maximum(np.linalg.norm(shares, axis=-2, keepdims=True), 1)
    return shares


def _joint_scores(signal: Array, kernels: Array, is_masked: bool, options: Options) -> Array:
    """Return the coefficients of inputs whose channels are on axis -2, which is kept."""
    taps, mask = kernels.shape[-1], ~np.isnan(kernels) if is_masked else None
    if is_masked:
        scores = _masked_scores(signal, kernels, True, options)
    else:
        scores = _valid(PearsonSolver, options, signal, kernels)
    scores *= _shares(signal, taps, scores.shape[-2], None if mask is None else mask[..., ::-1])
    scores *= _shares(kernels, taps, scores.shape[-2], mask)
    total: Array = scores.sum(-2, keepdims=True)
    return total / np.maximum(abs(total), 1)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class ComposedType:
    """Makes the solvers of these coefficients. A joint result has a length of 1 on axis -2."""

    normalize: bool | str
    is_masked: bool

    def __call__(self, shape: Shape, result: DType, options: Options, traced: bool) -> Solver:
        return _ComposedSolver(shape, result, options.without_floor(), self)


class _ComposedSolver(Solver):
    def __init__(self, shape: Shape, result: DType, options: Options, kind: ComposedType) -> None:
        super().__init__(shape, result, options, False)
        self._kind = kind

    def finish(self, rows: Rows, outcome: int) -> None:
        reach, is_joint = Reach(self.shape.taps, rows.start), self._kind.normalize == "joint"
        dtype = np.result_type(self.shape.dtype, np.float64)
        zeros = Boundary("constant", rows.signal.dtype.type(0))
        channels = max(rows.signal.shape[-2], rows.kernels.array.shape[-2]) if is_joint else 1
        whole = tuple(slice(0, length) for length in rows.out.shape)
        for box in slabs_of(whole, [reach.taps - 1], max(SLAB // channels, 1)):
            inputs = (*box[:-2], slice(None), box[-1]) if is_joint else box
            needed = reach.samples(box[-1])
            samples = extended(
                rows_within(rows.signal, inputs, 1), needed.start, needed.stop, zeros
            )
            kernels = rows_within(rows.kernels.array, inputs, 1)
            with np.errstate(all="ignore"):
                samples, kernels = (np.require(x, dtype, ["C", "A"]) for x in (samples, kernels))
                if is_joint:
                    scores = _joint_scores(samples, kernels, self._kind.is_masked, self.options)
                else:
                    centres = self._kind.normalize is True
                    scores = _masked_scores(samples, kernels, centres, self.options)
            rows.out[box] = scores
