"""Measures an approximate block against full precision, for ``explain``."""

from collections.abc import Callable

import numpy as np

from packconv._blocks.trace import decibels
from packconv._filters.base import Filter
from packconv._types import Array


class SNRMeter:
    """Called with a row and a range of the outputs in `out`, it gives their SNR in dB."""

    def __init__(
        self,
        reference: Callable[[Array], Filter],
        signal: Array,
        kernels: Array,
        start: int,
        out: Array,
    ) -> None:
        self._signal, self._kernels, self._start, self._out = signal, kernels, start, out
        self._reference = reference
        self._kept: tuple[int, Filter] | None = None

    def __call__(self, row: int, first: int, count: int) -> float:
        kernel = row if len(self._kernels) > 1 else 0
        if self._kept is None or self._kept[0] != kernel:
            self._kept = kernel, self._reference(self._kernels[kernel : kernel + 1])
        got = self._out[row, first : first + count]
        want = np.empty((1, count), np.result_type(got, np.float64))
        self._kept[1].run_on_window(self._signal[row : row + 1], self._start + first, want)
        pair = np.array([want[0], got]).view(np.float64)
        pair[:, ~np.isfinite(pair[0])] = 0
        with np.errstate(all="ignore"):  # the block may have overflowed
            pair /= np.abs(pair[0]).max() or 1
            return decibels(*map(float, np.linalg.norm([pair[0], pair[1] - pair[0]], axis=1)))
