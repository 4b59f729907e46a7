"""What runs in place of ``scipy.ndimage.correlate1d``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from packconv._arguments.arrays import axis_last, overlaps
from packconv._arguments.keywords import integer
from packconv._convolve._solve import solve
from packconv._convolve.call import Call
from packconv._engine.edges import Boundary
from packconv._engine.options import Options
from packconv._engine.rows import Reach, slabs_of
from packconv._patch.guards import ODD_TAPS, checking_arguments, need, need_gain, plain_array
from packconv._patch.ndimage.arguments import (
    OUTPUT_TYPES,
    REAL_TYPES,
    boundary_of,
    need_defined_cast,
    output_array,
)
from packconv._patch.ties.direct import DirectSums, like_direct_sums
from packconv._patch.ties.ordered import (
    can_sum_flat,
    correlate_in_order,
    has_scipys_bits,
    symmetry_of,
)
from packconv._patch.ties.settling import settle_ties
from packconv._types import Array, DType

# On a single row, an FFT and a search for ties cost less than ordered sums of more taps than this.
_MAX_ORDERED_TAPS = 160
# Up to this many products, ordered sums without a copy cost less than a search for flat areas.
_FEW_PRODUCTS = 9


def _output(output: Any, signal: Array) -> Array:
    out = output_array(output, signal.shape, signal.dtype, OUTPUT_TYPES)
    # The N-D filters work in place from their second axis on.
    if isinstance(output, np.ndarray) and overlaps(out, signal):
        in_place = signal.__array_interface__ == out.__array_interface__
        need(in_place, "an output that overlaps the input")
    return out


def _sums(
    rows: Array, weights: Array, start: int, boundary: Boundary | None, result: DType
) -> DirectSums:
    import scipy.ndimage

    def sum_windows(samples: Array, start: int) -> Array:
        sums: Array = scipy.ndimage.correlate1d(samples, weights, output=result)
        return sums[len(weights) // 2 :]

    def sum_flat_windows(values: Array) -> Array:
        return scipy.ndimage.correlate1d(values[:, None], weights, output=result, mode="nearest")

    reaches = (Reach(len(weights), start),)
    return DirectSums(rows, weights, reaches, boundary, sum_windows, sum_flat_windows)


def _suits_ordered_sums(options: Options, sums: DirectSums) -> bool:
    is_free = options.backend is None and options.method != "fft" and not options.companded
    pays = sums.has_several_rows or sums.kernel.size <= _MAX_ORDERED_TAPS
    return is_free and pays and has_scipys_bits()


def _slabs(rows: Array, out: Array) -> Iterator[tuple[Array, Array]]:
    """Yield (samples, outputs) slabs. If `out` shares memory with `rows`, samples are copies."""
    if not np.may_share_memory(rows, out):
        yield rows, out
        return
    copies = None
    for box in slabs_of(tuple(slice(0, n) for n in rows.shape), [rows.shape[-1]]):
        copies = np.empty_like(rows[box]) if copies is None else copies
        samples = copies[tuple(slice(n) for n in rows[box].shape)]
        samples[...] = rows[box]
        yield samples, out[box]


def _correlate(options: Options, sums: DirectSums, out: Array) -> None:
    rows, weights, (reach,), boundary = sums[:4]
    is_short = reach.taps <= _FEW_PRODUCTS or (
        reach.taps < 2 * _FEW_PRODUCTS and symmetry_of(weights)  # two taps then share a product
    )
    if is_short and can_sum_flat(rows, reach.taps, out) and _suits_ordered_sums(options, sums):
        correlate_in_order(rows, weights, reach, boundary, out)
        return
    truncates = out.dtype.kind != "f"
    options, may_tie = (options, False) if truncates else like_direct_sums(options, sums)
    call = Call("same", options, axis=-1, correlate=True, boundary=boundary, starts=(reach.start,))
    in_order = truncates or (may_tie and _suits_ordered_sums(options, sums))
    for samples, outputs in _slabs(rows, out):
        if in_order:
            correlate_in_order(samples, weights, reach, boundary, outputs)
            continue
        solve(samples, weights, call, outputs)
        if may_tie:
            settle_ties(sums._replace(signal=samples), outputs)


def correlate1d(
    options: Options,
    /,
    input: Any,
    weights: Any,
    axis: Any = -1,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
) -> Any:
    """Compute ``correlate1d`` of real input. SciPy calls it for each part of complex input."""
    signal = plain_array(input, REAL_TYPES)
    kernel = plain_array(weights, REAL_TYPES).astype(float)
    with checking_arguments():
        axis, origin, taps = integer(axis, "axis"), integer(origin, "origin"), kernel.size
        need(-signal.ndim <= axis < signal.ndim)
        rows = axis_last(signal, axis)
    boundary = boundary_of(mode, cval)
    need(kernel.ndim == 1 and -(taps // 2) <= origin <= (taps - 1) // 2)
    need(np.isfinite(kernel).all(), ODD_TAPS)
    need_gain(signal.size * (1 + 0.5 * taps), 2 * signal.size, 3 * signal.size // rows.shape[-1])
    out, start = _output(output, signal), (taps - 1) // 2 - origin
    need_defined_cast(signal, kernel, boundary, out)
    sums, targets = _sums(rows, kernel, start, boundary, out.dtype), axis_last(out, axis)
    with np.errstate(all="ignore"):
        _correlate(options, sums, targets)
    return out
