"""The checked arguments of a call to a public function."""

from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import parse_dtype
from packconv._arguments.keywords import integer, parse_axis, parse_flag, parse_mode, parse_options
from packconv._engine.edges import Boundary
from packconv._engine.options import Options
from packconv._types import DType

BOUNDARIES = ("zeros", "reflect", "mirror", "nearest", "wrap")
#: The values of ``normalize`` that only divide the plain correlation.
SCALINGS = ("coeff", "biased", "unbiased")
NORMALIZATIONS = ("cosine", "joint", "overlap", *SCALINGS)


class Call(NamedTuple):
    """Every argument but the arrays, checked."""

    mode: str
    options: Options
    axis: int | None = None
    dtype: DType | None = None
    correlate: bool = False
    maxlag: int | None = None
    normalize: bool | str = False
    boundary: Boundary | None = None  # None is zeros
    axes: tuple[int, ...] | None = None  # of an N-D convolution, if not all
    starts: tuple[int, ...] | None = None  # on each axis, the first output, if not the mode's own
    min_periods: int = 2  # the fewest pairs that give a coefficient under "overlap"
    sum_axis: int | None = None
    is_masked: bool = False  # the template has holes, as _coefficients/composed.py marks them
    broadcasts: bool = False  # `axes` came from ``axis=``, so the others broadcast in every mode


def _parse_normalize(normalize: Any) -> bool | str:
    if not isinstance(normalize, str):
        return parse_flag(normalize, f"normalize, unless it is one of {NORMALIZATIONS},")
    if normalize not in NORMALIZATIONS:
        raise ValueError(
            f"normalize must be True, False or one of {NORMALIZATIONS}, not {normalize!r}"
        )
    return str(normalize)


def _parse_min_periods(min_periods: Any, normalize: bool | str) -> int:
    """Return `min_periods`, raised to 2: pandas allows less, but one pair has no coefficient."""
    if min_periods is None:
        return 2
    if normalize != "overlap":
        raise ValueError(
            f"min_periods needs normalize='overlap', not normalize={normalize!r}; "
            "pass that, or omit min_periods"
        )
    return max(integer(min_periods, "min_periods", 0), 2)


def parse_sum_axis(sum_axis: Any, axis: Any, normalize: bool | str) -> int | None:
    if sum_axis is None:
        if normalize == "joint":
            raise ValueError("normalize='joint' needs sum_axis, the axis of the channels; pass it")
        return None
    if axis is None:
        raise ValueError("sum_axis needs axis, the axis of time; pass axis=-1 if that is the last")
    if normalize == "coeff":
        raise ValueError(
            "normalize='coeff' cannot be used with sum_axis; use 'joint', or scale the rows first"
        )
    return integer(sum_axis, "sum_axis")


def _parse_boundary(boundary: Any) -> Boundary | None:
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        raise ValueError(f"boundary must be one of {BOUNDARIES}, not {boundary!r}")
    return None if boundary == "zeros" else Boundary(boundary)


def check_call(
    mode: Any,
    axis: Any,
    dtype: Any,
    correlate: bool,
    maxlag: Any,
    normalize: Any,
    boundary: Any,
    min_periods: Any,
    sum_axis: Any,
    **options: Any,
) -> Call:
    normalize, boundary = _parse_normalize(normalize), _parse_boundary(boundary)
    if normalize == "overlap" and boundary is not None:
        raise ValueError("normalize='overlap' uses no value beyond the ends; omit boundary")
    mode, options["packing"] = parse_mode(mode, options["packing"])
    named = None if axis is None else parse_axis(axis)
    axes = named if isinstance(named, tuple) and len(named) > 1 else None
    return Call(
        mode,
        parse_options(**options),
        (None if axes else named[0]) if isinstance(named, tuple) else named,
        None if dtype is None else parse_dtype(dtype),
        correlate,
        None if maxlag is None else integer(maxlag, "maxlag", 0),
        normalize,
        boundary,
        axes,
        broadcasts=bool(axes),
        min_periods=_parse_min_periods(min_periods, normalize),
        sum_axis=parse_sum_axis(sum_axis, axis, normalize),
    )


def asked_dtype(dtype: DType | None, out: Any) -> DType | None:
    """Return the result's type as `dtype` or `out` names it, or None if neither does."""
    if out is None:
        return dtype
    if not isinstance(out, np.ndarray) or out.dtype.kind not in "biufcO":
        raise TypeError(f"out must be a numeric NumPy array, not {type(out).__name__}")
    if dtype is not None and dtype != out.dtype:
        raise ValueError(f"dtype is {dtype} but out holds {out.dtype}; give only out")
    asked: DType = out.dtype
    return asked


def refuse_one_dimensional_keywords(call: Call, reason: str, cure: str) -> None:
    given = {
        "packing or levels": call.options.companded,
        "maxlag": call.maxlag is not None,
        "normalize": call.normalize,
    }
    if any(given.values()):
        names = " or ".join(name for name in given if given[name])
        raise ValueError(f"{names} cannot be used {reason}; {cure}")
