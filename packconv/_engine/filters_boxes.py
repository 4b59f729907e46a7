"""Parts of N-D arrays, as a slice for each axis."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from packconv._types import Array

Box: TypeAlias = tuple[slice, ...]

#: Samples that are converted or examined at a time, so that no temporary grows with the signal.
SLAB = 2**19


def slabs_of(box: Box, reach: Sequence[int], most: int = SLAB) -> Iterator[Box]:
    """Yield slabs of about `most` points that cover `box`, in order.

    A slab's size counts `reach` more points along each of the last axes.
    """
    reach = [0] * (len(box) - len(reach)) + list(reach)
    sizes = [side.stop - side.start for side in box]
    for axis in range(len(box)):
        others = math.prod(sizes[i] + reach[i] for i in range(len(box)) if i != axis)
        sizes[axis] = min(sizes[axis], max(most // others - reach[axis], 4 * reach[axis], 1))
    cuts = (
        [slice(at, min(at + size, side.stop)) for at in range(side.start, side.stop, size)]
        for side, size in zip(box, sizes, strict=True)
    )
    return itertools.product(*cuts)


def rows_within(array: Array, box: Box, convolved: int) -> Array:
    """Return the part of `array` that broadcasts to `box`, whole on its last `convolved` axes."""
    sides = zip(array.shape[:-convolved], box[len(box) - array.ndim :], strict=False)
    return array[tuple(side if length > 1 else slice(None) for length, side in sides)]


def along(array: Array, axis: int, start: int, stop: int | None, step: int = 1) -> Array:
    """Return the array sliced along `axis`, which must be negative."""
    return array[(slice(None),) * (array.ndim + axis) + (slice(start, stop, step),)]


def intersection(first: Box, second: Box) -> Box:
    """Return the part that two boxes share. It may be empty, and never begins before either."""
    sides = (
        (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )
    return tuple(slice(start, max(start, stop)) for start, stop in sides)


def relative_to(box: Box, outer: Box) -> Box:
    """Return the index of a box in an array that holds `outer`."""
    sides = zip(box, outer, strict=True)
    return tuple(slice(side.start - at.start, side.stop - at.start) for side, at in sides)


def bounds_of(mask: Array, box: Box) -> Box | None:
    """Return the bounding box of the Trues in `mask`, which covers `box`, or None if none."""
    sides = []
    for axis, side in enumerate(box):
        line: Any = (
            mask.any(tuple(i for i in range(mask.ndim) if i != axis)) if mask.ndim > 1 else mask
        )
        if not line.any():
            return None
        sides.append(slice(side.start + int(line.argmax()), side.stop - int(line[::-1].argmax())))
    return tuple(sides)
