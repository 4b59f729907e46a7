"""Exact integer and boolean results, on the floating-point cores.

Values too wide for a convolution's error bound are cut into limbs, as in multiple-precision
arithmetic. The limbs' convolutions are rounded to the integers that they must be, and added up
modulo 2 ** 64.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from packconv._convolve._integers import IntegerStore, sum_in_int64
from packconv._convolve.outliers import extremes, find_outliers, peak_of
from packconv._engine._kernels import Kernels
from packconv._engine._loop import Outcome
from packconv._engine.floats import FLOAT64, FloatSolver
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Rows
from packconv._engine.segments import SegmentSolver, suits_segments
from packconv._engine.solver import Solver, solver_for
from packconv._types import Array, DType
from packconv._warn import warn

#: Takes a kernel, and returns a function that convolves a signal with it into a new float64 array.
Convolution = Callable[[Array], Callable[[Array], Array]]


def _holds(dtype: DType, values: Array) -> bool:
    if dtype.kind not in "iu":
        return True
    lowest, highest = extremes(values)
    span = 1 << 8 * dtype.itemsize
    minimum = -span // 2 if dtype.kind == "i" else 0
    return minimum <= lowest and highest < minimum + span


class ExactSums(NamedTuple):
    low_bits: Array | None  # modulo 2 ** 64; None if `rough` is exact
    rough: Array  # each whole sum, rounded to floating point

    def write(self, out: Array) -> bool:
        """Write the sums to `out`, and return whether any wrapped around."""
        if self.low_bits is None and _holds(out.dtype, self.rough):
            out[...] = self.rough
            return False
        out[...] = self.rough.astype(np.int64) if self.low_bits is None else self.low_bits
        # A value that wrapped is off by a multiple of the type's whole range.
        half_range = 2.0 ** (8 * out.itemsize - 1)
        return out.dtype.kind in "iu" and bool(np.abs(self.rough - out).max() > half_range)


def warn_of_wrapping(dtype: DType) -> None:
    wider = "np.int64" if dtype.itemsize < 8 else "np.float64"
    warn(
        f"the result overflowed {dtype} and wrapped around, as it does in SciPy; "
        f"pass dtype={wider} for the true values"
    )


def _limbs(values: Array, bits: int, width: int) -> list[Array]:
    """Return the values cut into limbs of `width` bits, lowest first. Only the top is signed."""
    count = -(-bits // width)
    if count == 1:
        return [values]
    wide = values.astype(np.uint64 if values.dtype.kind == "u" else np.int64)
    lower = [(wide >> (i * width)) & ((1 << width) - 1) for i in range(count - 1)]
    return [*lower, wide >> ((count - 1) * width)]


def _fewest_limbs(signal_bits: int, kernel_bits: int, budget: int) -> tuple[int, int]:
    """Return the limb widths, `budget` bits in all, that need the fewest convolutions."""
    return min(
        ((width, budget - width) for width in range(1, budget)),
        key=lambda widths: -(-signal_bits // widths[0]) * -(-kernel_bits // widths[1]),
    )


def exact_sums(convolution: Convolution, signal: Array, kernel: Array, safe: float) -> ExactSums:
    """Return the exact convolution of integers, cutting them into limbs if need be.

    `safe` is the largest product of a sample and a tap that `convolution` can be given.
    """
    signal_peak, kernel_peak = peak_of(signal), peak_of(kernel)
    if signal_peak * kernel_peak <= safe:
        part = convolution(kernel)(signal)
        return ExactSums(None, np.rint(part, out=part))

    signal_bits, kernel_bits = signal_peak.bit_length(), kernel_peak.bit_length()
    signal_width, kernel_width = _fewest_limbs(signal_bits, kernel_bits, int(math.log2(safe)))
    signal_limbs = _limbs(signal, signal_bits, signal_width)
    by_weight: dict[int, Array] = {}
    for j, taps in enumerate(_limbs(kernel, kernel_bits, kernel_width)):
        convolve = convolution(taps)
        for i, samples in enumerate(signal_limbs):
            shift, part = i * signal_width + j * kernel_width, convolve(samples)
            by_weight[shift] = by_weight.get(shift, 0) + np.rint(part, out=part).astype(np.int64)
    # From the top down, so that limbs which cancel do so before any digit is lost.
    low_bits, rough = np.zeros_like(by_weight[0]), np.zeros(by_weight[0].shape)
    for shift, part in sorted(by_weight.items(), reverse=True):
        rough += part * 2.0**shift
        if shift < 64:
            low_bits += part << shift
    return ExactSums(low_bits, rough)


# What direct sums in int64 must beat, counted in their products: limbs cost this for a call, and
# this for each output. Each row of direct sums has a fixed cost too.
_LIMBS_CALL, _LIMBS_OUTPUT, _DIRECT_ROW = 100_000, 24, 1500


def _in_floats(shape: Shape, _: DType, options: Options, traced: bool) -> Solver:
    """Return the float64 solver for integer sums, or one that makes each segment exact.

    Segments are computed separately, each on whichever core suits it.
    """
    if suits_segments(shape, options):
        return SegmentSolver(shape, FLOAT64, options, traced, IntegerSolver)
    return FloatSolver(shape, FLOAT64, options, traced)


def _write_sums(floats: Solver, rows: Rows) -> bool:
    """Fill ``rows.out`` with exact sums, and return whether any wrapped around."""
    signal, kernels, out = rows.signal, rows.kernels, rows.out
    traces = [rows.trace]  # only the first convolution is traced, on behalf of all

    def convolve(limb: Kernels, samples: Array) -> Array:
        part = np.empty(out.shape)
        floats.run(replace(rows, signal=samples, kernels=limb, out=part, trace=traces.pop()))
        traces.append(None)
        return part

    def convolution(taps: Array) -> Callable[[Array], Array]:
        return partial(convolve, kernels if taps is kernels.array else Kernels(taps))

    safe = floats.exact_product()
    outliers = None if floats.shape.outer else find_outliers(rows, safe)
    if outliers is None:
        return exact_sums(convolution, signal, kernels.array, safe).write(out)
    narrow = convolution(outliers.kernels)(outliers.signal)
    return ExactSums(*outliers.add_to(np.rint(narrow, out=narrow), rows)).write(out)


class IntegerSolver(Solver):
    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        super().__init__(shape, result, options._replace(exact=True), traced)
        self._floats = _in_floats(shape._replace(dtype=FLOAT64), FLOAT64, self.options, traced)
        is_free = options.backend is None and options.method != "fft" and not traced
        self._may_sum = is_free and not shape.outer
        self._row_loss = _DIRECT_ROW + (shape.taps - _LIMBS_OUTPUT) * shape.outputs
        self._is_brief = shape.length + shape.taps * shape.outputs <= _LIMBS_CALL
        if result.kind in "biu":  # the driver rounds and checks only on the way to these
            self.driver, self.sink = self._floats.driver, IntegerStore(self._floats.exact_product())

    def finish(self, rows: Rows, outcome: int) -> None:
        if self._may_sum and outcome != Outcome.overflowed and self._run_in_int64(rows):
            return
        wrapped = outcome == Outcome.overflowed or self._run_in_limbs(rows)
        if wrapped and self.options.warns:
            warn_of_wrapping(rows.out.dtype)

    def _run_in_int64(self, rows: Rows) -> bool:
        """Sum directly, if that costs less and `sum_in_int64` can. Return whether it did."""
        if self._is_brief and rows.out.ndim == 1:
            return sum_in_int64(rows.signal, rows.kernels.array, rows.start, rows.out)
        if self._row_loss * math.prod(rows.out.shape[:-1]) > _LIMBS_CALL:
            return False
        each = (row for slab in rows.slabs() for row in slab.each_row())
        return all(sum_in_int64(x.signal, x.kernels.array, x.start, x.out) for x in each)

    def _run_in_limbs(self, rows: Rows) -> bool:
        """Compute sums that the driver cannot do alone. Return whether any wrapped around."""
        if rows.fits_a_slab():
            return _write_sums(self._floats, rows)
        wrapped = False
        for slab in rows.slabs():
            wrapped |= _write_sums(solver_for(_in_floats, FLOAT64, self.options, slab), slab)
        return wrapped
