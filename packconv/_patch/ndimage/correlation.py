"""Computes one real ``scipy.ndimage.correlate``: in SciPy's order, or on an FFT if that is safe."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from packconv._filters.boxes import slabs_of
from packconv._filters.edges import Boundary, Reach, split_at_edges
from packconv._patch.ties.direct import DirectSums, like_direct_sums, may_have_runs
from packconv._patch.ties.ordered import correlate_footprint, sum_footprint
from packconv._planner.options import Options
from packconv._problem._solve import solve
from packconv._problem.call import Call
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
