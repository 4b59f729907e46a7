"""Tells whether a direct sum of floating-point products rounds anything."""

import math

import numpy as np

from packconv._filters.boxes import slabs_of
from packconv._types import Array, DType

_SLAB = 2**16


def parts_of(values: Array) -> tuple[Array, ...]:
    """Return views of the real and imaginary parts, or just the values if they are real."""
    return (values.real, values.imag) if values.dtype.kind == "c" else (values,)


def _digits(values: Array) -> int:
    """Return the largest number of bits that a value spans, from its first 1 to its last."""
    if values.dtype.kind not in "fc":
        return max(int(values.max()), -int(values.min())).bit_length()
    stored, digits = np.finfo(values.dtype).nmant, 0
    for part in parts_of(values):
        bits = int(np.bitwise_or.reduce(part.view(part.dtype.str.replace("f", "u")), None))
        bits |= 1 << stored
        digits = max(digits, stored + 2 - (bits & -bits).bit_length())
    return digits


def spare_digits(kernel: Array, dtype: DType) -> int:
    """Return how many bits a sample may span if sums of like magnitudes are to be exact."""
    return int(np.finfo(dtype).nmant) + 2 - kernel.size.bit_length() - _digits(kernel)


def has_few_digits(signal: Array, most: int) -> bool:
    """Return whether no sample spans more than so many bits."""
    if most <= 0:
        return False
    return _digits(signal.flat[:: signal.size // 64 + 1]) <= most and _digits(signal) <= most


def _fits(values: Array, digits: int) -> bool:
    """Return whether all values are multiples of one power of two, in at most `digits` bits."""
    if values.dtype.kind not in "fc":
        return _digits(values) <= digits
    peak = max(max(float(part.max()), -float(part.min())) for part in parts_of(values))
    if not (peak == 0 or 2.0**-32 < peak < 2.0**32):  # so that no product leaves the range
        return False
    stored = np.finfo(values.dtype).nmant
    unit = 2.0 ** (math.frexp(peak)[1] - min(digits, stored - 2))
    offset = values.real.dtype.type(1.5 * 2**stored * unit)
    boxes = slabs_of(tuple(slice(0, n) for n in values.shape), [], _SLAB)
    # The offset's last digit is the unit, so adding it rounds to a multiple of that.
    return all((x + offset - offset == x).all() for box in boxes for x in parts_of(values[box]))


def are_exact(signal: Array, kernel: Array, dtype: DType) -> bool:
    """Return True only if every sum is exact, in any order."""
    room = np.finfo(dtype).nmant - kernel.size.bit_length()
    fitting = (digits for digits in range(_digits(kernel), room, 4) if _fits(kernel, digits))
    digits = next(fitting, None)
    return digits is not None and _fits(signal, room - digits)
