"""The short way for the commonest call: two 1-D inputs with a floating result.

After other work has emptied the caches, the general path through Python costs as much as
convolving a hundred thousand samples. So all that follows from a call's shapes and
keywords is kept, and the driver gets the very stages that the general path would make.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from packconv._arrays import as_array, check_out
from packconv._backends import get_backend
from packconv._backends.native import is_always_kept
from packconv._filters.floats import floor_test, put_back_nonfinite, shape_of
from packconv._filters.stages import make_stages, with_blocks
from packconv._native import _driver
from packconv._native._memory import aligned_empty
from packconv._native._stage import Stage
from packconv._options import parse_mode, parse_options
from packconv._planner import for_size, plan
from packconv._problem import output_range
from packconv._threads import thread_count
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


def _plain_copies(in1: Any, in2: Any) -> tuple[Array, Array] | None:
    """Two short rows in the floating type of their result, if that is what they are."""
    for value in in1, in2:
        is_row = value.ndim == 1 if type(value) is np.ndarray else type(value) in (list, tuple)
        if not is_row or len(value) > _LONGEST_COPY:
            return None
    try:
        first, second = as_array(in1, "in1"), as_array(in2, "in2")
    except (TypeError, ValueError):
        return None
    code = np.promote_types(first.dtype, second.dtype).char
    if code not in "fdFD" or not first.ndim == second.ndim == 1:
        return None
    return np.array(first, code), np.array(second, code)


def run_routine(
    signal: Any, kernel: Any, out: Any, correlate: bool, *keywords: Any, swap: bool = True
) -> Array | None:
    """The result, or None if the call must take the general path, which also reports errors.

    `keywords` are mode, method, snr_db, packing, levels, backend, block_size and workers.
    Unless `swap` allows it, a kernel that is the longer input is left to the general path.
    """
    plain = _driver.are_plain_rows
    if not (plain(signal, kernel) and (out is None or plain(signal, out))):
        if out is not None or (copies := _plain_copies(signal, kernel)) is None:
            return None
        signal, kernel = copies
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
