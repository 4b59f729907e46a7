"""Partitioned convolution: a long kernel on short chunks, in an even time for each.

A short chunk cannot pay for a transform as long as the kernel. So the kernel is cut into parts,
which are short at its head and longer further on, and the spectra of past input are kept. Parts of
one length begin at twice that length, which leaves a whole block's time to work on them.
"""

import math

import numpy as np

from packconv._backends.native import SummingCore
from packconv._convolve._partitions import UniformParts
from packconv._engine._loop import Outcome
from packconv._types import Array

#: Each length of a part, and the taps from which it pays. One transform is never spread, so the
#: longest parts decide the time of the worst chunk.
_LENGTHS = {256: 0, 1024: 4096, 8192: 40_000, 65536: 2**20}


def _lengths(taps: int) -> list[int]:
    return [length for length, fewest in _LENGTHS.items() if taps > fewest]


def reach_of_parts(taps: int) -> int:
    """Return how many past samples the parts' transforms read."""
    return taps + 2 * _lengths(taps)[-1]


def _numbered(shape: tuple[int, ...], broadcast: tuple[int, ...]) -> Array:
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), broadcast).flatten()


class Partitions:
    """Convolves a stream with `kernels`, (..., terms, taps), and sums over the terms.

    `inputs` is the stream's shape but for time, and broadcasts with the kernels'. What is kept
    depends only on the signal and its time, so it is never stored, and can always be made again.
    """

    def __init__(self, kernels: Array, inputs: tuple[int, ...]) -> None:
        self.dtype, self.inputs, self._taps = kernels.dtype, inputs, kernels.shape[-1]
        *outputs, terms = shape = np.broadcast_shapes(kernels.shape[:-1], inputs)
        self._sources = _numbered(inputs, shape).reshape(-1, terms)
        kernel_of = _numbered(kernels.shape[:-2], tuple(outputs))
        table = np.broadcast_to(kernels, (*kernels.shape[:-2], terms, self._taps))
        table = np.require(table.reshape(-1, terms, self._taps), None, ["C", "A"])
        n_parts, lengths = 1 + (self.dtype.kind == "c"), _lengths(self._taps)
        ends = [*(2 * length for length in lengths[1:]), self._taps]
        self._parts = [
            UniformParts(
                SummingCore(2 * length, self.dtype.itemsize // n_parts, n_parts),
                table, kernel_of, self._sources, math.prod(inputs), 2 * (length > lengths[0]), end,
            )
            for length, end in zip(lengths, ends, strict=True)
        ]  # fmt: skip
        self.forget()

    def forget(self) -> None:
        """Make the next call start afresh from the signal that it is given."""
        self._time = -1
        self._last_nan: Array | None = None  # its time in each input, while that matters

    def convolve(self, signal: Array, end: int, count: int) -> Array | None:
        """Return the last `count` outputs of a signal that ends at the time `end`, in 2-D.

        Return None if the signal is infinite, or too large for an FFT.
        """
        resumes, self._time = self._time == end - count, -1
        rows, outcome = signal.reshape(math.prod(self.inputs), signal.shape[-1]), 0
        out = np.zeros((len(self._sources), count), self.dtype)
        for parts in reversed(self._parts):  # the head last, so that it stays in the cache
            outcome |= parts.add_outputs(rows, end, out, resumes)
            if outcome & Outcome.overflowed:
                return None
        if not resumes:
            self._last_nan = None
        if outcome or self._last_nan is not None:
            self._put_back_nan(rows[:, rows.shape[1] - count :] if resumes else rows, end, out)
        self._time = end
        return out

    def _put_back_nan(self, unseen: Array, end: int, out: Array) -> None:
        times, never = np.arange(end - unseen.shape[1], end), -self._taps
        last = np.where(
            np.isnan(unseen), times, never if self._last_nan is None else self._last_nan
        )
        np.maximum.accumulate(last, axis=1, out=last)
        self._last_nan = last[:, -1:].copy() if last.max(initial=never) > end + never else None
        is_touched = (times - last < self._taps)[:, len(times) - out.shape[1] :]
        out[is_touched[self._sources].any(axis=1)] *= np.nan
