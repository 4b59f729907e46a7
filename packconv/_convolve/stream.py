"""The state of a stream: recent input, and a long kernel's tail worked out in advance.

A short chunk cannot pay for a transform as long as the kernel. So the kernel is cut at
1024, 8192, 65536, ... taps. The part that begins at tap B needs no input newer than B
samples, so it is convolved only once every B samples, ahead of time. The cost for each
sample then grows with the square of the logarithm of the kernel's length.
"""

from collections.abc import Callable

import numpy as np

from packconv._types import Array, DType

_HEAD = 1024
_GROWTH = 8
_SPARE = 2**15  # samples of all rows together that a buffer may keep room for

#: Takes a range of the taps, or None for the whole kernel at the accuracy that was asked for; a
#: signal; the first output; and where the outputs go.
Convolve = Callable[[tuple[int, int] | None, Array, int, Array], None]


class Stream:
    def __init__(self, taps: int, history: Array, ahead: dict[int, Array]) -> None:
        self._taps = taps
        self._buffer = history
        self._filled = history.shape[-1]
        #: For the part of the kernel that begins at each key, its share of the next outputs.
        self.ahead = ahead

    @property
    def history(self) -> Array:
        """The input that later outputs still depend on."""
        return self._buffer[..., max(self._filled - self._taps, 0) : self._filled]

    @property
    def dtype(self) -> DType:
        return self._buffer.dtype

    def _is_large(self, chunk: Array) -> bool:
        """Return whether a buffer that holds the chunk is too large to keep."""
        return chunk.size > _SPARE and chunk.shape[-1] > self._taps

    def _with_room(self, chunk: Array) -> tuple[Array, int]:
        """Return an array with room for the history and the chunk, and how much of it is filled."""
        count, buffer = chunk.shape[-1], self._buffer
        dtype = buffer.dtype if chunk.dtype == buffer.dtype else np.result_type(buffer, chunk)
        if self._filled + count <= buffer.shape[-1] and dtype == buffer.dtype:
            return buffer, self._filled
        history = self.history
        room = self._taps + count if self._is_large(chunk) else 2 * (self._taps + count)
        buffer = np.empty((*chunk.shape[:-1], room), dtype)
        buffer[..., : history.shape[-1]] = history
        return buffer, history.shape[-1]

    def process(self, chunk: Array, out: Array, convolve: Convolve, sum_as: DType | None) -> None:
        """Fill `out` with the chunk's outputs. If this raises, the chunk was not taken.

        The kernel is partitioned only if there is a type to sum the parts in.
        """
        (buffer, filled), count, ahead = self._with_room(chunk), chunk.shape[-1], {}
        signal = buffer[..., : filled + count]
        signal[..., filled:] = chunk
        if sum_as is None or self._taps <= 4 * max(count, _HEAD):
            convolve(None, signal, filled, out)
        else:
            total = out if out.dtype == sum_as else np.empty(out.shape, sum_as)
            ahead = self._sum_parts(signal, total, convolve)
            if total is not out:
                out[...] = total
        if self._is_large(chunk):
            signal = buffer = signal[..., -self._taps :].copy()
        self._buffer, self._filled, self.ahead = buffer, signal.shape[-1], ahead

    def _sum_parts(self, signal: Array, out: Array, convolve: Convolve) -> dict[int, Array]:
        (*rows, count), first, ahead = out.shape, _HEAD, {}
        filled = signal.shape[-1] - count
        convolve((0, _HEAD), signal, filled, out)
        with np.errstate(invalid="ignore"):  # infinities of both signs
            while first < self._taps:
                share = self.ahead.get(first)
                if share is None or share.dtype != out.dtype:  # a wider chunk needs more digits
                    share = out[..., :0]
                known = share.shape[-1]
                if known < count:
                    wanted = -(-(count - known) // first) * first
                    share = np.concatenate([share, np.empty((*rows, wanted), out.dtype)], -1)
                    part = (first, first * _GROWTH)
                    convolve(part, signal, filled + known - first, share[..., known:])
                out += share[..., :count]
                ahead[first] = share[..., count:]
                first *= _GROWTH
        return ahead
