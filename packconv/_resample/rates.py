"""Upsamples, filters and downsamples rows.

The polyphase core computes only the outputs that are kept. A long filter costs less as a bank of
its phases on the FFT, at the full rate. Errors there may gather in the outputs that are kept, so a
floor on the SNR is kept by using full precision.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from packconv._backends import isa
from packconv._backends.native import TIMING
from packconv._engine._cache import cached
from packconv._engine._kernels import Kernels
from packconv._engine._loop import Outcome
from packconv._engine.edges import Boundary, split_at_edges
from packconv._engine.floats import float_solver
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.planner import full_cost
from packconv._engine.rows import SLAB, Box, Reach, Rows, slabs_of
from packconv._engine.solver import STORE, run_solver
from packconv._resample._polyphase import Polyphase
from packconv._types import Array, DType

# Nanoseconds for each byte of a product on the polyphase core; and of an output at the full rate,
# to write it and read it again.
_PRODUCT, _KEEPING = 0.0042 * TIMING.direct, 0.15
# A packing or a backend is not worth computing more outputs than this for each that is kept.
_MAX_DOWN = 16


def polyphase_cost(
    taps: int, up: int, down: int, outputs: int, dtype: DType, options: Options
) -> float | None:
    """Return a row's nanoseconds on the polyphase core, or None to run at the full rate.

    `taps` is the length of each phase, and `dtype` is complex only if the kernel is.
    """
    frames = outputs * down // up + 1
    shape = Shape(frames + taps - 1, taps, taps - 1, frames, dtype, 1)
    span = taps + isa.VECTOR_BYTES / shape.real_size * down / up
    cost = outputs * _PRODUCT * min(span, 32 * taps) * shape.real_size * shape.n_parts**2
    if down <= _MAX_DOWN and (options.companded or options.backend or options.method == "fft"):
        return None
    if options.method == "direct" or down > taps:
        return cost
    at_full_rate = up * (full_cost(shape, options) + _KEEPING * frames * dtype.itemsize)
    return cost if cost <= at_full_rate else None


#: Takes a signal, the `start` of a `RateChange`, and the floating-point array to fill.
Resample: TypeAlias = Callable[[Array, int, Array], None]


class RateChange(NamedTuple):
    """A resampling: output i is sample ``start + i * down`` of the upsampled, filtered signal."""

    kernel: Array
    up: int
    down: int
    start: int

    @property
    def reach(self) -> Reach:
        return Reach(-(-len(self.kernel) // self.up), self.start, self.up, self.down)


def _slabs(signal: Array, change: RateChange, out: Array) -> Iterator[tuple[Array, int, Box]]:
    """Yield for each slab of `out`: the samples it needs, its `start` in them, and its box."""
    kernel, up, down, _ = change
    whole = tuple(slice(0, length) for length in out.shape)
    for box in slabs_of(whole, [len(kernel) // down], SLAB * up // max(up, down)):
        needed, start = change.reach.cropped(box[-1])
        yield signal[box[:-1]][..., needed], start, box


class _FullRateSolver:
    """Resamples by convolving with each phase of a kernel, as `dtype`. It holds no array.

    If the factors share a divisor, it must divide `start`. Only every so many taps then count,
    since the others meet only the zeros of upsampling.
    """

    is_polyphase = False

    def __init__(self, up: int, down: int, dtype: DType, options: Options) -> None:
        self._shared = math.gcd(up, down)
        self._up, self._down = up // self._shared, down // self._shared
        self._dtype, self._options = dtype, options

    def bind(self, kernel: Array, reused: bool) -> Resample:
        """Return the function that resamples with `kernel`."""
        return partial(self._run_phases, self._phases(kernel[:: self._shared], reused))

    def _phases(self, kernel: Array, reused: bool) -> Kernels:
        padded = np.zeros(-(-len(kernel) // self._up) * self._up, self._dtype)
        padded[: len(kernel)] = kernel
        return Kernels(padded.reshape(-1, self._up).T, reused)

    def _run_phases(self, phases: Kernels, signal: Array, start: int, out: Array) -> None:
        up, down, working = self._up, self._down, self._options.widened(out.dtype)
        start //= self._shared
        whole = tuple(slice(0, length) for length in out.shape)
        for box in slabs_of(whole, [phases.taps * up // down], SLAB // down):
            needed, phase = Reach(1, start, up, down).cropped(box[-1])
            kept = out[box]
            frames = np.empty((*kept.shape[:-1], needed.stop - needed.start, up), out.dtype)
            samples = signal[box[:-1]][..., None, :]
            rows = Rows(samples, phases, needed.start, frames.swapaxes(-1, -2))
            run_solver(float_solver, working, self._options, rows.trimmed())
            places = frames.reshape(*kept.shape[:-1], -1)[..., phase::down]
            kept[...] = places[..., : kept.shape[-1]]


class _PolyphaseSolver(_FullRateSolver):
    """Computes only the outputs that are kept, each in about `cost` nanoseconds."""

    is_polyphase = True

    def __init__(self, up: int, down: int, dtype: DType, options: Options, cost: float) -> None:
        super().__init__(up, down, dtype, options)
        self._driver = Polyphase(dtype, self._up, self._down, cost, options.workers)

    def bind(self, kernel: Array, reused: bool) -> Resample:
        taps = kernel if self._shared == 1 else kernel[:: self._shared]
        return partial(self._run, Kernels(taps, reused))

    def _run(self, kernels: Kernels, signal: Array, start: int, out: Array) -> None:
        outcome = self._driver.run(signal, kernels, start // self._shared, out, STORE, None)
        if not outcome:
            return
        if outcome == Outcome.had_nonfinite:
            self._run_phases(self._phases(kernels.array, False), signal, start, out)
            return
        change = RateChange(kernels.array, self._up, self._down, start // self._shared)
        for samples, place, box in _slabs(signal, change, out):  # of a type that it cannot read
            self._driver.run(samples.astype(out.dtype), kernels, place, out[box], STORE, None)


class _PartsSolver:
    """Resamples a real signal with each part of a complex kernel, which halves the products."""

    def __init__(self, real: "RateSolver") -> None:
        self._real = real
        self.is_polyphase: bool = real.is_polyphase

    def bind(self, kernel: Array, reused: bool) -> Resample:
        by_real, by_imaginary = (self._real.bind(x, reused) for x in (kernel.real, kernel.imag))

        def run(signal: Array, start: int, out: Array) -> None:
            by_real(signal, start, out.real)
            by_imaginary(signal, start, out.imag)

        return run


RateSolver: TypeAlias = _FullRateSolver | _PartsSolver


@cached
def rate_solver(
    taps: int, up: int, down: int, outputs: int, kinds: str, result: DType, options: Options
) -> RateSolver:
    """Return the solver for rows of so many `outputs`, from a kernel of so many `taps`.

    `kinds` has NumPy's letters for the kinds of the signal's and the kernel's types.
    """
    real, shared = np.finfo(result).dtype, math.gcd(up, down)
    if kinds[0] != "c" and kinds[1] == "c":
        return _PartsSolver(rate_solver(taps, up, down, outputs, "ff", real, options))
    if up * down > shared * shared:
        options = options.without_floor()
    dtype, options = result if kinds == "cc" else real, options._replace(replaces_direct=True)
    cost = polyphase_cost(-(-taps // up), up // shared, down // shared, outputs, dtype, options)
    if cost is None:
        return _FullRateSolver(up, down, dtype, options)
    return _PolyphaseSolver(up, down, dtype, options, cost / outputs)


def change_rate(
    signal: Array, change: RateChange, out: Array, edges: Boundary | Array | None, options: Options
) -> None:
    """Resample `signal` into the floating-point `out`. `start` must be a multiple of `down`.

    `edges` says what lies beyond the ends: None for zeros, a boundary rule, or each row's
    background, a level that is subtracted from its samples and added to its outputs. One solver
    computes every part, so that equal windows get equal bits.
    """
    kernel, up, down, start = change
    samples = np.result_type(signal, edges.value) if isinstance(edges, Boundary) else signal.dtype
    kinds = samples.kind + kernel.dtype.kind
    solver = rate_solver(len(kernel), up, down, out.shape[-1], kinds, out.dtype, options)
    run = solver.bind(kernel, edges is not None)
    if edges is None:
        run(signal, start, out)
    elif isinstance(edges, Boundary):
        for box, part, (first,) in split_at_edges(signal, [change.reach], out.shape, edges):
            run(part, first, out[box])
    else:
        for part, first, box in _slabs(signal, change, out):
            run(part - edges[box[:-1]], first, out[box])
            out[box] += edges[box[:-1]]
