"""N-D calls that would be slow or impossible one kernel at a time.

Each takes a signal, kernels and outputs as (*others, *convolved), where the others broadcast, and
gives the outputs of the full convolution from `starts` on.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from packconv._coefficients._tiles import CoefficientTiles
from packconv._coefficients.tiles import BANK_BYTES, Planes, readable, tile
from packconv._convolve.call import Call
from packconv._engine.edges import Boundary, extended
from packconv._types import Array


def _needed(
    signal: Array, kernels: Array, out: Array, starts: tuple[int, ...], call: Call
) -> Array:
    """Return the samples whose "valid" convolution is the outputs."""
    boundary = call.boundary or Boundary("constant", signal.dtype.type(0))
    for axis, start in enumerate(starts, -len(starts)):
        first, end = start - kernels.shape[axis] + 1, start + out.shape[axis]
        signal = extended(signal.swapaxes(axis, -1), first, end, boundary).swapaxes(axis, -1)
    return signal


def convolve_as_rows(
    solve: Callable[..., Any],
    signal: Array,
    kernels: Array,
    out: Array,
    starts: tuple[int, ...],
    call: Call,
) -> None:
    """Join the lines of each small image end to end, and pad those of its kernel to match.

    The values must be finite, since the padding is multiplied too.
    """
    samples, ndim = _needed(signal, kernels, out, starts, call), len(starts)
    sides, taps = samples.shape[-ndim:], kernels.shape[-ndim:]
    padded = np.zeros((*kernels.shape[: 1 - ndim], *sides[1:]), kernels.dtype)
    padded[tuple(map(slice, kernels.shape))] = kernels
    span = np.ravel_multi_index([n - 1 for n in taps], sides) + 1
    rows = (x.reshape(*x.shape[:-ndim], -1) for x in (samples, padded))
    plain = Call("valid", call.options.without_floor(), -1, out.dtype)
    sums = solve(next(rows), next(rows)[..., :span], plain)
    steps = (sums.strides[-1] * math.prod(sides[axis + 1 :]) for axis in range(ndim))
    out[...] = as_strided(sums, out.shape, (*sums.strides[:-1], *steps))


def correlate_in_tiles(
    signal: Array, kernels: Array, out: Array, starts: tuple[int, ...], call: Call
) -> None:
    """Fill `out` with coefficients. Under ``sum_axis``, the first convolved axis has channels."""
    ndim, is_complex = len(starts), out.dtype.kind == "c"
    samples = readable(_needed(signal, kernels, out, starts, call), is_complex)
    templates = readable(np.flip(kernels, tuple(range(-ndim, 0))).conj(), is_complex)
    target = readable(out, is_complex)
    arrays = [x[None, None] for x in (samples, templates, target)]
    if call.sum_axis is None:
        arrays, ndim = [np.expand_dims(x, -ndim - 1) for x in arrays], ndim + 1
    shape, holes = arrays[2].shape[:-ndim], np.isnan(arrays[1]) if call.is_masked else None

    def is_bank(axis: int) -> bool:  # whose templates can share the work on the signal
        is_alike = holes is None or (holes == holes.take([0], axis)).all()
        return bool(arrays[0].shape[axis] == 1 and is_alike)

    bank = max(filter(is_bank, range(len(shape))), key=shape.__getitem__)
    batches = max((i for i in range(len(shape)) if i != bank), key=shape.__getitem__)
    arrays[:2] = (np.broadcast_to(x, shape + x.shape[-ndim:]) for x in arrays[:2])
    signals, banks, targets = (
        np.moveaxis(x, (batches, bank), (-ndim - 2, -ndim - 1)) for x in arrays
    )
    rows, *sides = signals.shape[-ndim:]
    tiling = tile(tuple(sides), banks.shape[1 - ndim :], 8, False, call.is_masked)
    step = BANK_BYTES // (rows * tiling.wide.stored_bytes) + 1
    for index in np.ndindex(targets.shape[: -ndim - 2]):
        for first in range(0, shape[bank], step):
            some = (*index, slice(None), slice(first, first + step))
            planes = Planes(
                signals[index][:, 0],
                banks[some],
                range(rows),
                np.ones(rows),
                call.normalize,
                call.is_masked,
            )
            CoefficientTiles(planes, tiling, math.nan).fill_outputs(
                targets[some][:, :, 0], call.options.workers
            )
    if target is not out:
        out[...] = target
