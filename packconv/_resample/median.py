"""The median of rows of any length, in bounded memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from packconv._engine.rows import SLAB, slabs_of
from packconv._types import Array

# Two pivots are taken from a sample of about this size, this far on each side of the wanted rank.
_SAMPLE, _MARGIN = 2**14, 256


def _between(row: Array, low: Any, high: Any) -> Iterator[Array]:
    """Yield the values strictly between two bounds, a slab at a time. None is no bound."""
    for at in range(0, len(row), SLAB):
        part = row[at : at + SLAB]
        if low is None and high is None:
            yield part
        else:
            yield part[(low is None or part > low) & (high is None or part < high)]


def _ranked(row: Array, rank: int) -> Any:
    """Return ``np.sort(row)[rank]``, by narrowing the range of values that it may have."""
    low, high, first, end = None, None, 0, len(row)  # ranks first .. end - 1 lie in that range
    while end - first > SLAB:
        step = (end - first) // _SAMPLE
        sample = np.sort(np.concatenate([part[::step] for part in _between(row, low, high)]))
        expected = (rank - first) // step
        for pivot in sample.take([expected - _MARGIN, expected + _MARGIN], mode="clip"):
            under = sum(np.count_nonzero(part < pivot) for part in _between(row, None, None))
            equal = sum(np.count_nonzero(part == pivot) for part in _between(row, None, None))
            if rank < under:
                high, end = pivot, int(under)
                break
            if rank < under + equal:
                return pivot
            low, first = pivot, int(under + equal)
    return np.partition(np.concatenate([*_between(row, low, high)]), rank - first)[rank - first]


def _median_of_long_row(row: Array) -> Any:
    if np.isnan(largest := row.max()):
        return largest
    return np.median([_ranked(row, rank) for rank in {(len(row) - 1) // 2, len(row) // 2}])


def median_of_rows(rows: Array) -> Array:
    """Return ``np.median(rows, -1, keepdims=True)``, in bounded memory."""
    length, dtype = rows.shape[-1], np.median(np.zeros(1, rows.dtype)).dtype
    medians = np.empty((*rows.shape[:-1], 1), dtype)
    if length > SLAB:
        for index in np.ndindex(rows.shape[:-1]):
            medians[index] = _median_of_long_row(rows[index])
        return medians
    for box in slabs_of(tuple(slice(0, n) for n in medians.shape), [length - 1]):
        medians[box] = np.median(rows[box[:-1]], -1, keepdims=True)
    return medians
