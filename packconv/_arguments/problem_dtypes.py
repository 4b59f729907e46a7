"""Which type a result has, and which it is computed in."""

from typing import Any

import numpy as np

from packconv._planner.cache import cached
from packconv._types import DType


def parse_dtype(dtype: Any) -> DType:
    try:
        parsed: DType = np.dtype(dtype)
    except (TypeError, ValueError):
        raise TypeError(f"dtype must be a NumPy type such as np.float64, not {dtype!r}") from None
    if parsed.kind not in "biufcO":
        raise TypeError(f"dtype must be numeric, not {parsed}")
    return parsed


def as_fft_input(dtype: DType) -> DType:
    """Return the type that ``scipy.fft`` converts this one to."""
    return np.result_type(dtype, np.float32) if dtype.kind in "fc" else np.dtype(np.float64)


@cached
def choose_dtypes(
    first: DType, second: DType, asked: DType | None, floating: bool
) -> tuple[DType, DType]:
    """Return the type to compute in and the result's. With `floating`, integers become floats."""
    natural = np.result_type(first, second)
    if floating and natural.kind != "O":
        natural = as_fft_input(natural)
    result = natural if asked is None else asked
    rank = "biufcO".index
    if max(rank(natural.kind), 2) > max(rank(result.kind), 2) or (
        result.kind == "b" and natural.kind != "b"
    ):
        raise TypeError(
            f"dtype (or the type of out) is {result}, which cannot hold a result of type "
            f"{natural}; use {natural} and convert afterwards"
        )
    if result.kind in "biu":
        return np.dtype(np.int64), result
    if result.kind == "O":
        return result, result
    real = np.finfo(result).dtype
    return np.result_type(natural, real, np.float32), result
