"""Estimates the shift between two images or volumes.

At each lag the score is Pearson's coefficient of the parts that overlap. The lags that keep half of
each axis in the overlap need half the work, so the others are tried only if none of those is good.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from packconv._backends.isa import builds_of
from packconv._convolve.call import Call
from packconv._convolve.planning import solver_of
from packconv._delay.peaks import GRID, INVERTED, interpolation
from packconv._engine._cache import cached
from packconv._engine._kernels import Kernels
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Volume
from packconv._engine.solver import Solver
from packconv._engine.strips import Extent
from packconv._types import Array

_OVERLAPS = builds_of("packconv._delay._overlaps", 8)[8]  # see _overlaps.pyi
_REACH = 12  # lags on each side of a peak that its interpolation reads
_GOOD = 0.9
_MIN_OVERLAP = 0.25  # of the largest. A few pixels can match by chance, so less is penalized.
_FLOOR = 1e-4  # of the images' norms; the rounding of float32 would show in a quieter overlap
_TIE = 1e-5
_MAX_MOVES = 32


def _centred(image: Array, rescales: bool = True) -> tuple[Array, float]:
    """Return the image about its mean and at a moderate scale, and its 2-norm. That may be NaN."""
    values = np.subtract(image, image.flat[0], dtype=float, order="C", casting="unsafe")
    values -= values.mean()
    norm = math.sqrt(np.vdot(values, values))
    if 1e-9 < norm < 1e9:
        return values, norm
    if 1e-140 < norm < math.inf:
        return values / norm, 1
    return _centred(image / abs(image).max(), False) if rescales else (values, math.nan)


@cached
def _solver(extents: tuple[Extent, ...], options: Options) -> Solver:
    *outer, last = extents
    call, single = Call("full", options._replace(method="fft")), np.dtype(np.float32)
    return solver_of(call, Shape(*last, single, 1, tuple(outer)), single, 2**40, False)


def _planes(
    values: Array, lengths: tuple[int, ...], at: tuple[int, ...]
) -> tuple[Array, Array | None]:
    """Return the values and their squares, summed over the overlap on all but the last two axes."""
    if not at:
        return values, None
    part = values[tuple(slice(max(i - n + 1, 0), i + 1) for i, n in zip(at, lengths, strict=False))]
    lines = part.reshape(-1, *part.shape[-2:])
    return lines.sum(0), np.einsum("ijk,ijk->jk", lines, lines)


def _overlaps(extent: Extent) -> Array:
    length, taps, start, count = extent
    ends = np.arange(start + 1, start + 1 + count)
    return np.minimum(np.minimum(ends, length + taps - ends), min(length, taps))


def _coefficients(
    late: Array, flipped: Array, extents: tuple[Extent, ...], floor: float, options: Options
) -> Array:
    starts, out = [x.start for x in extents], np.empty([x.outputs for x in extents], np.float32)
    volume = Volume(late, Kernels(flipped), starts[-1], out, None, tuple(starts[:-1]))
    _solver(extents, options).run(volume)
    depths = reduce(np.multiply.outer, map(_overlaps, extents[:-2]), np.array(1))
    for index in np.ndindex(out.shape[:-2]):
        at = tuple(i + start for i, start in zip(index, starts, strict=False))
        sides = _planes(late, flipped.shape, at), _planes(flipped, late.shape, at)
        _OVERLAPS.divide_by_overlaps(out[index], *sides, starts[-2:], depths[index], floor)
    return out


def _highest(coefficients: Array, shares: list[Array], absolute: bool) -> tuple[int, ...]:
    """Return the index of the best lag. Of lags that match equally well, most overlaps at that."""
    highest, lowest = coefficients.max(), coefficients.min() if absolute else 0
    is_inverted = absolute and -INVERTED * lowest > highest
    is_best = coefficients <= lowest + _TIE if is_inverted else coefficients >= highest - _TIE
    best = np.unravel_index(np.flatnonzero(is_best), is_best.shape)
    chosen = np.argmax(np.prod([share[i] for share, i in zip(shares, best, strict=True)], 0))
    return tuple(int(i[chosen]) for i in best)


def _summit(
    coefficients: Array, index: Array, firsts: Array, lasts: Array, sign: float
) -> tuple[Array, float]:
    """Climb the interpolated coefficients from `index`. Return the top's place and height."""
    for _ in range(_MAX_MOVES):
        fine = coefficients[tuple(slice(max(i - _REACH, 0), i + _REACH + 1) for i in index)]
        for i, length in zip(index, coefficients.shape, strict=True):
            reach = min(_REACH, i, length - 1 - i)
            lines = fine[min(i, _REACH) - reach :][: 2 * reach + 1]
            weights = interpolation(reach) if reach else np.ones((1, len(GRID)))
            fine = np.tensordot(lines, weights, (0, 0))
        fine *= sign
        places = index[:, None] + GRID
        is_inside = (firsts[:, None] <= places) & (places <= lasts[:, None]) & (abs(GRID) <= 1)
        inside = tuple(slice(row.argmax(), row.argmax() + row.sum()) for row in is_inside)
        top = np.add(
            np.unravel_index(fine[inside].argmax(), fine[inside].shape), is_inside.argmax(1)
        )
        place = index + GRID[top]
        if abs(GRID[top]).max() < 0.75:
            break
        index = np.rint(place).astype(int)
    moves, height = np.eye(len(top), dtype=int), float(fine[tuple(top)])
    rise, fall = (height - fine[tuple(top[:, None] + step)] for step in (-moves, moves))
    shift = np.nan_to_num((rise - fall) / (rise + fall) / 2).clip(-0.5, 0.5) * (GRID[1] - GRID[0])
    return np.clip(place + shift, firsts, lasts), height


def _ranges(late: Array, early: Array, maxlag: int | None) -> Iterator[tuple[Array, Array]]:
    """Yield the first and the last lags to search: those with half an overlap, and then all."""
    lengths, taps, before = np.array(late.shape), np.array(early.shape), None
    limit = max(*late.shape, *early.shape) if maxlag is None else min(maxlag, 2**40)
    for least in -(-np.minimum(lengths, taps) // 2), 1:
        ends = np.array([least - taps, lengths - least]).clip(-limit, limit)
        if not np.array_equal(ends, before):  # type: ignore[arg-type]
            yield ends[0], ends[1]
        before = ends


def shift_between(
    late: Array, early: Array, maxlag: int | None, absolute: bool, options: Options
) -> tuple[Array | float, float]:
    """Return the lag along each axis, and the score."""
    if early.size > late.size:
        lag, score = shift_between(early, late, maxlag, absolute, options)
        return 0 - lag, score
    (late, norm), (flipped, other) = _centred(late), _centred(np.flip(early))
    taps, lags, score = np.array(early.shape), np.nan, 0.0
    for firsts, lasts in _ranges(late, early, maxlag) if norm * other > 0 else ():
        lows, highs = (
            np.maximum(firsts - _REACH, 1 - taps),
            np.minimum(lasts + _REACH + 1, late.shape),
        )
        columns = (x.tolist() for x in (taps, lows + taps - 1, highs - lows))
        extents = tuple(map(Extent, late.shape, *columns))
        coefficients = _coefficients(late, flipped, extents, _FLOOR * norm * other, options)
        firsts, lasts = firsts - lows, lasts - lows
        inner = tuple(map(slice, firsts, lasts + 1))
        shares = [_overlaps(x)[side] / min(x[:2]) for x, side in zip(extents, inner, strict=True)]
        weighted = coefficients[inner]
        if math.prod(share.min() for share in shares) < _MIN_OVERLAP:
            weighted = weighted * _penalty(
                reduce(np.multiply.outer, [x.astype("f") for x in shares])
            )
        index = _highest(weighted, shares, absolute)
        sign = -1 if absolute and weighted[index] < 0 else 1
        place, height = _summit(coefficients, firsts + index, firsts, lasts, sign)
        share = math.prod(x[i] for x, i in zip(shares, index, strict=True))
        lags, score = place + lows, min(height, 1) * _penalty(share)
        if score >= _GOOD and sign > 0 and ((firsts < place) & (place < lasts)).all():
            break
    return (lags, score) if score > _TIE else (math.nan, 0)


def _penalty(share: Any) -> Any:
    return np.sqrt(np.minimum(share / _MIN_OVERLAP, 1))
