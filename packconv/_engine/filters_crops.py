"""The parts of two inputs that some outputs of their convolution need."""

import math
from typing import NamedTuple

import numpy as np

from packconv._blocks._engine import Kernels
from packconv._filters.boxes import Box, bounds_of, intersection, relative_to
from packconv._filters.rows import Rows
from packconv._filters.volume import Volume
from packconv._types import Array


class Crop(NamedTuple):
    """The values in one box of an input."""

    values: Array
    sizes: Array  # their magnitudes, with 0 for those that are not finite
    box: Box

    @classmethod
    def of(cls, values: Array) -> "Crop":
        sizes = abs(values.astype(np.result_type(values, float), copy=False))
        np.copyto(sizes, 0, where=~np.isfinite(values))
        return cls(values, sizes, tuple(slice(0, n) for n in values.shape))

    @property
    def octaves(self) -> float:
        """The base-2 logarithm of the largest magnitude."""
        return math.log2(self.sizes.max())

    def meeting(self, other: "Crop", outputs: Box) -> "Crop | None":
        """Return the part that multiplies `other` in `outputs`, trimmed of zeros, or None."""
        sides = zip(outputs, other.box, strict=True)
        needed = tuple(slice(at.start - its.stop + 1, at.stop - its.start) for at, its in sides)
        box = intersection(self.box, needed)
        if not (nonzero := bounds_of(self.sizes[relative_to(box, self.box)] > 0, box)):
            return None
        inside = relative_to(nonzero, self.box)
        return Crop(self.values[inside], self.sizes[inside], nonzero)

    def without(self, mask: Array) -> "Crop":
        return Crop(np.where(mask, 0, self.values), np.where(mask, 0, self.sizes), self.box)


def reached(first: Box, second: Box) -> Box:
    """Return the box of outputs that the full convolution of two boxes covers."""
    sides = zip(first, second, strict=True)
    return tuple(slice(a.start + b.start, a.stop + b.stop - 1) for a, b in sides)


def crop_to(outputs: Box, first: Crop, second: Crop) -> tuple[Crop, Crop] | None:
    """Return what those outputs need of two inputs, or None if all their products are zero."""
    for _ in range(3):  # each crop may allow a smaller one of the other input
        if not (smaller := first.meeting(second, outputs)):
            return None
        first, second = second, smaller
    return (first, second) if first.values.size >= second.values.size else (second, first)


def rows_of(signal: Crop, kernel: Crop, outputs: Box, out: Array) -> Rows:
    """Return the `Rows` that convolve two crops into `out`, which holds the box `outputs`."""
    reach = reached(signal.box, kernel.box)
    shared = intersection(outputs, reach)
    *outer, start = (side.start for side in relative_to(shared, reach))
    arrays = signal.values, Kernels(kernel.values), start, out[relative_to(shared, outputs)]
    return Volume(*arrays, None, tuple(outer)) if outer else Rows(*arrays)


def add_products(crop: Crop, mask: Array, other: Crop, outputs: Box, out: Array) -> None:
    """Add the convolution of a few of a crop's values with another crop, one value at a time."""
    for index in np.argwhere(mask).tolist():
        places = (side.start + i for side, i in zip(crop.box, index, strict=True))
        reach = reached(tuple(slice(at, at + 1) for at in places), other.box)
        shared, value = intersection(outputs, reach), out.dtype.type(crop.values[tuple(index)])
        out[relative_to(shared, outputs)] += value * other.values[relative_to(shared, reach)]
