"""Searches a whole signal."""

from typing import Any

from packconv._filters.search.bank import Samples
from packconv._filters.search.state import Progress
from packconv._problem.arrays import is_dask
from packconv._problem.search.lazy import find_lazily
from packconv._problem.search.query import Prepared, Query


def search_whole(query: Query, value: Any) -> tuple[Prepared, list[Progress]]:
    signal = query.whole_signal(value)
    length = signal.shape[-1]
    prepared = query.prepared(signal.ndim, signal.dtype, length)
    if is_dask(signal):
        return prepared, find_lazily(query, signal)
    samples = Samples(signal if signal.ndim == 2 else signal[None])
    return prepared, [
        search.advance(search.begin(), samples, length, length) for search in prepared.searches
    ]
