"""Upsamples, filters and downsamples rows.

The polyphase core computes only the outputs that are kept. A long filter costs less as a bank of
its phases on the FFT, at the full rate. Errors there may gather in the outputs that are kept, so a
floor on the SNR is kept by using full precision.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from packconv._blocks._engine import Kernels, Outcome, Polyphase
from packconv._filters.base import STORE, run_filter
from packconv._filters.boxes import SLAB, Box, slabs_of
from packconv._filters.edges import Boundary, Reach, split_at_edges
from packconv._filters.floats import float_filter
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._planner.rates import polyphase_cost
from packconv._types import Array, DType


class RateChange(NamedTuple):
    """A resampling: output i is sample ``start + i * down`` of the upsampled, filtered signal."""

    kernel: Array
    up: int
    down: int
    start: int

    @property
    def reach(self) -> Reach:
        return Reach(-(-len(self.kernel) // self.up), self.start, self.up, self.down)

    def reduced(self, dtype: DType) -> "RateChange":
        """Return the same resampling with coprime factors and phases of equal length."""
        kernel, up, down, start = self
        padded = np.zeros(self.reach.taps * up, dtype)
        padded[: len(kernel)] = kernel
        shared = math.gcd(up, down)  # the other taps meet only the zeros of upsampling
        return RateChange(padded[::shared].copy(), up // shared, down // shared, start // shared)


def _parts(array: Array) -> Array:
    """Return a view of a complex array's real and imaginary parts, along a new first axis."""
    return np.moveaxis(array[..., None].view(array.real.dtype), -1, 0)


def _slabs(signal: Array, change: RateChange, out: Array) -> Iterator[tuple[Array, int, Box]]:
    """Yield for each slab of `out`: the samples it needs, its `start` in them, and its box."""
    kernel, up, down, start = change
    whole = tuple(slice(0, length) for length in out.shape)
    for box in slabs_of(whole, [len(kernel) // down], SLAB * up // max(up, down)):
        place, last = (start + i * down for i in (box[-1].start, box[-1].stop - 1))
        first = max((place - len(kernel)) // up, 0)
        yield signal[box[:-1]][..., first : last // up + 1], place - first * up, box


def _run_real_kernel(signal: Array, change: RateChange, out: Array, driver: Polyphase) -> None:
    kernels = Kernels(change.kernel)
    if signal.dtype.kind == "c":
        signal, out = _parts(signal), _parts(out)
    elif out.dtype.kind == "c":
        out.imag = 0
    if driver.run(signal, kernels, change.start, out.real, STORE, None) == Outcome.not_run:
        for samples, place, box in _slabs(signal, change, out):
            copy = samples.astype(change.kernel.dtype)
            driver.run(copy, kernels, place, out.real[box], STORE, None)


def _run_polyphase(signal: Array, change: RateChange, out: Array, driver: Polyphase) -> None:
    kernel, up, down, _ = change
    if kernel.dtype.kind != "c":
        _run_real_kernel(signal, change, out, driver)
        return
    real, imaginary = kernel.real.copy(), kernel.imag.copy()
    for samples, place, box in _slabs(signal, change, out):
        part = out[box]
        by_imaginary = np.empty_like(part)
        _run_real_kernel(samples, RateChange(real, up, down, place), part, driver)
        _run_real_kernel(samples, RateChange(imaginary, up, down, place), by_imaginary, driver)
        with np.errstate(all="ignore"):  # infinities of both signs
            part.real -= by_imaginary.imag
            part.imag += by_imaginary.real


def _run_at_full_rate(signal: Array, change: RateChange, out: Array, options: Options) -> None:
    kernel, up, down, start = change
    bank = Kernels(kernel.reshape(-1, up).T)
    working = options.widened(out.dtype)
    whole = tuple(slice(0, length) for length in out.shape)
    for box in slabs_of(whole, [len(kernel) // down], SLAB // down):
        first, last = (start + i * down for i in (box[-1].start, box[-1].stop - 1))
        kept = out[box]
        frames = np.empty((*kept.shape[:-1], last // up - first // up + 1, up), out.dtype)
        rows = Rows(signal[box[:-1]][..., None, :], bank, first // up, frames.swapaxes(-1, -2))
        run_filter(float_filter, working, options, rows.trimmed())
        places = frames.reshape(*kept.shape[:-1], -1)[..., first % up :: down]
        kept[...] = places[..., : kept.shape[-1]]


def _choose_core(
    change: RateChange, count: int, options: Options
) -> Callable[[Array, RateChange, Array], None]:
    """Return the function that resamples each part of rows of `count` outputs.

    It is chosen once for all parts, so that equal windows get equal bits.
    """
    kernel, up, down, _ = change
    if up * down > 1:
        options = options.without_floor()
    options = options._replace(replaces_direct=True)
    cost = polyphase_cost(len(kernel) // up, up, down, count, kernel.dtype, options)
    if cost is None or not np.isfinite(kernel).all():  # it would meet the zeros beyond the ends
        return partial(_run_at_full_rate, options=options)
    driver = Polyphase(kernel.real.itemsize, up, down, cost / count, options.workers)
    return partial(_run_polyphase, driver=driver)


def change_rate(
    signal: Array, change: RateChange, out: Array, edges: Boundary | Array | None, options: Options
) -> None:
    """Resample `signal` into the floating-point `out`. `start` must be a multiple of `down`.

    `edges` says what lies beyond the ends: None for zeros, a boundary rule, or each row's
    background, a level that is subtracted from its samples and added to its outputs.
    """
    change = change.reduced(out.dtype if change.kernel.dtype.kind == "c" else out.real.dtype)
    run = _choose_core(change, out.shape[-1], options)
    if edges is None:
        run(signal, change, out)
    elif isinstance(edges, Boundary):
        for box, samples, (first,) in split_at_edges(signal, [change.reach], out.shape, edges):
            run(samples, change._replace(start=first), out[box])
    else:
        for samples, first, box in _slabs(signal, change, out):
            run(samples - edges[box[:-1]], change._replace(start=first), out[box])
            out[box] += edges[box[:-1]]
