"""Measures an approximate block against full precision, for ``explain``."""

from collections.abc import Callable

import numpy as np

from packconv._blocks._kernels import Kernels
from packconv._blocks.trace import decibels
from packconv._filters.rows import Rows


class SNRMeter:
    """Called with a row and a range of its outputs, it gives their SNR in dB."""

    def __init__(self, rows: Rows, reference: Callable[[Rows], None]) -> None:
        self._rows, self._reference = rows, reference
        self._kept: tuple[int, Kernels] | None = None

    def __call__(self, row: int, first: int, count: int) -> float:
        signal, kernels, start, out, _ = self._rows
        index = row if len(kernels.array) > 1 else 0
        if self._kept is None or self._kept[0] != index:
            self._kept = index, Kernels(kernels.array[index : index + 1], reused=True)
        got = out[row, first : first + count]
        want = np.empty((1, count), np.result_type(got, np.float64))
        self._reference(Rows(signal[row : row + 1], self._kept[1], start + first, want).trimmed())
        pair = np.array([want[0], got]).view(np.float64)
        pair[:, ~np.isfinite(pair[0])] = 0
        with np.errstate(all="ignore"):  # the block may have overflowed
            pair /= np.abs(pair[0]).max() or 1
            return decibels(*map(float, np.linalg.norm([pair[0], pair[1] - pair[0]], axis=1)))
