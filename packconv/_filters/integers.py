"""Exact integer and boolean results, on the floating-point cores.

Values too wide for the core's error bound are cut into limbs. The limbs' convolutions
are rounded to the integers that they must be, and added up modulo 2 ** 64.
"""

import inspect
import math
import warnings

import numpy as np

from packconv._filters.base import Filter, Slab, slabs
from packconv._filters.floats import FloatFilter
from packconv._options import Options
from packconv._trace import Trace
from packconv._types import Array

_FLOAT64 = np.dtype(np.float64)


def _outside_the_package() -> int:
    """The ``stacklevel`` of the user's call, for the function that calls this one."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("packconv."):
        frame, level = frame.f_back, level + 1
    return level


def _peak(values: Array) -> int:
    return max(-int(values.min()), int(values.max()), 1)


def _limbs(values: Array, count: int, width: int) -> list[Array]:
    """Lowest first. Only the top limb has a sign."""
    if count == 1:
        return [values]
    wide = values.astype(np.uint64 if values.dtype.kind == "u" else np.int64)
    lower = [(wide >> (i * width)) & ((1 << width) - 1) for i in range(count - 1)]
    return [*lower, wide >> ((count - 1) * width)]


def _fewest_limbs(signal_bits: int, kernel_bits: int, budget: int) -> tuple[int, int]:
    """The limb widths, together within `budget`, that need the fewest convolutions."""
    return min(
        ((width, budget - width) for width in range(1, budget)),
        key=lambda widths: -(-signal_bits // widths[0]) * -(-kernel_bits // widths[1]),
    )


class IntegerFilter(Filter):
    def __init__(self, kernels: Array, options: Options, reused: bool = False) -> None:
        self.kernels, self.options = kernels, options._replace(exact=True)
        self._whole = FloatFilter(kernels, _FLOAT64, self.options, reused)

    def _run(self, signal: Array, start: int, out: Array, trace: Trace | None) -> None:
        wrapped = False
        for slab in slabs(signal, self.kernels, start, out, trace):
            low_bits, rough = self._convolve(slab)
            slab.out[...] = low_bits
            if out.dtype.kind != "b":
                # A value that wrapped is off by a multiple of the type's whole range.
                gap = np.abs(rough - slab.out).max()
                wrapped |= bool(gap > 2.0 ** (8 * out.itemsize - 1))
        if wrapped:
            wider = "np.int64" if out.itemsize < 8 else "np.float64"
            warnings.warn(
                f"the result overflowed {out.dtype} and wrapped around, as it does in SciPy; "
                f"pass dtype={wider} for the true values",
                RuntimeWarning,
                stacklevel=_outside_the_package(),
            )

    def _convolve(self, slab: Slab) -> tuple[Array, Array]:
        """The result modulo 2 ** 64, and the whole of it in floating point."""
        signal, kernels, start, out, trace = slab
        whole = self._whole
        if kernels is not self.kernels:
            whole = FloatFilter(kernels, _FLOAT64, self.options)
        step = whole.plan(signal.shape[1], start, out.shape, self.options).steps[0]
        taps = kernels.shape[1]
        # The largest product of a sample and a tap for which the error stays under a half.
        if step.backend.method == "direct":
            safe = 2.0**52 / taps
        else:
            safe = 0.25 / step.backend.worst_error(taps, step.size, 8, taps, math.sqrt(taps))
        signal_peak, kernel_peak = _peak(signal), _peak(kernels)
        part = np.empty(out.shape)
        if signal_peak * kernel_peak <= safe:
            whole.run(signal.astype(_FLOAT64, order="C"), start, part, trace)
            return np.rint(part, out=part).astype(np.int64), part

        signal_bits, kernel_bits = signal_peak.bit_length(), kernel_peak.bit_length()
        signal_width, kernel_width = _fewest_limbs(signal_bits, kernel_bits, int(math.log2(safe)))
        signal_limbs = _limbs(signal, -(-signal_bits // signal_width), signal_width)
        low_bits, rough = np.zeros(out.shape, np.int64), np.zeros(out.shape)
        for j, limb in enumerate(_limbs(kernels, -(-kernel_bits // kernel_width), kernel_width)):
            by_limb = FloatFilter(limb, _FLOAT64, self.options, whole.reused)
            for i, samples in enumerate(signal_limbs):
                by_limb.run(samples, start, part, None if i or j else trace)
                np.rint(part, out=part)
                shift = i * signal_width + j * kernel_width
                rough += part * 2.0**shift
                if shift < 64:
                    low_bits += part.astype(np.int64) << shift
        return low_bits, rough
