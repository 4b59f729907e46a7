"""Convolution over several axes: as rows if it is 1-D in effect, and else as volumes."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import (
    align_axes,
    check_out,
    check_sizes_known,
    is_dask,
    needs_scipy,
    refuse_dask,
)
from packconv._convolve.call import Call, asked_dtype
from packconv._convolve.handover import convolve_in_scipy
from packconv._convolve.planning import output_range, solver_of, types_of
from packconv._convolve.stacks import convolve_as_rows, correlate_in_tiles
from packconv._engine._cache import cached
from packconv._engine._kernels import Kernels
from packconv._engine.plan import Shape
from packconv._engine.planner import MAX_REPAIRED_TAPS
from packconv._engine.rows import Volume
from packconv._engine.solver import Solver
from packconv._engine.strips import Extent
from packconv._engine.trace import Trace
from packconv._types import Array, DType

# Each kernel costs some microseconds in Python. For fewer outputs, one call on rows is faster.
_MIN_OUTPUTS_FOR_A_KERNEL = 1500


class _Axes(NamedTuple):
    """What a call does with each axis. Those that are not `convolved` broadcast."""

    convolved: tuple[int, ...]
    crop: tuple[slice, ...]  # the part of in2 that has a share in the result
    shape: tuple[int, ...]  # of the result
    starts: tuple[int, ...]


def _takes_all_axes(call: Call) -> bool:
    """Return whether an axis of length 1 counts too, as it does for a window or a range of lags."""
    return bool(call.normalize) or call.maxlag is not None or call.broadcasts


@cached
def sort_axes(call: Call, shape1: tuple[int, ...], shape2: tuple[int, ...]) -> _Axes:
    """Return what a call over several axes does with each, or raise if the shapes disagree."""
    check_sizes_known(shape1, shape2)
    named = range(len(shape1)) if call.axes is None else call.axes
    extends = call.boundary is not None
    convolved = tuple(i for i in named if shape2[i] > 1 and (shape1[i] > 1 or extends))
    convolved = tuple(named) if _takes_all_axes(call) else convolved
    excess = [shape1[i] - shape2[i] for i in (named if call.axes is None else convolved)]
    if call.mode == "valid" and min(excess, default=0) < 0 < max(excess, default=0):
        raise ValueError(
            "For 'valid' mode, one must be at least as large as the other in every dimension; "
            f"in1 has shape {shape1} and in2 {shape2}"
        )
    crop, shape, starts = [], [], []
    for i, (n1, n2) in enumerate(zip(shape1, shape2, strict=True)):
        if i not in convolved and n1 != n2 and min(n1, n2) > 1:
            raise ValueError(
                f"incompatible shapes for in1 and in2: {shape1} and {shape2}; "
                "every axis that is not in axes must match or have length 1"
            )
        start, count = output_range(n1, n2, call.mode, call.maxlag)
        start = call.starts[i] if call.starts else start
        if i == call.sum_axis:  # the one output in which all of the terms meet
            start, count = n1 - 1, 1
        middle = i not in convolved and call.mode == "same" and n1 == 1 and not call.broadcasts
        crop.append(slice(start, start + 1) if middle else slice(None))
        shape.append(count if i in convolved or middle else n2 if n1 == 1 else n1)
        starts.append(start if i in convolved else 0)
    return _Axes(convolved, tuple(crop), tuple(shape), tuple(starts))


class _Volumes(NamedTuple):
    """A call as one N-D convolution for each of its kernels."""

    order: tuple[int, ...]  # axes where kernels vary, other unconvolved ones, convolved ones
    kernels: tuple[int, ...]  # the lengths of the axes along which kernels vary
    solver: Solver


def _swaps(call: Call, axes: _Axes, *shapes: tuple[int, ...]) -> bool:
    """Return whether in2 is the signal."""
    size1, size2 = (math.prod(shape[i] for i in axes.convolved) for shape in shapes)
    return size2 > size1 and call.boundary is None


@cached
def _plan_volumes(
    call: Call, shapes: tuple[tuple[int, ...], ...], types: tuple[DType, DType], traced: bool
) -> _Volumes:
    """Return the plan of an N-D call. `shapes` are those of the inputs as they were given."""
    axes = sort_axes(call, *shapes)
    shapes = shapes[0], np.broadcast_to(0, shapes[1])[axes.crop].shape
    signal, kernel = reversed(shapes) if _swaps(call, axes, *shapes) else shapes
    others = [i for i in range(len(signal)) if i not in axes.convolved]
    varying = [i for i in others if kernel[i] > 1]
    inner = sorted((i for i in range(len(signal)) if i not in varying), key=lambda i: kernel[i] > 1)
    *outer, last = (Extent(signal[i], kernel[i], axes.starts[i], axes.shape[i]) for i in inner)
    products = math.prod(signal[i] * kernel[i] for i in axes.convolved)
    products *= math.prod(axes.shape[i] for i in others)
    solver = solver_of(call, Shape(*last, types[0], 1, tuple(outer)), types[1], products, traced)
    return _Volumes((*varying, *inner), tuple(kernel[i] for i in varying), solver)


def _solve_stack(
    solve: Callable[..., Any], signal: Array, kernel: Array, out: Array, call: Call, axes: _Axes
) -> bool:
    """Fill `out` by one of the ways in stacks.py, if one suits the call. Return whether so."""
    options, others = call.options, [i for i in range(out.ndim) if i not in axes.convolved]
    convolved = sorted(axes.convolved, key=lambda i: i != call.sum_axis)
    count = math.prod(kernel.shape[i] for i in others)
    way: Callable[..., None] = correlate_in_tiles
    is_free = options.backend is None and options.method != "direct" and not options.companded
    if not call.normalize:
        is_small = count > 4 and out.size < count * _MIN_OUTPUTS_FOR_A_KERNEL
        if not (is_free and is_small and out.dtype.kind in "fc"):
            return False
        sides = (out.shape[i] + kernel.shape[i] - 1 for i in convolved[1:])
        taps = kernel.shape[convolved[0]] * math.prod(sides)
        is_repaired = taps <= MAX_REPAIRED_TAPS or options.replaces_fft or options.method == "fft"
        if not (is_repaired and np.isfinite(signal).all() and np.isfinite(kernel).all()):
            return False
        way = partial(convolve_as_rows, solve)
    elif not (call.is_masked or call.sum_axis is not None or (is_free and count > 1)):
        return False
    signal, kernel, out = (x.transpose((*others, *convolved)) for x in (signal, kernel, out))
    way(signal, kernel, out, tuple(axes.starts[i] for i in convolved), call)
    return True


def _as_rows(call: Call, axes: _Axes, shapes: tuple[tuple[int, ...], ...]) -> Call:
    """Return the call as 1-D convolutions along the one axis that is convolved.

    If none is, the call is a plain product. It then runs along the longest axis on which an input
    has length 1, where convolving is the same as multiplying.
    """
    free = (i for i, lengths in enumerate(zip(*shapes, strict=True)) if 1 in lengths)
    (axis,) = axes.convolved or [max(free, key=axes.shape.__getitem__)]
    mode = call.mode if axes.convolved else "full"
    starts = (axes.starts[axis],) if call.starts and axes.convolved else None
    boundary = call.boundary if axes.convolved else None
    return call._replace(
        mode=mode, axis=axis, axes=None, starts=starts, boundary=boundary, correlate=False
    )


def solve_over_axes(
    solve: Callable[..., Any], in1: Any, in2: Any, call: Call, out: Any, trace: Trace | None
) -> Any:
    """Return the result of a call over several axes. `solve` computes calls on 1-D rows."""
    if call.normalize not in (False, True, "cosine", "joint"):
        raise ValueError(
            f"normalize={call.normalize!r} cannot be used on shapes {in1.shape} and {in2.shape}; "
            "pass one axis= to work on 1-D rows, or use True or 'cosine'"
        )
    if not (call.broadcasts and call.axes):
        return _solve_aligned(solve, in1, in2, call, out, trace)
    refuse_dask(in1, in2)
    in1, in2, axes = align_axes(in1, in2, call.axes)
    if call.sum_axis is None:
        return _solve_aligned(solve, in1, in2, call._replace(axes=tuple(sorted(axes))), out, trace)
    # The sum is a convolution along one more axis, on which in2 is flipped to undo that of one.
    axis = call.sum_axis % in1.ndim
    if (
        not -in1.ndim <= call.sum_axis < in1.ndim
        or axis in axes
        or 0 in (in1.shape[axis], in2.shape[axis])
    ):
        raise ValueError(
            f"sum_axis={call.sum_axis} must be one of the {in1.ndim} axes of the broadcast result, "
            "and neither in axis nor empty"
        )
    terms = max(in1.shape[axis], in2.shape[axis])
    call = call._replace(axes=tuple(sorted((*axes, axis))), sum_axis=axis)
    in1, in2 = (
        np.broadcast_to(x, (*x.shape[:axis], terms, *x.shape[axis + 1 :])) for x in (in1, in2)
    )
    in2 = in2 if call.correlate else np.flip(in2, axis)
    if out is None:
        return _solve_aligned(solve, in1, in2, call, None, trace).squeeze(axis)
    shape = sort_axes(call, in1.shape, in2.shape).shape
    check_out(out, shape[:axis] + shape[axis + 1 :])
    _solve_aligned(solve, in1, in2, call, np.expand_dims(out, axis), trace)
    return out


def _solve_aligned(
    solve: Callable[..., Any], in1: Any, in2: Any, call: Call, out: Any, trace: Trace | None
) -> Any:
    """Return the result for inputs that have the same number of axes, other than one."""
    types = types_of(call, in1.dtype, in2.dtype, asked_dtype(call.dtype, out))
    is_empty = 0 in in1.shape + in2.shape and not call.broadcasts
    if needs_scipy(types[0]) or not in1.ndim or is_empty:
        if _takes_all_axes(call):
            raise ValueError(
                f"several axes, maxlag and normalize cannot be used on {in1.dtype} of shape "
                f"{in1.shape} and {in2.dtype} of shape {in2.shape}; "
                "give float64 arrays that are not empty"
            )
        return convolve_in_scipy(in1, in2, call, out, trace)
    given, axes = (in1, in2), sort_axes(call, in1.shape, in2.shape)
    if call.correlate:
        in2 = np.flip(in2, call.axes)
        in2 = in2.conj() if in2.dtype.kind == "c" else in2
    in2 = in2[axes.crop]
    lazy, shapes = is_dask(in1) or is_dask(in2), (in1.shape, in2.shape)
    if out is not None and not lazy:
        check_out(out, axes.shape, *given)
    if len(axes.convolved) <= 1:
        return solve(in1, in2, _as_rows(call, axes, shapes), out, trace=trace)
    refuse_dask(in1, in2)
    if 0 in axes.shape:  # the mode has none of the lags
        return np.empty(axes.shape, types[1]) if out is None else out

    result = np.empty(axes.shape, types[1]) if out is None else np.asarray(out)
    inputs = (in2, in1) if _swaps(call, axes, *shapes) else (in1, in2)
    if trace is None and _solve_stack(solve, *inputs, result, call, axes):
        return result if out is None else out
    volumes = _plan_volumes(call, (given[0].shape, given[1].shape), types, trace is not None)
    signals, kernels, targets = (x.transpose(volumes.order) for x in (*inputs, result))
    if volumes.kernels:
        signals = np.broadcast_to(signals, volumes.kernels + signals.shape[len(volumes.kernels) :])
    *outer_starts, start = (axes.starts[i] for i in volumes.order[len(volumes.kernels) :])
    for index in itertools.product(*map(range, volumes.kernels)):
        kernel = Kernels(kernels[index])
        volume = Volume(signals[index], kernel, start, targets[index], trace, tuple(outer_starts))
        volumes.solver.run(volume)
    return result if out is None else out
