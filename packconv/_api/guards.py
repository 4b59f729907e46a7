"""What a stand-in checks before it takes a call, and what it must then keep of its original."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from packconv._planner.options import Options
from packconv._problem.arrays import as_array, is_dask
from packconv._problem.keywords import integer
from packconv._types import Array

#: An original keeps the calls that take it fewer nanoseconds. Planning a new shape takes half that.
LEAST_TIME = 300_000.0
# Nanoseconds that packconv needs for each row, whatever its length.
_ROW = 200
CORE_TYPES = "bBhHiIlLqQfdFD"
# In float32, up to so many taps cost less summed directly than on an FFT in float64.
_MOST_SINGLE_TAPS = 96


def need(condition: object) -> None:
    if not condition:
        raise ValueError("this is for the original")


def need_gain(theirs: float, samples: int, rows: int = 1) -> None:
    """`theirs` is about the original's nanoseconds, on a Zen 3; `samples` are read or written."""
    need(theirs > LEAST_TIME + samples + _ROW * rows)


def need_gain_in_1d(first: Array, second: Array, mode: str) -> None:
    """Over NumPy, whose dot products are hard to beat when they are few."""
    taps, length = sorted((first.size, second.size))
    outputs = length - taps + 1 if mode == "valid" else length
    need_gain(0.25 * outputs * taps, length + 30 * taps)


def rows_of(signal: Array, kernel: Array) -> int:
    """How many the signal is cut into, if the kernel is 1-D in effect."""
    lengths = [n for n, taps in zip(signal.shape, kernel.shape, strict=True) if taps > 1]
    return signal.size // lengths[0] if len(lengths) == 1 else 1


def suited(value: Any) -> Array | None:
    """The array, unless packconv would refuse it or answer with another type than SciPy."""
    if not isinstance(value, np.ndarray) and (is_dask(value) or hasattr(value, "__dlpack__")):
        return None
    try:
        array: Array = as_array(value, "value")
    except (TypeError, ValueError):
        return None
    return array if array.size else None


def plain_array(value: Any, types: str = CORE_TYPES) -> Array:
    """Of one of those `types`, and not of a class that overrides NumPy's functions."""
    usual = np.ndarray.__array_function__
    array = suited(value) if getattr(type(value), "__array_function__", usual) is usual else None
    if array is None or not array.ndim or array.dtype.char not in types:
        raise TypeError("this is for the original")
    return array


def _digits(values: Array) -> int:
    """The most binary digits that a value has, from its first to its last that is not 0."""
    if values.dtype.kind not in "fc":
        return max(int(values.max()), -int(values.min())).bit_length()
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    stored, digits = np.finfo(values.dtype).nmant, 0
    for part in parts:
        bits = int(np.bitwise_or.reduce(part.view(part.dtype.str.replace("f", "u")), None))
        bits |= 1 << stored
        digits = max(digits, stored + 2 - (bits & -bits).bit_length())
    return digits


def keeping_type(options: Options, first: Array, second: Array) -> Options:
    """An approximation would make a result of integers floating."""
    return options if np.result_type(first, second).kind in "fc" else options.full_precision()


def as_direct(options: Options, first: Array, second: Array) -> Options:
    """For an original that sums directly. Where its sums could all be exact, so must these be.

    Code counts on that, as in ``convolve(mask, ones(n)) == n``.
    """
    kernel, signal = sorted((first, second), key=np.size)
    options = keeping_type(options, signal, kernel)
    dtype, direct = np.result_type(signal, kernel), False
    if dtype.kind in "fc" and options.method == "auto" and not options.approximate:
        stored = np.finfo(dtype).nmant
        room = stored + 2 - kernel.size.bit_length() - _digits(kernel)
        sample = signal.flat[:: signal.size // 64 + 1]
        direct = room > 0 and _digits(sample) <= room and _digits(signal) <= room
        direct |= stored < 52 and kernel.size <= _MOST_SINGLE_TAPS
    return options._replace(replaces_direct=True, method="direct" if direct else options.method)


def need_gain_in_rate(signal: Array, taps: int, up: Any, down: Any, axis: Any) -> None:
    up, down = integer(up, "up", 1), integer(down, "down", 1)
    length = signal.shape[normalize_axis_index(integer(axis, "axis"), signal.ndim)]
    outputs = signal.size * up // down
    need_gain(outputs * (3 + 0.7 * taps / up), signal.size + outputs, signal.size // length)
