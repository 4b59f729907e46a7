"""The state of a Convolver's stream: its recent input, and a fade from earlier taps."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from packconv._convolve.partitions import Partitions
from packconv._engine._kernels import Kernels
from packconv._types import Array, DType

_SPARE = 2**15  # samples of all rows together that a buffer may keep room for


class Stream(NamedTuple):
    """The input so far. Extending it leaves it valid, so a chunk that fails is not taken.

    The buffer is a ring that is stored twice over. So the last samples always lie in one piece,
    and no chunk has to move them.
    """

    buffer: Array
    filled: int
    time: int  # how many samples it has taken
    kept: int  # how many of the last ones it must hold
    dtype: DType  # of the input; the buffer's is one that the cores can read
    rows: tuple[int, ...]  # the shape of the convolution but for its time

    @staticmethod
    def of(history: Array, time: int, kept: int, rows: tuple[int, ...]) -> "Stream":
        empty = Stream(history[..., :0], 0, time - history.shape[-1], kept, history.dtype, rows)
        return empty.extended(history, history.dtype)

    def last(self, count: int = 0) -> Array:
        """Return the last `count` samples, and those that their outputs depend on."""
        return self.buffer[..., max(self.filled - self.kept - count, 0) : self.filled]

    def _is_large(self, chunk: Array) -> bool:
        return chunk.size > _SPARE and chunk.shape[-1] > self.kept

    def extended(self, chunk: Array, dtype: DType) -> "Stream":
        buffer, start, count = self.buffer, self.filled, chunk.shape[-1]
        ring = buffer.shape[-1] // 2
        if dtype != self.dtype or ring < self.kept + count:
            history, ring = self.last(), self.kept + max(count, self.kept // 4)
            start, stored = history.shape[-1], "f" if dtype.char == "e" else dtype.char
            buffer = np.empty((*chunk.shape[:-1], 2 * ring), stored)
            if not self._is_large(chunk):
                buffer.fill(0)  # or later chunks would wait for the system to map its pages
            buffer[..., :start] = history
        elif start + count > 2 * ring:
            start -= ring
        end = start + count
        buffer[..., start:end] = chunk
        if end > ring:
            twice = chunk[..., max(ring - start, 0) :]
            buffer[..., max(start - ring, 0) : end - ring] = twice
        return Stream(buffer, end, self.time + count, self.kept, dtype, self.rows)

    def after(self, chunk: Array) -> "Stream":
        """Return the stream to keep once that chunk is done, without the room for a large one."""
        if not self._is_large(chunk):
            return self
        return self._replace(buffer=self.last().copy(), filled=self.kept)


@dataclass
class Taps:
    """A Convolver's kernel, and what has been prepared from it."""

    kernel: Array
    along: Array  # with its time last
    prepared: dict[tuple[int, ...], Kernels] = field(default_factory=dict)
    partitions: Partitions | None = None

    @property
    def is_shared(self) -> bool:
        return bool(self.kernel.size == self.along.shape[-1])


class Fade(NamedTuple):
    """A linear passage from the outputs of the `old` taps, of which `done` samples have gone."""

    old: Taps
    length: int
    done: int = 0

    def taps_now(self, new: Array) -> Array:
        """Return the taps that gave the last output."""
        share = self.done / self.length
        return (1 - share) * self.old.kernel + share * new if share else self.old.kernel

    def blend(self, old: Array, new: Array) -> None:
        """Mix the next outputs of the old taps into those of the new. Time is last."""
        count = min(self.length - self.done - 1, new.shape[-1])
        shares = np.arange(self.done + 1, self.done + 1 + count) / self.length
        with np.errstate(invalid="ignore"):  # infinities of both signs
            new[..., :count] = (1 - shares) * old[..., :count] + shares * new[..., :count]
