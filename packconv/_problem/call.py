"""What a public function was asked."""

from typing import Any, NamedTuple

import numpy as np

from packconv._planner.options import Options
from packconv._problem.dtypes import parse_dtype
from packconv._problem.keywords import integer, parse_flag, parse_mode, parse_options
from packconv._types import DType


class Call(NamedTuple):
    """Every argument but the arrays, checked."""

    mode: str
    options: Options
    axis: int | None = None
    dtype: DType | None = None
    correlate: bool = False
    maxlag: int | None = None
    normalize: bool = False


def check_call(
    mode: Any, axis: Any, dtype: Any, correlate: bool, maxlag: Any, normalize: Any, **options: Any
) -> Call:
    mode, options["packing"] = parse_mode(mode, options["packing"])
    return Call(
        mode,
        parse_options(**options),
        None if axis is None else integer(axis, "axis"),
        None if dtype is None else parse_dtype(dtype),
        correlate,
        None if maxlag is None else integer(maxlag, "maxlag", 0),
        parse_flag(normalize, "normalize"),
    )


def asked_dtype(dtype: DType | None, out: Any) -> DType | None:
    """The result's type, if `dtype` or `out` names one."""
    if out is None:
        return dtype
    if not isinstance(out, np.ndarray) or out.dtype.kind not in "biufcO":
        raise TypeError(f"out must be a numeric NumPy array, not {type(out).__name__}")
    if dtype is not None and dtype != out.dtype:
        raise ValueError(f"dtype is {dtype} but out holds {out.dtype}; give only out")
    asked: DType = out.dtype
    return asked


def refuse_one_dimensional_keywords(call: Call, reason: str, cure: str) -> None:
    if call.options.companded or call.maxlag is not None or call.normalize:
        raise ValueError(f"packing, levels, maxlag and normalize cannot be used {reason}; {cure}")
