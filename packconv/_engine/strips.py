"""Turns an N-D convolution into 1-D convolutions.

The array is cut into strips. A strip's lines, joined end to end, are one row; the kernel's lines,
padded to the same pitch, are its kernel. The outputs whose windows wrap from one line to the next
are thrown away. Strips are narrow enough for a block of several lines to fit the cache.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from packconv._types import Array, DType


class Extent(NamedTuple):
    """Along one axis: outputs start .. start + outputs - 1 of the full convolution."""

    length: int
    taps: int
    start: int
    outputs: int

    @property
    def is_inside(self) -> bool:
        """Whether there are outputs, and none passes an end of the full convolution."""
        return 0 <= self.start < self.start + self.outputs < self.length + self.taps


class StripAxis(NamedTuple):
    """How one axis is cut. The last strip ends with the outputs, so it may overlap another."""

    origin: int  # the first sample of the first strip
    pitch: int  # samples in a strip, with any zeros
    within: Extent  # the convolution along this axis within one strip
    count: int  # type: ignore[assignment]  # of strips


class Strips:
    """The cutting of an array into `count` strips. Each becomes the 1-D convolution `row`."""

    def __init__(self, axes: tuple[StripAxis, ...]) -> None:
        self.axes = axes
        self.count = math.prod(axis.count for axis in axes)
        self.products = math.prod(axis.within.taps for axis in axes)
        self.line_taps = axes[-1].within.taps
        last = taps = start = outputs = 0
        for _, pitch, within, _ in axes:
            last, taps = last * pitch + within.length - 1, taps * pitch + within.taps - 1
            start, outputs = start * pitch + within.start, outputs * pitch + within.outputs - 1
        self.row = Extent(last + 1, taps + 1, start, outputs + 1)

    @cached_property
    def strides(self) -> list[int]:
        return [math.prod(a.pitch for a in self.axes[i + 1 :]) for i in range(len(self.axes))]

    def places(self, lengths: list[int]) -> Array:
        """Return the flat index in a strip of each point of a box of these `lengths`, in order."""
        places = np.zeros(1, np.intp)
        for length, stride in zip(lengths, self.strides, strict=False):
            places = np.add.outer(places, np.arange(0, length * stride, stride)).ravel()
        return places

    def line_starts(self) -> Array:
        return self.places([axis.within.taps for axis in self.axes[:-1]])

    def flattened(self, kernel: Array, dtype: DType) -> Array:
        flat = np.zeros(self.row.taps, dtype)
        strides = [stride * dtype.itemsize for stride in self.strides]
        np.ndarray(kernel.shape, dtype, flat, 0, strides)[...] = kernel
        return flat
