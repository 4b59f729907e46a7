"""The short way for the commonest call: two 1-D inputs, of floats or of a few integers.

After other work has emptied the caches, the general path through Python costs as much as
convolving a hundred thousand samples. So all that follows from a call's shapes and
keywords is kept, and the driver gets the very stages that the general path would make.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from packconv._backends.native import is_always_kept
from packconv._backends.registry import get_backend
from packconv._blocks.threads import thread_count
from packconv._filters.floats import floor_test, put_back_nonfinite, shape_of
from packconv._filters.limbs import peak
from packconv._filters.stages import make_stages, with_blocks
from packconv._native import _driver
from packconv._native._memory import aligned_empty
from packconv._native._stage import Stage
from packconv._planner.choice import for_size, is_small, plan
from packconv._problem.arrays import as_array, check_out
from packconv._problem.keywords import MODES, parse_mode, parse_options
from packconv._problem.solve import output_range
from packconv._types import Array, DType, Floor

# Longer kernels are cut into segments at times, and their twiddles are too large to keep.
_LONGEST_KERNEL = 2**14 - 1
# Up to this many samples, an input is copied if it is not in the driver's type and layout.
_LONGEST_COPY = 2**13


class _Routine(NamedTuple):
    stages: list[tuple[Stage, int, int]]
    start: int
    shape: tuple[int]
    task: int
    floor: Floor | None
    workers: int | None
    cost: float


@lru_cache(maxsize=64, typed=True)
def _routine(
    length1: int, length2: int, dtype: DType, setting: str, *keywords: Any
) -> _Routine | None:
    mode, method, snr_db, packing, levels, backend, block_size, workers = keywords
    backend = setting if backend is None else backend
    if dtype.char not in "fdFD":
        return None
    mode, packing = parse_mode(mode, packing)
    options = parse_options(method, snr_db, packing, levels, backend, block_size, workers)
    taps, length = sorted((length1, length2))
    if not 0 < taps <= _LONGEST_KERNEL or (options.backend and not options.backend.native):
        return None
    if length2 > max(length1, _LONGEST_COPY):
        return None
    start, count = output_range(length1, length2, mode)
    floor, options = floor_test(for_size(options, length * taps), dtype)
    shape = shape_of(length, taps, start, count, dtype, 1)
    chosen = plan(shape, options)
    if not all(is_always_kept(step.size * shape.parts // 2) for step in chosen.steps):
        return None
    stages = make_stages(chosen, taps, dtype, options.levels, floor is not None)
    cost = chosen.steps[0].cost
    return _Routine(
        with_blocks(stages, chosen), start, (count,), chosen.task, floor, options.workers, cost
    )


def _short_rows(in1: Any, in2: Any) -> tuple[Array, Array] | None:
    """The inputs as arrays, if they are two rows that are cheap to copy."""
    for value in in1, in2:
        is_row = value.ndim == 1 if type(value) is np.ndarray else type(value) in (list, tuple)
        if not is_row or not 0 < len(value) <= _LONGEST_COPY:
            return None
    try:
        first, second = as_array(in1, "in1"), as_array(in2, "in2")
    except (TypeError, ValueError):
        return None
    return (first, second) if first.ndim == second.ndim == 1 else None


def _sum_integers(
    signal: Array, kernel: Array, dtype: DType, correlate: bool, keywords: tuple[Any, ...]
) -> Array | None:
    """A small call that names no accuracy or backend, if float64 sums it exactly and it fits."""
    mode, method, snr_db, packing, levels, backend, *_ = keywords
    if not (
        type(mode) is type(method) is str
        and mode in MODES
        and method in ("auto", "direct")
        and snr_db is packing is levels is backend is None
        and get_backend() == "auto"
        and is_small(len(signal) * len(kernel))
        and peak(signal) * peak(kernel) * min(len(signal), len(kernel)) <= 2**53
    ):
        return None
    floats = signal.astype(np.float64), kernel.astype(np.float64)
    if (sums := run_routine(*floats, None, correlate, mode, "direct", *keywords[2:])) is None:
        return None
    exact = sums.astype(np.int64)
    result = exact.astype(dtype, copy=False)
    return result if result is exact or dtype.kind == "b" or (result == exact).all() else None


def run_routine(
    signal: Any, kernel: Any, out: Any, correlate: bool, *keywords: Any, swap: bool = True
) -> Array | None:
    """The result, or None if the call must take the general path, which also reports errors.

    `keywords` are mode, method, snr_db, packing, levels, backend, block_size and workers.
    Unless `swap` allows it, a kernel that is the longer input is left to the general path.
    """
    plain = _driver.are_plain_rows
    floating = plain(signal, kernel) and signal.dtype.kind in "fc"
    if not (floating and (out is None or plain(signal, out))):
        if out is not None or (rows := _short_rows(signal, kernel)) is None:
            return None
        dtype = np.promote_types(rows[0].dtype, rows[1].dtype)
        if dtype.kind in "biu":
            return _sum_integers(*rows, dtype, correlate, keywords)
        if dtype.char not in "fdFD":
            return None
        signal, kernel = np.array(rows[0], dtype), np.array(rows[1], dtype)
    if not swap and len(kernel) > len(signal):
        return None
    # The cache tells 1 from 1.0 and True, which are errors here, but not inside a tuple.
    if isinstance(levels := keywords[4], tuple) and {*map(type, levels)} != {int}:
        return None
    try:
        routine = _routine(len(signal), len(kernel), signal.dtype, get_backend(), *keywords)
    except (TypeError, ValueError):
        return None
    if routine is None:
        return None
    stages, start, shape, task, floor, workers, cost = routine
    if out is not None:
        check_out(out, shape, signal, kernel)
    result: Array = aligned_empty(shape, signal.dtype) if out is None else out
    if correlate:
        kernel = kernel[::-1] if kernel.dtype.kind == "f" else np.conjugate(kernel[::-1], order="C")
    if len(kernel) > len(signal):
        signal, kernel = np.ascontiguousarray(kernel), signal
    if _driver.run(
        stages, signal, result, start, task, thread_count(workers, cost), floor, None, kernel
    ):
        put_back_nonfinite(signal[None], kernel[None], start, result[None])
    return result
