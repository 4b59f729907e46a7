"""Lazy convolution of Dask arrays, on Dask's own overlap machinery.

When Dask plans queries, it lacks ``broadcast_to``, ``moveaxis``, ``where``, indexing by an array,
and arithmetic on arrays whose chunks differ. NumPy's functions then refuse its arrays too, but for
the ufuncs. So none of those is used on a Dask array.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from packconv._arguments.arrays import as_array, axis_back
from packconv._convolve.call import Call
from packconv._convolve.planning import PlannedCall, solver_type_for
from packconv._engine._kernels import Kernels
from packconv._engine.edges import Boundary, extended
from packconv._engine.rows import Rows
from packconv._engine.solver import SolverType, run_solver
from packconv._types import Array, DType


def _convolve_chunk(
    signal: Array,
    kernel: Array,
    outputs: Array,
    result: DType,
    run: Callable[[Rows], None],
    sums: bool,
) -> Array:
    """Return one chunk's outputs. `outputs` holds the first one's index, and their count."""
    # Chunks can be masked although their array does not say so.
    signal, kernel = as_array(signal, "the signal"), as_array(kernel, "the kernel")
    start, count = outputs.tolist()
    rows = np.broadcast_shapes(signal.shape[:-1], kernel.shape[:-1])
    out = np.zeros((*rows[:-1], 1, count), result) if sums else np.empty((*rows, count), result)
    if count and all(rows):
        run(Rows(signal, Kernels(kernel), start, out))
    return out


def _without_empty_chunks(array: Any) -> Any:
    """Return the array rechunked without empty chunks, which Dask cannot overlap."""
    return array.rechunk([tuple(filter(None, sizes)) or (0,) for sizes in array.chunks])


def cut_like(array: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Return the array in Dask, cut into `chunks` on each axis that they fit, and else whole.

    The axes are aligned at their ends, as for broadcasting.
    """
    import dask.array as da

    aligned = (((),) * array.ndim + chunks)[-array.ndim :]
    sizes = zip(aligned, array.shape, strict=True)
    return da.asarray(array).rechunk(tuple(c if c and sum(c) == n else -1 for c, n in sizes))


def _beyond(signal: Any, first: int, end: int, boundary: Boundary) -> Any:
    """Return samples first .. end - 1, all before the signal or all after it, as one chunk."""
    import dask.array as da

    length = signal.shape[-1]
    depth = max(-first, end - length) + 1
    if length > 2 * depth:  # they follow from its two ends alone
        signal = da.concatenate([signal[..., :depth], signal[..., -depth:]], axis=-1)
    dropped = length - signal.shape[-1] if first > 0 else 0
    meta = extended(np.zeros((1,) * signal.ndim, signal.dtype), -1, 0, boundary)[..., :0]
    return signal.rechunk({signal.ndim - 1: -1}).map_blocks(
        partial(extended, first=first - dropped, end=end - dropped, boundary=boundary),
        chunks=(*signal.chunks[:-1], (end - first,)),
        meta=meta,
        dtype=meta.dtype,
    )


def _extended(signal: Any, first: int, end: int, boundary: Boundary) -> Any:
    """Return samples first .. end - 1, with those beyond each end as chunks of their own."""
    import dask.array as da

    length = signal.shape[-1]
    cuts = sorted({first, end, *(at for at in (0, length) if first < at < end)})
    parts = [
        signal[..., lo:hi] if 0 <= lo < length else _beyond(signal, lo, hi, boundary)
        for lo, hi in pairwise(cuts)
    ]
    return da.concatenate(parts, axis=-1)


def convolve_lazily(
    signal: Any, kernel: Any, planned: PlannedCall, call: Call, sums: SolverType | None = None
) -> Any:
    """Return the planned call's result as a Dask array, from inputs whose axis is last.

    Each chunk borrows the samples before it and yields the outputs that end on its own
    samples. The first and the last also yield those beyond the signal. Every chunk keeps
    the floor on just what it returns, so the whole keeps it too. If a type of solver that `sums`
    is given, axis -2 of the result has a length of 1.
    """
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize

    (_, taps, start, count), working = planned.solver.shape.extent, planned.solver.shape.dtype
    result, options = planned.solver.result, planned.solver.options
    last = max(signal.ndim, kernel.ndim) - 1
    rows = np.broadcast_shapes(signal.shape[:-1], kernel.shape[:-1])
    if call.boundary is not None and count:
        signal = _without_empty_chunks(da.asarray(signal))
        signal, start = _extended(signal, start - taps + 1, start + count, call.boundary), taps - 1
    skipped = min(max(start - taps + 1, 0), signal.shape[-1] - 1)
    signal = da.asarray(signal)[..., skipped : max(start + count, skipped + 1)]
    signal = _without_empty_chunks(signal)[(None,) * (last + 1 - signal.ndim)]
    start -= skipped

    sizes = signal.chunks[-1]
    sizes = ensure_minimum_chunksize(taps, sizes) if sum(sizes) >= taps else (sum(sizes),)
    signal = signal.rechunk({last: sizes} | ({last - 1: -1} if sums else {}))
    kernel = _without_empty_chunks(da.asarray(kernel))[(None,) * (last + 1 - kernel.ndim)]
    # The rows are chunked as the signal's are. An input with one row serves every chunk.
    bands = [signal.chunks[i] if signal.shape[i] == n else (n,) for i, n in enumerate(rows)]
    kernel = cut_like(kernel, (*bands, (taps,)))
    bands = [*bands[:-1], (1,)] if sums else bands

    edges = np.cumsum([0, *sizes]).tolist()
    cuts = [start, *(min(max(edge, start), start + count) for edge in edges[1:-1]), start + count]
    ranges = [
        (cuts[i] - max(edges[i] - taps + 1, 0), cuts[i + 1] - cuts[i]) for i in range(len(sizes))
    ]
    if len(sizes) > 1 and taps > 1:
        depth = {last: (taps - 1, 0)}
        signal = da.overlap.overlap(signal, depth, boundary="none", allow_rechunk=False)
    # Dask brings its own threads or processes.
    options = options._replace(workers=options.workers or 1)
    solver_type = sums or solver_type_for(working, call.normalize, call.min_periods, call.is_masked)
    run = partial(run_solver, solver_type, working, options)
    axes = tuple(range(last + 1))
    lazy = da.blockwise(
        partial(_convolve_chunk, result=result, run=run, sums=sums is not None),
        axes,
        *(signal, axes, kernel, axes),
        *(da.from_array(np.ravel(ranges), 2), (last,)),  # so that each task carries only its own
        adjust_chunks=dict(enumerate([*bands, tuple(size for _, size in ranges)])),
        align_arrays=False,
        meta=np.empty((0,) * (last + 1), result),
        dtype=result,
        token="packconv",
    )
    return axis_back(lazy, planned.axis)
