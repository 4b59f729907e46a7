"""Chooses how to resample: on the polyphase core, or by convolving at the full rate."""

from packconv._backends import isa
from packconv._backends.native import TIMING
from packconv._planner.choice import full_cost
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import DType

# Nanoseconds for each byte of a product on the polyphase core; and of an output at the full rate,
# to write it and read it again.
_PRODUCT, _KEEPING = 0.0042 * TIMING.direct, 0.15
# A packing or a backend is not worth computing more outputs than this for each that is kept.
_MOST_DOWN = 16


def polyphase_cost(
    taps: int, up: int, down: int, outputs: int, dtype: DType, options: Options
) -> float | None:
    """Return a row's nanoseconds on the polyphase core, or None to run at the full rate.

    `taps` is the length of each phase, and `dtype` is complex only if the kernel is.
    """
    frames = outputs * down // up + 1
    shape = Shape(frames + taps - 1, taps, taps - 1, frames, dtype, 1)
    span = taps + isa.VECTOR_BYTES / shape.word * down / up
    cost = outputs * _PRODUCT * min(span, 32 * taps) * shape.word * shape.parts**2
    if down <= _MOST_DOWN and (options.companded or options.backend or options.method == "fft"):
        return None
    if options.method == "direct" or down > taps:
        return cost
    at_full_rate = up * (full_cost(shape, options) + _KEEPING * frames * dtype.itemsize)
    return cost if cost <= at_full_rate else None
