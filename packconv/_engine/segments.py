"""Computes few outputs of a long kernel, as for ``maxlag``, by summing over its segments.

Each segment and the stretch of signal under it make one short row, so the cost follows
the number of outputs and the rows can go to different threads. Errors of the segments
add up while their outputs may cancel, so this is always done at full precision.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._engine._convolution import DotProducts
from packconv._engine._kernels import Kernels
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Rows
from packconv._engine.solver import Solver, SolverType, run_solver
from packconv._engine.trace import Trace
from packconv._types import Array, DType

_SHORTEST_ROW = 2**12
_MIN_TAPS = 2**14
# A dot product is summed in pieces so short that BLAS uses one thread, and float32 rounds little.
_PIECE = 2**12
_IN_PLACE = DotProducts()


def suits_segments(shape: Shape, options: Options) -> bool:
    """Return whether to sum over segments of the kernel. It is never true of a segment itself."""
    is_long = shape.taps >= max(_MIN_TAPS, 8 * shape.outputs)
    return is_long and not (options.companded or shape.outer)


def _dot(first: Array, second: Array, dtype: DType) -> complex:
    """Return the sum of the products: by BLAS if it needs no copy, else in double precision."""
    wide, whole = np.result_type(dtype, np.float64), len(first) // _PIECE * _PIECE
    a, b = first[:whole].reshape(-1, 1, _PIECE), second[:whole].reshape(-1, _PIECE, 1)
    if a.dtype == b.dtype == dtype and a.flags.c_contiguous and b.flags.c_contiguous:
        with np.errstate(all="ignore"):
            pieces = a @ b
    else:
        pieces = np.einsum("nij,nji->n", a, b, dtype=wide, casting="unsafe")
    total: complex = np.einsum("i->", pieces.ravel(), dtype=wide).item()
    if whole < len(first):
        total += np.einsum(
            "i,i", first[whole:], second[whole:], dtype=wide, casting="unsafe"
        ).item()
    return total


class SegmentSolver(Solver):
    """Cuts a long kernel into segments, solves for each, and adds the results."""

    def __init__(
        self, shape: Shape, result: DType, options: Options, traced: bool, solver_type: SolverType
    ) -> None:
        super().__init__(shape, result, options.full_precision(), traced)
        self._solver_type = solver_type
        # So few outputs would leave most lanes of a core's vectors idle.
        self._few = shape.outputs <= 4 and options.backend is None and options.method != "fft"
        self._in_place = self._few and result == shape.dtype
        self.driver = _IN_PLACE if self._in_place and not traced else None

    def finish(self, rows: Rows, outcome: int) -> None:
        for row in rows.each_row():
            if self._few:
                self._run_dot_products(row)
            else:
                self._run_in_segments(row)

    def _run_dot_products(self, row: Rows) -> None:
        length, taps, start, count = self.shape.extent
        arguments = row.signal, row.kernels, start, row.out, self.sink, None
        is_done = self._in_place and not _IN_PLACE.run(*arguments)
        for i in range(0 if is_done else count):
            last = start + i  # the sample under the first tap
            first, end = max(last - taps + 1, 0), min(last + 1, length)
            samples = row.signal[first:end]
            weights = row.kernels.array[last - end + 1 : last - first + 1][::-1]
            row.out[i] = _dot(samples, weights, self.shape.dtype)
        if row.trace:
            backend = "native_direct" if is_done else "numpy"
            row.trace.record_whole_row(backend, row.out, "dot products")

    def _run_in_segments(self, row: Rows) -> None:
        length, taps, start, count = self.shape.extent
        width = max(_SHORTEST_ROW, 1 << (4 * count - 1).bit_length()) - count + 1
        # Taps from `lowest` to `highest` meet the signal; from `first` to `end`, at every output.
        lowest, highest = max(start - length + 1, 0), min(start + count, taps)
        first = min(max(start + count - length, 0), highest)
        segments = max(min(start + 1, taps) - first, 0) // width
        end = first + segments * width

        kernel, passes, batches = row.kernels.array, row.trace and Trace([]), []
        sums = np.zeros((segments + 2, count), np.result_type(row.out.dtype, self.shape.dtype))
        if segments:
            windows = sliding_window_view(row.signal, width + count - 1)
            stretches = windows[start - first - width + 1 :: -width][:segments]
            middle = Kernels(kernel[first:end].reshape(segments, width))
            batches.append(Rows(stretches, middle, width - 1, sums[2:], passes))
        for edge, (lo, hi) in enumerate([(lowest, first), (end, highest)]):
            if lo < hi:
                batches.append(
                    Rows(row.signal, Kernels(kernel[lo:hi]), start - lo, sums[edge], passes)
                )
        for batch in batches:
            run_solver(self._solver_type, self.shape.dtype, self.options, batch)
        with np.errstate(invalid="ignore"):  # infinities of both signs
            row.out[...] = sums.sum(axis=0, dtype=np.result_type(sums.dtype, np.float64))
        if row.trace and passes:
            row.trace.summarize(passes, count, "summed over segments of the kernel")
