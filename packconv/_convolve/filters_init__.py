"""Filters: one for each kind of value, be it floats, exact integers or Pearson's coefficient.

A filter is made for one shape of rows, and cached. It is given its kernels with each run.
"""

from packconv._filters.base import FilterKind
from packconv._filters.coefficients.overlap import OverlapKind
from packconv._filters.coefficients.pearson import CosineFilter, PearsonFilter
from packconv._filters.floats import float_filter
from packconv._filters.integers.exact import IntegerFilter
from packconv._filters.scipy_only import SciPyFilter, needs_scipy
from packconv._types import DType


def kind_for(working: DType, normalize: bool | str = False, min_periods: int = 2) -> FilterKind:
    """Return the kind of filter that computes in the type `working`, normalized as asked."""
    if normalize is True:
        return PearsonFilter
    if normalize == "cosine":
        return CosineFilter
    if normalize == "overlap":
        return OverlapKind(min_periods)
    if needs_scipy(working):
        return SciPyFilter
    return float_filter if working.kind in "fc" else IntegerFilter
