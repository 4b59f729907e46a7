"""Pearson's coefficient of a template with each window, sound on offsets and level changes.

Beyond its ends the signal counts as zeros, as it does for the plain correlation.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._blocks._kernels import Kernels
from packconv._blocks.trace import Trace
from packconv._filters.base import Filter, run_filter
from packconv._filters.floats import float_filter
from packconv._filters.rows import Rows
from packconv._planner.options import Options
from packconv._types import Array

# A window whose spread is less than this share of its stretch's is done again in a shorter
# stretch. The first keeps the FFT's error near 1e-10; the second keeps a packing's no more
# than four times its usual size.
_QUIET = 1e-5
_QUIET_IF_COMPANDED = 0.25
# Up to this many products, a stretch is summed directly.
_FEW_PRODUCTS = 2**16
# Beside a peak of one, the square of a smaller spread than the first may underflow. A window
# that is so faint cannot vary in a value above the second, whose last digit is far larger.
_FAINT, _LOUD = 1e-140, 1e-110


def _power(values: Array) -> Array:
    power: Array = values.real**2 + values.imag**2 if values.dtype.kind == "c" else values * values
    return power


def _to_unit_peak(values: Array) -> Array:
    """Scaled by a power of two, so that squares are in range."""
    reals = values.view(np.float64)
    peak = np.abs(reals).max(initial=0.0, where=np.isfinite(reals))
    scaled: Array = np.ldexp(reals, -np.frexp(peak)[1]).view(values.dtype)
    return scaled


def _varies(x: Array, taps: int) -> Array:
    """Whether each window is anything but flat."""
    changes = np.concatenate([[0], np.cumsum(x[1:] != x[:-1])])
    varying: Array = changes[taps - 1 :] > changes[: len(x) - taps + 1]
    return varying


def _spreads(x: Array, taps: int) -> Array:
    """The 2-norm of each window less its mean.

    With x cut into rows of `taps`, a window is the end of one row and the start of the
    next. Both are summed outwards from that row's last sample, which is subtracted first.
    So a window's sums hold its own samples only, and its offset never enters them.
    """
    windows = len(x) - taps + 1
    rows = -(-windows // taps)
    grid = np.pad(x, (0, (rows + 1) * taps - len(x)), mode="edge").reshape(rows + 1, taps)
    pivots = grid[:-1, -1:]
    ends, starts = (grid[:-1] - pivots)[:, ::-1], grid[1:, :-1] - pivots

    def sums(of_ends: Array, of_starts: Array) -> Array:
        total = np.cumsum(of_ends, axis=1)[:, ::-1]
        total[:, 1:] += np.cumsum(of_starts, axis=1)
        return total

    squares = sums(_power(ends), _power(starts)) - _power(sums(ends, starts)) / taps
    spreads: Array = np.sqrt(np.maximum(squares, 0)).ravel()[:windows]
    return spreads


class _Template:
    """One template, reversed as a kernel, with a mean of zero and a 2-norm of one."""

    def __init__(self, kernel: Array, options: Options) -> None:
        centred = _to_unit_peak(kernel)
        centred = centred - centred[0]
        centred -= centred.mean()
        norm = np.sqrt(_power(centred).sum())
        self.kernel = centred / norm if norm else centred
        self.kernels, self.options = Kernels(self.kernel), options

    def match(self, x: Array, trace: Trace | None) -> Array:
        """The coefficient for each whole window of x."""
        scaled, taps = _to_unit_peak(x), len(self.kernel)
        spreads = _spreads(scaled, taps)
        faint = spreads < _FAINT
        spreads[faint] = 0
        products = np.empty(len(spreads), x.dtype)
        self._fill(scaled, spreads, products, trace, first=True)
        result: Array = np.divide(products, spreads, out=np.zeros_like(products), where=~faint)
        if faint.any() and (faint := faint & _varies(x, taps)).any():
            rest = np.where(np.abs(scaled.view(np.float64)) < _LOUD, x.view(np.float64), 0)
            result[faint] = self.match(rest.view(x.dtype), None)[faint]
        if x.dtype.kind == "c":
            result /= np.maximum(np.abs(result), 1)
            return result
        return np.clip(result, -1, 1, out=result)

    def _fill(
        self, x: Array, spreads: Array, products: Array, trace: Trace | None, first: bool = False
    ) -> None:
        """Write each window's product with the template, accurate beside its own spread."""
        taps, count = len(self.kernel), len(spreads)
        if not first and (count * taps <= _FEW_PRODUCTS or count == 1):
            windows = sliding_window_view(x, taps)
            products[:] = (windows - windows[:, :1]) @ self.kernel[::-1]
            return
        finite = x[np.isfinite(x)]
        centre = finite.mean() if finite.size else 0
        rows = Rows(x - centre, self.kernels, taps - 1, products, trace)
        options = self.options if first else self.options.full_precision()
        run_filter(float_filter, x.dtype, options, rows)
        energy = _power(finite - centre).sum()
        limit = _QUIET * np.sqrt(energy)
        if options.companded:
            limit = max(limit, _QUIET_IF_COMPANDED * np.sqrt(energy * taps / len(x)))
        quiet = np.flatnonzero((spreads < limit) & (spreads > 0))
        if not quiet.size:
            return
        lo, hi = quiet[0], quiet[-1] + 1
        for a, b in [(lo, (lo + hi) // 2), ((lo + hi) // 2, hi)]:
            if a < b:
                self._fill(x[a : b + taps - 1], spreads[a:b], products[a:b], None)


class PearsonFilter(Filter):
    """Computes in float64. A floor on the SNR is kept by using full precision."""

    def run(self, rows: Rows) -> None:
        dtype = np.result_type(self.shape.dtype, np.float64)
        options = self.options if self.options.snr_db is None else self.options.full_precision()
        taps, template = self.shape.taps, None
        with np.errstate(invalid="ignore"):  # windows that hold NaN or infinity give NaN
            for slab in rows.slabs():
                first = slab.start - taps + 1
                for row, samples in enumerate(slab.signal):
                    if template is None or rows.kernels.count > 1:
                        template = _Template(slab.kernels.row(row).astype(dtype), options)
                    x = np.zeros(slab.out.shape[1] + taps - 1, dtype)
                    inside = samples[max(first, 0) :]
                    x[max(-first, 0) :][: len(inside)] = inside
                    slab.out[row] = template.match(x, slab.trace and slab.trace.at(row, 0))
