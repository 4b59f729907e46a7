"""Awkward images, and the definition of their scores in NumPy."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

KINDS = "noise", "smooth", "flat", "steps", "sparse", "gaps", "spikes", "offset", "tiled"


def image(rng, kind, shape):
    """Channels come first."""
    x = rng.standard_normal(shape)
    box = tuple(slice(n // 4, n // 4 + n // 2) for n in shape[1:])
    if kind == "smooth":
        for axis in range(1, x.ndim):
            x = x.cumsum(axis)
    elif kind == "flat":
        x[(..., *box)] = rng.choice([0, 0.3])
    elif kind == "steps":
        x = x[np.ix_(range(len(x)), *(np.arange(n) // 11 for n in shape[1:]))] + 1e-7 * (x > 2)
    elif kind == "sparse":
        x *= rng.random(shape) < 0.02
    elif kind == "gaps":
        x[(0, *box)], x[rng.random(shape) < 0.002] = np.nan, np.inf
    elif kind == "spikes":
        x[rng.random(shape) < 0.002], x[(..., *box)] = 1e12, 1e-9 * x[(..., *box)]
    elif kind == "offset":
        x += 1e6
    elif kind == "tiled":
        x = x[np.ix_(range(len(x)), *(np.arange(n) % 13 for n in shape[1:]))]
    return x


def scores(signal, template, normalize, mask=None, weights=None, gap=0):
    """Return every window's score. One channel that is not finite scores `gap`."""
    mask = np.broadcast_to(True if mask is None else mask, template.shape)
    weights = np.ones(len(template)) if weights is None else np.asarray(weights, float)
    weights = weights * mask.reshape(len(mask), -1).any(1)
    sums = np.zeros((4, *np.subtract(signal.shape, template.shape)[1:] + 1), complex)
    for x, t, counts, weight in zip(signal, template, mask, weights, strict=True):
        if not weight:
            continue
        x, t = (
            sliding_window_view(x + np.float64(0), t.shape)[..., counts],
            t[counts] + np.float64(0),
        )
        is_finite = np.isfinite(x).all(-1)
        x = np.where(is_finite[..., None], x, 0)
        if normalize in (True, "joint"):
            x, t = (v - v[..., :1] for v in (x, t))
            x, t = (v - v.mean(-1, keepdims=True) for v in (x, t))
        product, energy, own = (x * t.conj()).sum(-1), (abs(x) ** 2).sum(-1), (abs(t) ** 2).sum()
        if normalize in (True, "cosine"):
            product = product / np.sqrt(np.where(energy * own > 0, energy * own, 1))
        sums += weight * np.array(
            [product + np.where(is_finite, 0, gap), energy, 0 * energy + own, ~is_finite]
        )
    product, energy, own, gaps = sums[0], *sums[1:].real
    if normalize == "joint":
        product = np.where(
            gaps > 0, gap, product / np.sqrt(np.where(energy * own > 0, energy * own, 1))
        )
    else:
        product = product / weights.sum()
    return product if np.iscomplexobj(signal) or np.iscomplexobj(template) else product.real


def highest_neighbour(heights):
    padded, highest = np.pad(heights, 1, constant_values=-np.inf), np.full(heights.shape, -np.inf)
    for move in itertools.product(range(3), repeat=heights.ndim):
        if set(move) != {1}:
            highest = np.maximum(
                highest,
                padded[tuple(slice(i, i + n) for i, n in zip(move, heights.shape, strict=True))],
            )
    return highest


def matches(heights, threshold, distance, top=None):
    peaks = np.argwhere((heights >= highest_neighbour(heights)) & (heights >= threshold))
    is_free, taken = np.ones(heights.shape, bool), []
    for index in peaks[np.argsort(-heights[tuple(peaks.T)], kind="stable")].tolist():
        if is_free[tuple(index)] and len(taken) != top:
            taken.append(index)
            reach = np.broadcast_to(distance, len(index))
            is_free[
                tuple(slice(max(i - d + 1, 0), i + d) for i, d in zip(index, reach, strict=True))
            ] = False
    return sorted(taken)
