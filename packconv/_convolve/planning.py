"""Chooses the solver of a call, from its keywords and the shapes and types of its inputs."""

import math
from collections.abc import Callable
from typing import NamedTuple

from packconv._arguments.arrays import (
    align_shapes,
    check_numeric,
    check_sizes_known,
    choose_dtypes,
    needs_scipy,
)
from packconv._coefficients.composed import ComposedType
from packconv._coefficients.overlap import OverlapSolverType
from packconv._coefficients.pearson import CosineSolver, PearsonSolver
from packconv._convolve.call import Call, refuse_one_dimensional_keywords
from packconv._convolve.handover import SciPySolver
from packconv._convolve.in_place import ImageSolver, for_interleaved, suits_image_core
from packconv._convolve.integers import IntegerSolver
from packconv._engine._loop import Driver, Sink
from packconv._engine.edges import EdgeSolver
from packconv._engine.floats import float_solver
from packconv._engine.plan import Shape
from packconv._engine.planner import for_size
from packconv._engine.rows import uses_of
from packconv._engine.solver import Solver, SolverType, make_solver
from packconv._types import Array, DType


def solver_type_for(
    working: DType, normalize: bool | str = False, min_periods: int = 2, is_masked: bool = False
) -> SolverType:
    """Return the type of solver that computes in the type `working`, normalized as asked."""
    if is_masked:
        return ComposedType(normalize, True)
    if normalize in (True, "joint"):
        return PearsonSolver
    if normalize == "cosine":
        return CosineSolver
    if normalize == "overlap":
        return OverlapSolverType(min_periods)
    if needs_scipy(working):
        return SciPySolver
    return float_solver if working.kind in "fc" else IntegerSolver


class PlannedCall(NamedTuple):
    """A call as one range of outputs of 1-D convolutions."""

    axis: int  # negative, so that it suits an input with fewer dimensions too
    swapped: bool  # in2 is the signal, and in1 the kernel
    start: int
    result_shape: tuple[int, ...]
    solver: Solver
    # Copies of the solver's attributes, since a tuple is quicker to read in a small call.
    driver: Driver | None
    sink: Sink
    result: DType
    allocate: Callable[[tuple[int, ...], DType], Array]


def summed_axes(sum_axis: int | None, axis: int, ndim: int) -> tuple[int, int]:
    """Return where `sum_axis` is once time is last, and where time is once that is summed."""
    time = axis % ndim
    if sum_axis is None:
        return 0, time - ndim
    if not -ndim <= sum_axis < ndim or sum_axis % ndim == time:
        raise ValueError(
            f"sum_axis={sum_axis} must be one of the {ndim} axes of the broadcast result, "
            "and not the axis of time"
        )
    summed = sum_axis % ndim
    return summed - (summed > time), time - (time > summed)


def result_layout(call: Call, planned: PlannedCall) -> tuple[int, tuple[int, ...]]:
    """Return the result's axis of time, and its shape, which lacks ``sum_axis``."""
    shape = list(planned.result_shape)
    time = summed_axes(call.sum_axis, planned.axis, len(shape))[1]
    if call.sum_axis is not None:
        del shape[call.sum_axis]
    return time, tuple(shape)


def output_range(length1: int, length2: int, mode: str, maxlag: int | None) -> tuple[int, int]:
    """Return the index of the first wanted output of the full convolution, and how many."""
    if mode == "full":
        start, count = 0, length1 + length2 - 1
    elif mode == "same":
        start, count = (length2 - 1) // 2, length1
    else:
        start, count = min(length1, length2) - 1, abs(length1 - length2) + 1
    if maxlag is None:
        return start, count
    first, end = length2 - 1 - maxlag, length2 + maxlag
    if mode != "full":
        first, end = max(first, start), min(end, start + count)
    return first, max(end - first, 0)


def types_of(call: Call, dtype1: DType, dtype2: DType, asked: DType | None) -> tuple[DType, DType]:
    """Return the type to compute in, and the result's type."""
    floating = bool(call.normalize) or call.options.approximate
    working, result = choose_dtypes(dtype1, dtype2, asked, floating)
    return call.options.widened(working), result


def solver_of(call: Call, shape: Shape, result: DType, products: int, traced: bool) -> Solver:
    """Return the call's solver. `products` is how many a direct sum of the whole call takes."""
    solver_type = solver_type_for(shape.dtype, call.normalize, call.min_periods, call.is_masked)
    options = for_size(call.options, products)
    in_place = solver_type is float_solver and suits_image_core(shape, options)
    if in_place:  # in any layout, so that the bits are the same
        options = options.full_precision()._replace(method="direct")

    def usual() -> Solver:
        if call.boundary is None:
            return make_solver(solver_type, shape, result, options, traced)
        return EdgeSolver(shape, result, options, traced, solver_type, call.boundary)

    if in_place and not traced:
        return ImageSolver(shape, result, options, call.boundary, usual)
    return usual()


def plan_call(
    call: Call,
    shape1: tuple[int, ...],
    dtype1: DType,
    shape2: tuple[int, ...],
    dtype2: DType,
    asked: DType | None,
    held: bool,
    traced: bool,
) -> PlannedCall | None:
    """Return the call as 1-D convolutions, or None if it is over several axes.

    `asked` is the result's type, if any was named. A `held` in2 is the kernel whatever its length,
    and will be used again.
    """
    check_numeric(dtype1, "in1")
    check_numeric(dtype2, "in2")
    if call.broadcasts:
        return None
    if call.axis is None and len(shape1) != len(shape2):
        raise ValueError(
            f"in1 and in2 should have the same dimensionality, not shapes {shape1} and "
            f"{shape2}; pass axis= to apply a 1-D kernel to every row, or give the kernel axes of "
            "length 1, as in kernel[..., None]"
        )
    if call.axis is None and len(shape1) != 1:
        return None
    check_sizes_known(shape1, shape2)
    axis, rows = (-1, ()) if call.axis is None else align_shapes(shape1, shape2, call.axis)
    length1, length2 = (x[axis if len(x) > 1 else 0] for x in (shape1, shape2))
    if not (length1 and length2):
        raise ValueError(f"{'in2' if length1 else 'in1'} cannot be empty; give at least one sample")

    working, result = types_of(call, dtype1, dtype2, asked)
    if needs_scipy(working):
        refuse_one_dimensional_keywords(
            call._replace(maxlag=None), f"with {working}", "convert the input to float64"
        )
    swapped = length2 > length1 and not held and call.boundary is None
    length, taps = (length2, length1) if swapped else (length1, length2)
    kernels = math.prod(shape1 if swapped else shape2) // taps
    start, count = output_range(length1, length2, call.mode, call.maxlag)
    start = call.starts[0] if call.starts else start
    shape = Shape(length, taps, start, count, working, uses_of(kernels, math.prod(rows), held))
    solver = solver_of(call, shape, result, math.prod(rows) * max(length, taps) * taps, traced)
    if axis < -1 and kernels == 1:
        solver = for_interleaved(solver, rows[-1])
    place = len(rows) + 1 + axis
    result_shape = (*rows[:place], count, *rows[place:])
    own = solver.driver, solver.sink, solver.result, call.options.allocate
    return PlannedCall(axis, swapped, start, result_shape, solver, *own)
