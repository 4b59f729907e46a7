"""Checks the array arguments, views them as rows, and chooses the types of results."""

import math
import sys
from collections import deque
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds, normalize_axis_index

from packconv._engine._cache import cached
from packconv._types import Array, DType

_NESTS = (list, tuple, deque)
_SCALARS = (int, float, complex, np.generic)


def is_dask(value: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def _hides_values(value: Any) -> bool:
    """Return whether any value is masked, in an array or in arrays nested in sequences."""
    if isinstance(value, np.ndarray):  # NumPy's masked arrays, and Astropy's
        mask = value.mask if hasattr(type(value), "mask") else None  # type: ignore[attr-defined]
        return mask is not None and bool(np.any(mask))
    if not isinstance(value, _NESTS):
        return False
    kinds = {kind for kind in set(map(type, value)) if not issubclass(kind, _SCALARS)}
    items = (item for item in value if type(item) in kinds) if kinds else ()
    return any(_hides_values(x if isinstance(x, _NESTS) else np.asanyarray(x)) for x in items)


def _unmasked(value: Any, name: str) -> Any:
    """Return a plain NumPy array, or raise if it is masked. A Dask array stays as it is."""
    lazy, masks = is_dask(value), sys.modules.get("numpy.ma")
    try:
        # Without numpy.ma, nobody can have made a mask.
        masked = masks is not None and (
            isinstance(value._meta if lazy else value, masks.MaskedArray) or _hides_values(value)
        )
        if not (masked or lazy):
            value = np.asanyarray(value)  # a netCDF variable, say, shows its mask only now
            masked = _hides_values(value)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if masked:
        cure = f"dask.array.ma.filled({name}, 0)" if lazy else f"{name}.filled(0)"
        raise TypeError(
            f"{name} is masked; fill it with 0 first, as in {cure}, or as floats with NaN"
        )
    return value if lazy else np.asarray(value)


def check_numeric(dtype: DType, name: str) -> None:
    if dtype.kind not in "fciubO":
        raise TypeError(f"{name} must hold numbers, not {dtype}")


def as_array(value: Any, name: str) -> Any:
    """Return `value` as a numeric NumPy array. A Dask array stays as it is."""
    if type(value) is not np.ndarray:
        if value is None:
            raise TypeError(f"{name} must be an array of numbers, not None")
        value = _unmasked(value, name)
    check_numeric(value.dtype, name)
    return value


def in_memory(value: Any, name: str) -> Array:
    """Return `value` as a plain NumPy array of any type, computing it if it is a Dask array."""
    if type(value) is np.ndarray:
        return value
    array: Array = _unmasked(value.compute() if is_dask(value) else value, name)
    return array


def to_numpy(value: Any, name: str) -> Array:
    """Return `value` as a numeric NumPy array, computing it if it is a Dask array."""
    if type(value) is np.ndarray and value.dtype.kind in "fciub":
        return value
    array: Array = as_array(in_memory(value, name) if is_dask(value) else value, name)
    return array


def check_sizes_known(shape1: tuple[int, ...], shape2: tuple[int, ...]) -> None:
    if any(map(math.isnan, shape1 + shape2)):
        raise ValueError("in1 or in2 has chunks of unknown size; call .compute_chunk_sizes() first")


def refuse_dask(in1: Any, in2: Any) -> None:
    """Raise if either input is a Dask array, since those are convolved along one axis only."""
    if is_dask(in1) or is_dask(in2):
        raise ValueError("Dask arrays are convolved along one axis only; pass axis=")


def align_shapes(
    shape1: tuple[int, ...], shape2: tuple[int, ...], axis: int
) -> tuple[int, tuple[int, ...]]:
    """Return `axis` as a negative index, and the broadcast shape of the other axes.

    As in NumPy's broadcasting, the shapes are aligned at their ends. A 1-D input serves every row.
    """
    if not (shape1 and shape2):
        raise ValueError(
            f"with axis, in1 and in2 must be at least 1-D; got shapes {shape1} and {shape2}"
        )
    ndim, others = max(len(shape1), len(shape2)), []
    index = normalize_axis_index(axis, ndim) - ndim
    for name, shape in ("in1", shape1), ("in2", shape2):
        if 1 < len(shape) < -index:
            raise ValueError(
                f"{name} of shape {shape} has no axis={axis} when shapes {shape1} and {shape2} are "
                f"aligned at their ends; give it {ndim} dimensions, by adding axes of length 1"
            )
        if len(shape) > 1:
            others.append(shape[:index] + shape[index:][1:])
    try:
        return index, np.broadcast_shapes(*others)
    except ValueError:
        raise ValueError(
            f"incompatible shapes for in1 and in2: {shape1} and {shape2}; "
            f"every axis but axis={axis} must match or have length 1"
        ) from None


def axes_within(axes: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    """Return the `axes` of an array as negative indices, in the order that they were given."""
    indices = tuple(axis % ndim - ndim for axis in axes if -ndim <= axis < ndim)
    if len(set(indices)) < len(axes):
        raise ValueError(f"axis={axes} must name different axes, of the {ndim} that the input has")
    return indices


def align_axes(in1: Any, in2: Any, axes: tuple[int, ...]) -> tuple[Any, Any, tuple[int, ...]]:
    """Return the inputs with equally many dimensions, and the `axes` as indices from 0."""
    ndim = max(in1.ndim, in2.ndim)
    indices = axes_within(axes, ndim)
    for name, x in ("in1", in1), ("in2", in2):
        if x.ndim < -min(indices):
            raise ValueError(
                f"{name} of shape {x.shape} lacks some of axis={axes} when the shapes are aligned "
                f"at their ends; give it {ndim} dimensions, by adding axes of length 1"
            )
        if not all(x.shape[i] for i in indices):
            raise ValueError(f"{name} cannot be empty; give at least one sample")
    first, second = (x[(None,) * (ndim - x.ndim)] for x in (in1, in2))
    for i, lengths in enumerate(zip(first.shape, second.shape, strict=True), -ndim):
        if i not in indices and len({*lengths, 1}) > 2:
            raise ValueError(
                f"incompatible shapes for in1 and in2: {in1.shape} and {in2.shape}; "
                f"every axis but axis={axes} must match or have length 1"
            )
    return first, second, tuple(i + ndim for i in indices)


def real_parts(values: Any) -> tuple[Any, ...]:
    """Return the real and imaginary parts of complex values, or else just the values."""
    return (values.real, values.imag) if values.dtype.kind == "c" else (values,)


def axis_last(array: Any, index: int) -> Any:
    """Return a view with that axis last. A 1-D array serves every row, and stays as it is."""
    if array.ndim == 1:
        return array
    index %= array.ndim
    return array.transpose((*range(index), *range(index + 1, array.ndim), index))


def axis_back(array: Any, index: int) -> Any:
    """Return a view with the last axis moved to `index`, which undoes `axis_last`."""
    last = array.ndim - 1
    index %= array.ndim
    return array if index == last else array.transpose((*range(index), last, *range(index, last)))


def _place_in_file(array: Any) -> tuple[Any, int, int] | None:
    root = array
    while isinstance(getattr(root, "base", None), np.ndarray):
        root = root.base
    if not isinstance(root, np.memmap) or root.filename is None:
        return None
    shift = root.offset - byte_bounds(root)[0]
    low, high = byte_bounds(array)
    return root.filename, low + shift, high + shift


def overlaps(out: Array, array: Array) -> bool:
    if np.may_share_memory(out, array):
        try:
            work: Any = 10_000  # before NumPy 2.5, its stubs allow only -1 and 0
            return bool(np.shares_memory(out, array, max_work=work))
        except np.exceptions.TooHardError:
            return True
    ours, theirs = _place_in_file(out), _place_in_file(array)
    if ours is None or theirs is None:
        return False
    return bool(ours[0] == theirs[0] and ours[1] < theirs[2] and theirs[1] < ours[2])


def check_out(out: Array, shape: tuple[int, ...], *inputs: Array) -> None:
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}, but the result has shape {shape}")
    if not out.flags.writeable:
        raise ValueError("out is read-only; pass a writable array")
    if any(overlaps(out, array) for array in inputs):
        raise ValueError("out overlaps an input; pass a separate array, or a copy of the input")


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


def needs_scipy(dtype: DType) -> bool:
    """Return whether the type is one that only SciPy can convolve."""
    return dtype.char in "gGO"
