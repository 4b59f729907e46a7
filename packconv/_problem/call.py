"""What a public function was asked."""

from functools import lru_cache
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from packconv._backends.base import Backend
from packconv._backends.registry import find_backend
from packconv._planner.options import Options
from packconv._problem.dtypes import parse_dtype
from packconv._problem.keywords import integer, parse_flag, parse_levels, parse_mode, parse_options
from packconv._types import DType

# Another value, such as a tensor, may have the same hash after it has changed.
_UNCHANGING = (NoneType, str, int, float, tuple, type, np.generic, np.dtype, Backend)


class Call(NamedTuple):
    """Every argument but the arrays, checked."""

    mode: str
    options: Options
    axis: int | None = None
    dtype: DType | None = None
    correlate: bool = False
    maxlag: int | None = None
    normalize: bool = False


def parse_call(
    *,
    mode: Any,
    method: Any = "auto",
    snr_db: Any = None,
    packing: Any = None,
    levels: Any = None,
    backend: Any = None,
    block_size: Any = None,
    workers: Any = None,
    axis: Any = None,
    dtype: Any = None,
    correlate: bool = False,
    maxlag: Any = None,
    normalize: Any = False,
) -> Call:
    """Checking takes longer than a small convolution, so the outcome is remembered."""
    # The cache tells 1 from 1.0 and True, which are errors here, but not inside a pair.
    pair = None if levels is None else parse_levels(levels)
    core = find_backend(backend)
    given = (
        mode, method, snr_db, packing, pair, core, block_size, workers,
        axis, dtype, correlate, maxlag, normalize,
    )  # fmt: skip
    try:
        return _remembered(*given)
    except TypeError:  # perhaps only because it cannot be remembered
        pass
    return _parse(*given)


@lru_cache(maxsize=256, typed=True)
def _remembered(*given: Any) -> Call:
    if not all(isinstance(value, _UNCHANGING) for value in given):
        raise TypeError
    return _parse(*given)


def _parse(*given: Any) -> Call:
    mode, method, snr_db, packing, *execution, axis, dtype, correlate, maxlag, normalize = given
    mode, packing = parse_mode(mode, packing)
    return Call(
        mode,
        parse_options(method, snr_db, packing, *execution),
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
