"""The solvers for small kernels on images and on interleaved channels, which copy no input."""

import math
from collections.abc import Callable

import numpy as np

from packconv._backends.native import DIRECT_RUN, IMAGE_TAPS, TIMING
from packconv._backends.registry import NATIVE_DIRECT
from packconv._convolve._in_place import ImageDriver, InterleavedDriver
from packconv._engine._kernels import Kernels
from packconv._engine.edges import Boundary, source_of
from packconv._engine.floats import FloatSolver
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Rows
from packconv._engine.solver import Solver
from packconv._engine.strips import Extent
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


class ImageSolver(Solver):
    """Sums directly. `in_strips` makes the solver for other layouts, which gives the same bits."""

    def __init__(
        self,
        shape: Shape,
        result: DType,
        options: Options,
        boundary: Boundary | None,
        in_strips: Callable[[], Solver],
    ) -> None:
        super().__init__(shape, result, options, False)
        extents, boundary = (shape.outer[-1], shape.extent), boundary or Boundary("constant")
        products = math.prod(axis.taps * axis.outputs for axis in extents)
        self._in_strips = in_strips
        self._in_place = ImageDriver(
            shape.real_size,
            extents,
            [_beyond(axis, boundary) for axis in extents],
            float(boundary.value),
            0.005 * TIMING.direct * shape.real_size * products,
            options.workers,
        )

    def finish(self, rows: Rows, outcome: int) -> None:
        flipped = np.ascontiguousarray(rows.kernels.array[..., ::-1, ::-1], self.shape.dtype)
        if not np.isfinite(flipped).all() or self._in_place.run(
            rows.signal, Kernels(flipped), 0, rows.out, self.sink, None
        ):
            self._in_strips().run(rows)


# Two channels are gathered so cheaply that with more taps, the rows' shared loads repay it.
_MAX_TAPS_IN_STEREO = 20
_CACHE_BYTES = 48 * 1024


class InterleavedSolver(Solver):
    """Leaves other layouts and types to the `usual` solver, which gives the same bits."""

    def __init__(self, usual: FloatSolver) -> None:
        shape, options = usual.shape, usual.options
        super().__init__(shape, usual.result, options, False)
        self._usual, cost = usual, usual.plan.steps[0].cost
        self.driver = InterleavedDriver(shape.real_size, shape.taps, cost, options.workers)

    def finish(self, rows: Rows, outcome: int) -> None:
        self._usual.run(rows)


def _pays(shape: Shape, channels: int) -> bool:
    taps, aliasing = shape.taps, math.gcd(channels * shape.real_size, 4096)
    return (
        taps <= (_MAX_TAPS_IN_STEREO if channels == 2 else DIRECT_RUN)
        and taps**3 <= 4 * shape.length * channels  # the frames at the ends are made one at a time
        and taps * aliasing <= _CACHE_BYTES  # else the taps' samples crowd a few sets of the cache
    )


def for_interleaved(usual: Solver, channels: int) -> Solver:
    """Return the solver to use instead, for rows that share a kernel and may be interleaved."""
    if type(usual) is not FloatSolver or usual.driver is None or usual.shape.dtype.kind != "f":
        return usual
    step, *others = usual.plan.steps
    is_plain = step.backend is NATIVE_DIRECT and not (others or step.scheme.companded)
    return InterleavedSolver(usual) if is_plain and _pays(usual.shape, channels) else usual
