"""Few outputs of a long kernel, as ``maxlag`` asks for: a sum over segments of the kernel.

Each segment and the stretch of signal under it make one short row, so the cost follows
the number of outputs and the rows can go to different threads. Errors of the segments
add up while their outputs may cancel, so this is always done at full precision.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._blocks.trace import Trace
from packconv._filters.base import Filter
from packconv._planner.options import Options
from packconv._types import Array, DType

_SHORTEST_ROW = 2**12
_FEWEST_TAPS = 2**14


def suits_segments(taps: int, count: int, options: Options) -> bool:
    """True of no piece that a `SegmentFilter` makes."""
    return taps >= _FEWEST_TAPS and taps >= 8 * count and not options.companded


class SegmentFilter(Filter):
    """`make_filter` makes the filters for segments; `dtype` is the least to sum them in."""

    def __init__(
        self, kernels: Array, dtype: DType, options: Options, make_filter: Callable[[Array], Filter]
    ) -> None:
        self.kernels, self.dtype = kernels, np.result_type(dtype, np.float64)
        self.options, self.make_filter = options, make_filter

    def _run(self, signal: Array, start: int, out: Array, trace: Trace | None) -> None:
        # So few outputs would leave most lanes of a core's vectors idle.
        if out.shape[1] <= 4 and self.options.backend is None and self.options.method != "fft":
            _run_dot_products(self.dtype, signal, self.kernels, start, out, trace)
        else:
            _run_in_segments(self.make_filter, signal, self.kernels, start, out, trace)


def _run_dot_products(
    dtype: DType, signal: Array, kernels: Array, start: int, out: Array, trace: Trace | None
) -> None:
    length, taps = signal.shape[1], kernels.shape[1]
    for row, i in np.ndindex(out.shape):
        last = start + i  # the sample under the first tap
        first, end = max(last - taps + 1, 0), min(last + 1, length)
        samples = signal[row, first:end]
        weights = kernels[row if len(kernels) > 1 else 0, last - end + 1 : last - first + 1][::-1]
        pieces = [slice(at, at + _FEWEST_TAPS) for at in range(0, end - first, _FEWEST_TAPS)]
        out[row, i] = sum(
            np.einsum("i,i", samples[p], weights[p], dtype=dtype, casting="unsafe").item()
            for p in pieces
        )
    if trace:
        trace.record_whole_rows("numpy", out, "dot products")


def _run_in_segments(
    make_filter: Callable[[Array], Filter],
    signal: Array,
    kernels: Array,
    start: int,
    out: Array,
    trace: Trace | None,
) -> None:
    length, taps, count = signal.shape[1], kernels.shape[1], out.shape[1]
    width = max(_SHORTEST_ROW, 1 << (4 * count - 1).bit_length()) - count + 1
    # Taps from `lowest` to `highest` meet the signal; from `first` to `end`, at every output.
    lowest, highest = max(start - length + 1, 0), min(start + count, taps)
    first = min(max(start + count - length, 0), highest)
    segments = max(min(start + 1, taps) - first, 0) // width
    end = first + segments * width

    for row, samples in enumerate(signal):
        kernel = kernels[row if len(kernels) > 1 else 0]
        passes = trace and Trace([])
        parts = np.zeros((segments + 2, count), np.result_type(out.dtype, np.float32))
        if segments:
            windows = sliding_window_view(samples, width + count - 1)
            rows = windows[start - first - width + 1 :: -width][:segments]
            pieces = kernel[first:end].reshape(segments, width)
            make_filter(pieces).run(rows, width - 1, parts[2:], passes)
        for part, (lo, hi) in enumerate([(lowest, first), (end, highest)]):
            if lo < hi:
                edge = make_filter(kernel[None, lo:hi])
                edge.run(samples[None], start - lo, parts[part : part + 1], passes)
        with np.errstate(invalid="ignore"):  # infinities of both signs
            out[row] = parts.sum(axis=0, dtype=np.result_type(parts.dtype, np.float64))
        if trace and passes:
            trace.at(row, 0).summarize(passes, count, "summed over segments of the kernel")
