"""The state of a stream: recent input, and a long kernel's tail worked out in advance.

A short chunk cannot pay for a transform as long as the kernel. So the kernel is cut at
1024, 8192, 65536, ... taps. The part that begins at tap B needs no input newer than B
samples, so it is convolved only once every B samples, ahead of time. The cost for each
sample then grows with the square of the logarithm of the kernel's length.
"""

from collections.abc import Callable

import numpy as np

from packconv._filters import Filter
from packconv._types import Array, DType

_HEAD = 1024
_GROWTH = 8

#: The filter for taps from one index up to another; None for the whole kernel as asked for.
Filters = Callable[[tuple[int, int] | None], Filter]


class Stream:
    def __init__(self, taps: int, history: Array, ahead: dict[int, Array]) -> None:
        self._taps = taps
        self._buffer = history
        self._filled = history.shape[1]
        #: For the part of the kernel that begins at each key, its share of the next outputs.
        self.ahead = ahead

    @property
    def history(self) -> Array:
        """The input that later outputs still depend on."""
        return self._buffer[:, max(self._filled - self._taps, 0) : self._filled]

    @property
    def dtype(self) -> DType:
        return self._buffer.dtype

    def _with(self, chunk: Array) -> Array:
        """The buffer's samples followed by the chunk's, which do not yet count as taken."""
        count, buffer = chunk.shape[1], self._buffer
        dtype = buffer.dtype if chunk.dtype == buffer.dtype else np.result_type(buffer, chunk)
        if self._filled + count > buffer.shape[1] or dtype != buffer.dtype:
            history = self.history
            buffer = np.empty((len(chunk), 2 * self._taps + count + 8 * _HEAD), dtype)
            buffer[:, : history.shape[1]] = history
            self._buffer, self._filled = buffer, history.shape[1]
        buffer[:, self._filled : self._filled + count] = chunk
        return buffer[:, : self._filled + count]

    def process(self, chunk: Array, out: Array, filters: Filters, sum_as: DType | None) -> None:
        """Fill `out` with the chunk's outputs. If this raises, the chunk was not taken.

        The kernel is partitioned only if there is a type to sum the parts in.
        """
        signal, count = self._with(chunk), chunk.shape[1]
        if sum_as is None or self._taps <= 4 * max(count, _HEAD):
            _run(filters(None), signal, self._filled, out)
            self.ahead = {}
        else:
            total = out if out.dtype == sum_as else np.empty(out.shape, sum_as)
            ahead = self._sum_parts(signal, total, filters)
            if total is not out:
                out[...] = total
            self.ahead = ahead
        self._filled += count

    def _sum_parts(self, signal: Array, out: Array, filters: Filters) -> dict[int, Array]:
        (rows, count), first, ahead = out.shape, _HEAD, {}
        _run(filters((0, _HEAD)), signal, self._filled, out)
        with np.errstate(invalid="ignore"):  # infinities of both signs
            while first < self._taps:
                share = self.ahead.get(first, out[:, :0])
                known = share.shape[1]
                if known < count:
                    wanted = -(-(count - known) // first) * first
                    share = np.concatenate([share, np.empty((rows, wanted), out.dtype)], axis=1)
                    part = filters((first, first * _GROWTH))
                    _run(part, signal, self._filled + known - first, share[:, known:])
                out += share[:, :count]
                ahead[first] = share[:, count:]
                first *= _GROWTH
        return ahead


def _run(by: Filter, signal: Array, start: int, out: Array) -> None:
    """Pass only the samples that matter, so that like chunks find their plan in the cache."""
    first = max(start - by.kernels.shape[1] + 1, 0)
    by.run(signal[:, first : max(start + out.shape[1], 1)], start - first, out)
