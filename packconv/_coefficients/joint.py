"""``normalize="joint"``: one coefficient over all channels, each about its own mean.

A channel's sum of products is its own coefficient times its two deviations. So the joint
coefficient is put together from Pearson's, and is as accurate as they are.
"""

import numpy as np

from packconv._coefficients._pearson import window_variances
from packconv._coefficients.pearson import PearsonSolver
from packconv._engine._kernels import Kernels
from packconv._engine.options import Options
from packconv._engine.rows import Rows
from packconv._engine.solver import run_solver
from packconv._types import Array


def _deviations(rows: Array, taps: int) -> Array:
    """Return a fixed multiple of each window's standard deviation, over float64's whole range."""
    variances = window_variances(rows, taps, 1)
    deviations = np.sqrt(np.maximum(variances, 0) / (4 * taps))
    for scale, redone in (2.0**-600, ~(variances < 1e250)), (2.0**600, variances < 1e-250):
        if redone.any():  # a flat window of large values overflows, and stays 0
            again = np.sqrt(np.fmax(window_variances(rows, taps, scale), 0) / (4 * taps)) / scale
            np.copyto(deviations, again, where=redone & np.isfinite(again))
    return deviations


def shares_of(rows: Array, taps: int, channels: int) -> Array:
    """Return the channels' deviations, scaled so that each window's have a 2-norm of 1, or 0."""
    deviations = _deviations(rows, taps)
    deviations = np.broadcast_to(deviations, (*rows.shape[:-2], channels, deviations.shape[-1]))
    largest = deviations.max(-2, keepdims=True)
    shares = deviations / np.where(largest > 0, largest, 1)
    shares /= np.maximum(np.linalg.norm(shares, axis=-2, keepdims=True), 1)
    return shares  # type: ignore[no-any-return]


def joint_coefficients(signal: Array, kernels: Array, options: Options) -> Array:
    """Return the "valid" coefficients of inputs whose channels are on axis -2, which is kept."""
    dtype, taps = np.result_type(signal, kernels, np.float64), kernels.shape[-1]
    signal, kernels = (np.require(x, dtype, "CA") for x in (signal, kernels))
    *rows, channels = np.broadcast_shapes(signal.shape[:-1], kernels.shape[:-1])
    scores = np.empty((*rows, channels, signal.shape[-1] - taps + 1), dtype)
    run_solver(PearsonSolver, dtype, options, Rows(signal, Kernels(kernels), taps - 1, scores))
    with np.errstate(all="ignore"):
        scores *= shares_of(signal, taps, channels)
        scores *= shares_of(kernels, taps, channels)
        total: Array = scores.sum(-2, keepdims=True)
        total /= np.maximum(abs(total), 1)
    return total
