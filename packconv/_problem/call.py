"""What a public function was asked."""

from typing import Any, NamedTuple

import numpy as np

from packconv._planner.options import Options
from packconv._problem.dtypes import parse_dtype
from packconv._types import DType


class Call(NamedTuple):
    """Every argument but the two inputs."""

    mode: str
    options: Options
    axis: Any = None
    dtype: Any = None
    out: Any = None
    correlate: bool = False
    maxlag: Any = None
    normalize: bool = False


def asked_dtype(dtype: Any, out: Any) -> DType | None:
    """The result's type, if `dtype` or `out` names one."""
    if out is None:
        return None if dtype is None else parse_dtype(dtype)
    if not isinstance(out, np.ndarray) or out.dtype.kind not in "biufcO":
        raise TypeError(f"out must be a numeric NumPy array, not {type(out).__name__}")
    if dtype is not None and parse_dtype(dtype) != out.dtype:
        raise ValueError(f"dtype is {np.dtype(dtype)} but out holds {out.dtype}; give only out")
    return np.dtype(out.dtype)


def refuse_one_dimensional_keywords(call: Call, reason: str, cure: str) -> None:
    if call.options.companded or call.maxlag is not None or call.normalize:
        raise ValueError(f"packing, levels, maxlag and normalize cannot be used {reason}; {cure}")
