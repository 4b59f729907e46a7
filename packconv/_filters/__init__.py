"""Filters: each computes a range of outputs for rows of one kind of value."""

from packconv._filters.base import Filter
from packconv._filters.floats import FloatFilter
from packconv._filters.integers import IntegerFilter
from packconv._filters.pearson import PearsonFilter
from packconv._filters.scipy_only import SciPyFilter, needs_scipy
from packconv._planner.options import Options
from packconv._types import Array, DType

__all__ = ["Filter", "make_filter"]


def make_filter(
    kernels: Array, working: DType, options: Options, normalize: bool = False, reused: bool = False
) -> Filter:
    """The filter that computes in `working`; `reused` if it will serve many calls."""
    if normalize:
        return PearsonFilter(kernels, working, options)
    if needs_scipy(working):
        return SciPyFilter(kernels, working, options.method)
    if working.kind in "fc":
        return FloatFilter(kernels, working, options, reused)
    return IntegerFilter(kernels, options, reused)
