"""What a stand-in checks before it takes a call."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from packconv._arguments.arrays import as_array, is_dask
from packconv._arguments.keywords import MODES
from packconv._engine.options import Options
from packconv._types import Array

#: Calls that take the original fewer nanoseconds stay with it. Planning a shape takes half this.
MIN_TIME = 300_000.0
# Nanoseconds that packconv needs for each row, whatever its length.
_ROW = 200
CORE_TYPES = "bBhHiIlLqQfdFD"

# The reasons that several stand-ins give.
UNTESTED = "not replaced, since this version has not been tested"
NO_GAIN = "too small to gain"
ODD_ARGUMENTS = "unusual or wrong arguments"
ODD_ARRAY = "not a plain array of numbers"
ODD_TAPS = "taps that are not finite"


class Declined(Exception):
    """Raised when a stand-in leaves a call to the original. The tally shows the reason."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


def need(condition: object, reason: str = ODD_ARGUMENTS) -> None:
    if not condition:
        raise Declined(reason)


@contextmanager
def checking_arguments() -> Iterator[None]:
    """Leave to the original the arguments that packconv refuses, so that errors are its own."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (TypeError, ValueError, OverflowError):
        raise Declined(ODD_ARGUMENTS) from None


def need_mode(mode: Any) -> None:
    need(isinstance(mode, str) and mode in MODES)


def need_gain(theirs: float, samples: int, rows: int = 1) -> None:
    """Decline the call unless packconv is likely to be faster than the original.

    `theirs` is about the original's nanoseconds, on a Zen 3. `samples` is how many are read or
    written.
    """
    need(theirs > MIN_TIME + samples + _ROW * rows, NO_GAIN)


def need_gain_in_1d(first: Array, second: Array, mode: str) -> None:
    """Decline unless packconv would beat NumPy, whose dot products are fast when they are few."""
    taps, length = sorted((first.size, second.size))
    outputs = length - taps + 1 if mode == "valid" else length
    need_gain(0.25 * outputs * taps, length + 30 * taps)


def rows_of(signal: Array, kernel: Array) -> int:
    """Return how many rows the signal has if the kernel is 1-D in effect, and else 1."""
    lengths = [n for n, taps in zip(signal.shape, kernel.shape, strict=True) if taps > 1]
    return signal.size // lengths[0] if len(lengths) == 1 else 1


def suited(value: Any) -> Array | None:
    """Return `value` as an array; None if packconv would refuse it or not give SciPy's type."""
    if not isinstance(value, np.ndarray) and (is_dask(value) or hasattr(value, "__dlpack__")):
        return None
    try:
        array: Array = as_array(value, "value")
    except (TypeError, ValueError):
        return None
    return array if array.size else None


def plain_array(value: Any, types: str = CORE_TYPES) -> Array:
    """Return the value as an array of one of those `types`.

    An array of a class of its own is declined, since the original may treat it in its own way.
    """
    if type(value) not in (np.ndarray, np.memmap):
        need(not hasattr(type(value), "__array_function__"), ODD_ARRAY)
    array = suited(value)
    if array is None or not array.ndim:
        raise Declined(ODD_ARRAY)
    if array.dtype.char not in types:
        raise Declined(f"values of type {array.dtype}")
    return array


def keeping_type(options: Options, first: Array, second: Array) -> Options:
    """Return the options, at full precision for integers, which approximating makes floats."""
    return options if np.result_type(first, second).kind in "fc" else options.full_precision()


def _largest(values: Array) -> float:
    """Return a bound on the magnitudes. It is not finite if any value is not."""
    if values.dtype.kind not in "fc":
        return 1  # integers become float64, in which they are small
    if values.dtype.kind == "f":
        return max(float(values.max()), -float(values.min()))
    if values.strides[-1] == values.itemsize:
        return 2 * _largest(values.view(values.real.dtype))
    return _largest(values.real) + _largest(values.imag)


def need_quiet_fft(first: Array, second: Array) -> None:
    """Decline what makes SciPy's FFT spoil all of its outputs, warn or raise."""
    need(np.geterr()["under"] == "ignore", "np.errstate watches for underflow")
    spectra = [max(_largest(x), 1) * x.size for x in (first, second)]
    need(math.isfinite(sum(spectra)), "values that are not finite")
    single = any(x.dtype.char in "fF" for x in (first, second))
    largest = math.prod(spectra) * 2**first.ndim * max(first.size, second.size)
    need(largest < float(np.finfo("f" if single else "d").max), "values that may overflow")
