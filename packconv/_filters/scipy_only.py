"""Rows of types that the cores lack, long double and object, through SciPy."""

from packconv import _scipy
from packconv._blocks.trace import Trace
from packconv._filters.base import Filter
from packconv._types import Array, DType


def needs_scipy(dtype: DType) -> bool:
    """Whether the type is one that only SciPy can convolve."""
    return dtype.char in "gGO"


class SciPyFilter(Filter):
    def __init__(self, kernels: Array, dtype: DType, method: str) -> None:
        self.kernels, self.dtype, self.method = kernels.astype(dtype), dtype, method

    def _run(self, signal: Array, start: int, out: Array, trace: Trace | None) -> None:
        convolve = _scipy.original("convolve")
        for row, samples in enumerate(signal):
            kernel = self.kernels[row if len(self.kernels) > 1 else 0]
            full = convolve(samples.astype(self.dtype), kernel, "full", self.method)
            out[row] = full[start : start + out.shape[1]]
        if trace:
            trace.record_whole_rows("scipy", out, "no core has this type")
