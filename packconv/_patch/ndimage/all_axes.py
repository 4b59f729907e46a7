"""What runs in place of ``scipy.ndimage.correlate`` and ``convolve``."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import overlaps, real_parts
from packconv._arguments.keywords import integer
from packconv._convolve._solve import solve
from packconv._convolve.call import Call
from packconv._engine.edges import Boundary, split_at_edges
from packconv._engine.options import Options
from packconv._engine.rows import Reach, slabs_of
from packconv._patch.guards import (
    CORE_TYPES,
    ODD_TAPS,
    checking_arguments,
    need,
    need_gain,
    plain_array,
)
from packconv._patch.ndimage.arguments import (
    OUTPUT_TYPES,
    ROUNDING,
    boundary_of,
    need_defined_cast,
    output_array,
)
from packconv._patch.ties.direct import DirectSums, like_direct_sums, may_have_runs
from packconv._patch.ties.ordered import correlate_footprint, has_scipys_bits, sum_footprint
from packconv._types import Array

# An FFT costs as much for each output as ordered sums of this many weights.
_FFT_WEIGHTS = 128
# Samples in each of the slabs that are searched for flat areas.
_SLAB = 2**14


class Correlation(NamedTuple):
    """A correlation of real arrays. The weights are float64, and have the signal's axes."""

    signal: Array
    weights: Array
    starts: tuple[int, ...]
    boundary: Boundary | None

    @property
    def reaches(self) -> tuple[Reach, ...]:
        return tuple(map(Reach, self.weights.shape, self.starts))

    def run(self, options: Options, out: Array) -> Array:
        if not self._run_unordered(options, out):
            correlate_footprint(self.signal, self.weights, self.reaches, self.boundary, out)
        return out

    def _run_unordered(self, options: Options, out: Array) -> bool:
        """Fill `out` by packconv's own methods, or return False if ordered sums suit it better.

        Ordered sums still give the outputs around flat areas, where the last bit decides ties.
        """
        is_free = options.backend is None and not options.companded
        # The cost of ordered sums, in FFTs. A search for flat areas must save at least one.
        cost = np.count_nonzero(self.weights) / _FFT_WEIGHTS if is_free else np.inf
        if cost <= 1 or out.dtype.kind != "f" or self._would_spread_nan():
            return False
        sums = DirectSums.over_axes(self.signal, self.weights, self.reaches, self.boundary)
        options, may_tie = like_direct_sums(options, sums)
        if options.method == "direct" or (may_tie and (cost <= 2 or self.signal.ndim == 1)):
            return False
        flat = list(self._flat_slabs(out)) if may_tie else []
        if is_free and cost * (1 - sum(slab.size for _, slab in flat) / out.size) <= 1:
            return False
        options = options._replace(may_be_flat=False)  # those windows are summed again anyway
        call = Call("same", options, correlate=True, boundary=self.boundary, starts=self.starts)
        solve(self.signal, self.weights, call, out)
        for samples, slab in flat:
            sum_footprint(samples, self.weights, slab)
        return True

    def _would_spread_nan(self) -> bool:
        """Return whether a value that is not finite may lie under a weight that SciPy skips."""
        fill = self.boundary.value if self.boundary else 0
        return not (self.weights.all() or (np.isfinite(fill) and np.isfinite(self.signal).all()))

    def _flat_slabs(self, out: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the samples and the outputs of each slab that may hold a flat area."""
        sums = DirectSums(self.signal, self.weights, self.reaches, self.boundary)
        runs = sums.summarize_kernel().shortest_runs
        depths = [taps - 1 for taps in self.weights.shape]
        for box, samples, _ in split_at_edges(self.signal, self.reaches, out.shape, self.boundary):
            for slab in slabs_of(tuple(slice(0, n) for n in out[box].shape), depths, _SLAB):
                sides = zip(slab, depths, strict=True)
                needed = samples[tuple(slice(s.start, s.stop + depth) for s, depth in sides)]
                if may_have_runs(needed, runs):
                    yield needed, out[box][slab]


def _each(values: Any, name: str, count: int) -> list[int]:
    """Return the integers of an argument that may also be one integer, for `count` of them."""
    is_several = isinstance(values, tuple | list | range | np.ndarray)
    return [integer(value, name) for value in (values if is_several else [values] * count)]


def _laid_out(
    signal: Array, weights: Array, origin: Any, axes: Any, convolves: bool
) -> tuple[Array, tuple[int, ...]]:
    """Return the weights of a correlation over all axes, and its first output on each."""
    ndim = signal.ndim
    with checking_arguments():
        named = list(range(ndim)) if axes is None else _each(axes, "axes", 1)
        origins = _each(origin, "origin", len(named))
    need(all(-ndim <= axis < ndim for axis in named))
    named = [axis % ndim for axis in named]
    need(len(set(named)) == len(named) == len(origins) == weights.ndim)
    # SciPy gives the weights' axes to the named ones in ascending order. The origins follow the
    # order that was given, unless every axis is named.
    named = sorted(named) if len(named) == ndim else named
    weights = np.expand_dims(weights, tuple(axis for axis in range(ndim) if axis not in named))
    starts = [0] * ndim
    for axis, shift in zip(named, origins, strict=True):
        taps = weights.shape[axis]
        starts[axis] = taps // 2 + shift if convolves else (taps - 1) // 2 - shift
        # SciPy's reflection reads outside the array once it is four times the array's length away.
        need(0 <= starts[axis] < taps <= 4 * signal.shape[axis])
    return np.flip(weights) if convolves else weights.conj(), tuple(starts)


def _footprint(weights: Array) -> Array:
    """Return real weights in float64, with zeros for those that SciPy skips."""
    weights = weights.astype(float)
    weights[abs(weights) <= np.finfo(float).eps] = 0
    return weights


def _correlations(
    signal: Array, weights: Array, starts: tuple[int, ...], mode: Any, cval: Any
) -> list[Correlation]:
    """Return one correlation for each part of the signal with each part of the weights."""
    need(isinstance(cval, int | float | complex | np.number))
    fills = (cval.real, cval.imag) if signal.dtype.kind == "c" else (cval,)
    return [
        Correlation(samples, _footprint(taps), starts, boundary_of(mode, fill))
        for samples, fill in zip(real_parts(signal), fills, strict=True)
        for taps in real_parts(weights)
    ]


def _run(options: Options, correlations: list[Correlation], out: Array) -> None:
    """Fill `out`. Complex products are rounded as SciPy rounds them: part by part."""
    for correlation, part in zip(correlations, real_parts(out), strict=False):
        correlation.run(options, part)
    if len(correlations) == 4:
        *_, crossed, imaginary = correlations
        spare = np.empty(out.shape, crossed.signal.dtype.name)
        out.real -= imaginary.run(options, spare)
        out.imag += crossed.run(options, spare)


def _filter(
    options: Options,
    convolves: bool,
    input: Any,
    weights: Any,
    output: Any,
    mode: Any,
    cval: Any,
    origin: Any,
    axes: Any,
) -> Any:
    signal, kernel = plain_array(input, CORE_TYPES + "?"), plain_array(weights, CORE_TYPES + "?")
    need(np.isfinite(kernel).all(), ODD_TAPS)
    kernel, starts = _laid_out(signal, kernel, origin, axes, convolves)
    correlations = _correlations(signal, kernel, starts, mode, cval)
    need_gain(signal.size * (3 + 0.8 * np.count_nonzero(kernel)), 4 * signal.size)
    need(has_scipys_bits(), ROUNDING)
    if len(correlations) > 1:
        out = output_array(output, signal.shape, np.result_type(signal, np.complex64), "FD")
        need(not overlaps(out, signal), "an output that overlaps the input")
    else:
        out = output_array(output, signal.shape, signal.dtype, OUTPUT_TYPES)
        need_defined_cast(signal, correlations[0].weights, correlations[0].boundary, out)
    target = np.empty_like(out) if overlaps(out, signal) else out
    with np.errstate(all="ignore"):
        _run(options, correlations, target)
    if target is not out:
        out[...] = target
    return out


def correlate(
    options: Options,
    /,
    input: Any,
    weights: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Any:
    return _filter(options, False, input, weights, output, mode, cval, origin, axes)


def convolve(
    options: Options,
    /,
    input: Any,
    weights: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Any:
    return _filter(options, True, input, weights, output, mode, cval, origin, axes)
