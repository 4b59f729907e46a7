"""Rows of types that the cores lack, long double and object, through SciPy."""

from packconv import _scipy
from packconv._filters.base import Filter
from packconv._filters.rows import Rows
from packconv._types import DType


def needs_scipy(dtype: DType) -> bool:
    """Whether the type is one that only SciPy can convolve."""
    return dtype.char in "gGO"


class SciPyFilter(Filter):
    def run(self, rows: Rows) -> None:
        convolve, dtype = _scipy.original("convolve"), self.shape.dtype
        for row, samples in enumerate(rows.signal):
            kernel = rows.kernel(row).astype(dtype)
            full = convolve(samples.astype(dtype), kernel, "full", self.options.method)
            rows.out[row] = full[rows.start : rows.start + self.shape.outputs]
        if rows.trace:
            rows.trace.record_whole_rows("scipy", rows.out, "no core has this type")
