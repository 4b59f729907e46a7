"""Measures an approximate block against full precision, for ``explain``."""

from collections.abc import Callable

import numpy as np

from packconv._blocks._kernels import Kernels
from packconv._blocks.trace import decibels
from packconv._filters.rows import Rows


class SNRMeter:
    """Called with a row and a range of its outputs, it gives their SNR in dB."""

    def __init__(self, rows: Rows, reference: Callable[[Rows], None]) -> None:
        (self._table,), self._reference = rows.tables(), reference
        self._kept: tuple[int, Kernels] | None = None

    def __call__(self, row: int, first: int, count: int) -> float:
        table = self._table
        index = row if table.kernels.count > 1 else 0
        if self._kept is None or self._kept[0] != index:
            self._kept = index, Kernels(table.kernels.row(index), reused=True)
        got = table.out[row, first : first + count]
        want = np.empty(count, np.result_type(got, np.float64))
        self._reference(Rows(table.signal[row], self._kept[1], table.start + first, want).trimmed())
        pair = np.array([want, got]).view(np.float64)
        pair[:, ~np.isfinite(pair[0])] = 0
        with np.errstate(all="ignore"):  # the block may have overflowed
            pair /= np.abs(pair[0]).max() or 1
            return decibels(*map(float, np.linalg.norm([pair[0], pair[1] - pair[0]], axis=1)))
