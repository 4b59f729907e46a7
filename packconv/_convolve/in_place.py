"""Convolves real images with a small kernel, in place where their lines are contiguous."""

import math
from collections.abc import Callable

import numpy as np

from packconv._backends.native import IMAGE_TAPS, TIMING
from packconv._blocks._engine import ImageDriver, Kernels
from packconv._blocks.sources.flattening import Extent
from packconv._filters.base import Filter
from packconv._filters.edges import Boundary, source_of
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._planner.shape import Shape
from packconv._types import Array, DType


def suits_image_core(shape: Shape, options: Options) -> bool:
    if not shape.outer or shape.dtype.kind != "f" or options.companded or options.method == "fft":
        return False
    *stacked, down = shape.outer
    return (
        options.backend is None
        and options.block_size is None
        and all(axis == (axis.length, 1, 0, axis.length) for axis in stacked)
        and max(down.taps, shape.taps) <= IMAGE_TAPS
        and all(axis.is_inside for axis in shape.extents)
    )


def _beyond(extent: Extent, boundary: Boundary) -> Array:
    """Return the index of the sample at each place before an axis, then after it; -1 is a fill."""
    places = np.r_[1 - extent.taps : 0, extent.length : extent.length + extent.taps - 1]
    if boundary.rule == "constant":
        return np.full(len(places), -1, np.intp)
    return np.asarray(source_of(places, extent.length, boundary.rule), np.intp)


class ImageFilter(Filter):
    """Sums directly. `in_strips` makes the filter for other layouts, which gives the same bits."""

    def __init__(
        self,
        shape: Shape,
        result: DType,
        options: Options,
        boundary: Boundary | None,
        in_strips: Callable[[], Filter],
    ) -> None:
        super().__init__(shape, result, options, False)
        extents, boundary = (shape.outer[-1], shape.extent), boundary or Boundary("constant")
        products = math.prod(axis.taps * axis.outputs for axis in extents)
        self._in_strips = in_strips
        self._in_place = ImageDriver(
            shape.word,
            extents,
            [_beyond(axis, boundary) for axis in extents],
            float(boundary.value),
            0.005 * TIMING.direct * shape.word * products,
            options.workers,
        )

    def follow_up(self, rows: Rows, outcome: int) -> None:
        flipped = np.ascontiguousarray(rows.kernels.array[..., ::-1, ::-1], self.shape.dtype)
        if not np.isfinite(flipped).all() or self._in_place.run(
            rows.signal, Kernels(flipped), 0, rows.out, self.sink, None
        ):
            self._in_strips().run(rows)
