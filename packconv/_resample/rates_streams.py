"""Starts the streams of one change of rate, and prepares its filter for each type of samples."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from packconv._filters.resampling import RateChange, Resample, rate_filter
from packconv._planner.options import Options
from packconv._problem._solve import RateStream
from packconv._problem.rates.low_pass import LowPass
from packconv._problem.rates.whole import resampled_dtype, with_length
from packconv._types import Array, DType


class _Prepared(NamedTuple):
    change: RateChange
    resample_for: Callable[[int], Resample]  # as a RateStream takes it
    kept: DType  # of the samples that a stream keeps
    result: DType


def _copy(signal: Array, start: int, out: Array) -> None:
    out[...] = signal[..., start : start + out.shape[-1]]


def _prepare(low_pass: LowPass | None, signal: DType, options: Options) -> _Prepared:
    if low_pass is None:
        return _Prepared(RateChange(np.ones(1), 1, 1, 0), lambda _: _copy, signal, signal)
    # The length is not known, so take the largest overhang: NaN reaches all that it could.
    kernel, up, down, _ = change = low_pass.change(signal, low_pass.up - 1)
    kinds, result = signal.kind + kernel.dtype.kind, resampled_dtype(signal, kernel.dtype)
    by_core: dict[bool, Resample] = {}

    @cache
    def resample_for(outputs: int) -> Resample:
        chosen = rate_filter(len(kernel), up, down, outputs, kinds, result, options)
        if chosen.is_polyphase not in by_core:
            by_core[chosen.is_polyphase] = chosen.bind(kernel, True)
        return by_core[chosen.is_polyphase]

    kept = result if signal.kind == "c" else np.finfo(result).dtype
    return _Prepared(change, resample_for, kept, result)


class RateStreams:
    """Makes streams along `axis`. Without a `low_pass` the rates are equal, and they copy."""

    def __init__(self, low_pass: LowPass | None, axis: int, options: Options) -> None:
        self.low_pass, self.axis, self.options = low_pass, axis, options
        self._prepared: dict[DType, _Prepared] = {}

    def resume(self, history: Array, samples: int, dtype: DType) -> RateStream:
        """Return a stream of that type, after so many `samples`, which end with `history`."""
        if dtype not in self._prepared:
            self._prepared[dtype] = _prepare(self.low_pass, dtype, self.options)
        change, resample_for, kept, result = self._prepared[dtype]
        axis = self.axis % history.ndim
        return RateStream(change, resample_for, history.astype(kept), samples, axis, dtype, result)

    def begin(self, shape: tuple[int, ...], dtype: DType) -> RateStream:
        """Return a new stream, for chunks like one of this shape and type."""
        return self.resume(np.empty(self._channels(shape), dtype), 0, dtype)

    def for_chunk(self, stream: RateStream | None, chunk: Array) -> RateStream:
        """Return `stream` if it can take the chunk, or else a new or a wider one that can."""
        if stream is None or not stream.samples:
            return self.begin(chunk.shape, chunk.dtype)
        history = stream.history
        if self._channels(chunk.shape) != self._channels(history.shape):
            expected = ", ".join(str(n or "any") for n in self._channels(history.shape))
            raise ValueError(
                f"chunk has shape {chunk.shape}, but the stream's chunks have ({expected}); "
                "call flush() before a stream with other channels"
            )
        dtype = np.result_type(stream.dtype, chunk.dtype) if chunk.size else stream.dtype
        return stream if dtype == stream.dtype else self.resume(history, stream.samples, dtype)

    def _channels(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of a chunk with these channels and no samples."""
        return with_length(shape, normalize_axis_index(self.axis, len(shape), "chunk"), 0)
