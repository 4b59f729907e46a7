"""Measures an approximate block against full precision, for ``explain``."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from packconv._blocks._engine import Kernels
from packconv._blocks.sources.flattening import Strips
from packconv._filters.rows import Rows
from packconv._filters.trace import decibels
from packconv._types import Array


def _snr_db(got: Array, want: Array) -> float:
    pair = np.array([want, got]).view(np.float64)
    pair[:, ~np.isfinite(pair[0])] = 0
    with np.errstate(all="ignore"):  # the block may have overflowed
        pair /= np.abs(pair[0]).max() or 1
        return decibels(*map(float, np.linalg.norm([pair[0], pair[1] - pair[0]], axis=1)))


class SNRMeter:
    """The `Meter` of 1-D rows."""

    def __init__(self, rows: Rows, reference: Callable[[Rows], None]) -> None:
        (self._table,), self._reference = rows.tables(), reference
        self._kept: tuple[int, Kernels] | None = None

    def outputs(self, row: int, first: int, count: int) -> tuple[int, int]:
        return first, count

    def snr_db(self, row: int, first: int, count: int) -> float:
        table = self._table
        index = row if table.kernels.count > 1 else 0
        if self._kept is None or self._kept[0] != index:
            self._kept = index, Kernels(table.kernels.row(index), reused=True)
        got = table.out[row, first : first + count]
        want = np.empty(count, np.result_type(got, np.float64))
        self._reference(Rows(table.signal[row], self._kept[1], table.start + first, want).trimmed())
        return _snr_db(got, want)


def _outputs_of(
    strips: Strips, shape: tuple[int, ...], strip: int
) -> tuple[tuple[slice, ...], Array]:
    """Return a strip's box in an output of `shape`, and those outputs' indices in the strip."""
    box, skipped = [], 0
    indices = np.unravel_index(strip, [axis.count for axis in strips.axes])
    for index, axis, total, stride in zip(indices, strips.axes, shape, strips.strides, strict=True):
        first, width = int(index) * axis.within.outputs, axis.within.outputs
        box.append(slice(first, min(first + width, total)))
        skipped += max(first + width - total, 0) * stride
    return tuple(box), skipped + strips.places([part.stop - part.start for part in box])


class StripMeter:
    """The `Meter` of a volume. Each strip counts as a row of just the outputs that it keeps."""

    def __init__(self, volume: Rows, reference: Callable[[Rows], None], strips: Strips) -> None:
        self._volume, self._reference = volume, reference
        self._strip = lru_cache(1)(partial(_outputs_of, strips, volume.out.shape))

    @cached_property
    def _want(self) -> Array:
        want = np.empty(self._volume.out.shape, np.result_type(self._volume.out, np.float64))
        self._reference(replace(self._volume, out=want, trace=None))
        return want

    def outputs(self, row: int, first: int, count: int) -> tuple[int, int]:
        lo, hi = np.searchsorted(self._strip(row)[1], [first, first + count]).tolist()
        return lo, hi - lo

    def snr_db(self, row: int, first: int, count: int) -> float:
        box = self._strip(row)[0]
        return _snr_db(
            *(x[box].flat[first : first + count] for x in (self._volume.out, self._want))
        )
