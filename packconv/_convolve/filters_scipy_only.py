"""Rows of types that the cores lack, long double and object, through SciPy."""

from packconv import _scipy
from packconv._filters.base import Filter
from packconv._filters.rows import Rows
from packconv._types import DType


def needs_scipy(dtype: DType) -> bool:
    """Return whether the type is one that only SciPy can convolve."""
    return dtype.char in "gGO"


class SciPyFilter(Filter):
    def follow_up(self, rows: Rows, outcome: int) -> None:
        convolve, dtype = _scipy.original("convolve"), self.shape.dtype
        for row in rows.each_row():
            signal, kernel = row.signal.astype(dtype), row.kernels.array.astype(dtype)
            full = convolve(signal, kernel, "full", self.options.method)
            row.out[...] = full[row.start : row.start + self.shape.outputs]
            if row.trace:
                row.trace.record_whole_row("scipy", row.out, "no core has this type")
