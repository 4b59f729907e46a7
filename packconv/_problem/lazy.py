"""Lazy convolution of Dask arrays, on Dask's own overlap machinery."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from packconv._blocks._kernels import Kernels
from packconv._filters import kind_for
from packconv._filters.base import run_filter
from packconv._filters.edges import extended
from packconv._filters.rows import Rows
from packconv._problem.arrays import as_array, axis_back
from packconv._problem.call import Call
from packconv._problem.problem import Problem
from packconv._types import Array, DType


def _convolve_chunk(
    signal: Array, kernel: Array, outputs: Array, result: DType, run: Callable[[Rows], None]
) -> Array:
    """`outputs` holds the first that is wanted of this chunk's convolution, and their count."""
    # Chunks can be masked although their array does not say so.
    signal, kernel = as_array(signal, "the signal"), as_array(kernel, "the kernel")
    start, count = outputs.tolist()
    out = np.empty((*signal.shape[:-1], count), result)
    if out.size:
        run(Rows(signal, Kernels(kernel), start, out))
    return out


def _without_empty_chunks(array: Any) -> Any:
    """Dask can neither broadcast nor overlap those."""
    return array.rechunk([tuple(filter(None, sizes)) or (0,) for sizes in array.chunks])


def convolve_lazily(signal: Any, kernel: Any, problem: Problem, call: Call) -> Any:
    """The problem's result, from inputs whose axis is last.

    Each chunk borrows the samples before it and yields the outputs that end on its own
    samples. The first and the last also yield those beyond the signal. Every chunk keeps
    the floor on just what it returns, so the whole keeps it too.
    """
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap

    (_, taps, start, count), working = problem.filter.shape.extent, problem.filter.shape.dtype
    result, options = problem.filter.result, problem.filter.options
    last = max(signal.ndim, kernel.ndim) - 1
    rows = np.broadcast_shapes(signal.shape[:-1], kernel.shape[:-1])
    if call.boundary is not None and count:  # as chunks of their own at each end
        signal = _without_empty_chunks(da.asarray(signal))
        signal, start = extended(signal, start - taps + 1, start + count, call.boundary), taps - 1
    skipped = min(max(start - taps + 1, 0), signal.shape[-1] - 1)
    signal = da.asarray(signal)[..., skipped : max(start + count, skipped + 1)]
    signal = da.broadcast_to(_without_empty_chunks(signal), (*rows, signal.shape[-1]))
    start -= skipped

    sizes = signal.chunks[-1]
    sizes = ensure_minimum_chunksize(taps, sizes) if sum(sizes) >= taps else (sum(sizes),)
    signal = signal.rechunk({last: sizes})
    kernel = _without_empty_chunks(da.asarray(kernel))[(None,) * (last + 1 - kernel.ndim)]
    bands = [
        (1,) if n == 1 else chunks for n, chunks in zip(kernel.shape, signal.chunks, strict=True)
    ]
    kernel = kernel.rechunk((*bands[:-1], -1))

    edges = np.cumsum([0, *sizes]).tolist()
    cuts = [start, *(min(max(edge, start), start + count) for edge in edges[1:-1]), start + count]
    ranges = [
        (cuts[i] - max(edges[i] - taps + 1, 0), cuts[i + 1] - cuts[i]) for i in range(len(sizes))
    ]
    if len(sizes) > 1 and taps > 1:
        signal = overlap(signal, depth={last: (taps - 1, 0)}, boundary="none", allow_rechunk=False)
    # Dask brings its own threads or processes.
    options = options._replace(workers=options.workers or 1)
    run = partial(run_filter, kind_for(working, call.normalize, call.min_periods), working, options)
    lazy = da.map_blocks(
        partial(_convolve_chunk, result=result, run=run),
        signal,
        kernel,
        da.from_array(np.ravel(ranges), 2),  # so that each task carries only its own
        chunks=(*signal.chunks[:-1], tuple(size for _, size in ranges)),
        meta=np.empty((0,) * (last + 1), result),
        dtype=result,
        token="packconv",
    )
    return axis_back(lazy, problem.axis)
