"""Runs a recursive filter on vectors: across rows, and along a long one.

A long row is cut into parts, which are filtered side by side, each from a state of zero. A stable
filter forgets where it started, usually down to the last bit. So each part is filtered again, from
the state in which the one before it ended, until its state has the bits that it had the first time.
From there on its outputs are proved right. A part that began from a wrong state both times is
filtered a third time, alone.
"""

import math
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from packconv._backends import isa
from packconv._engine._loop import thread_count
from packconv._iir._rows import STATES_LIMIT, RowFilter
from packconv._scipy import call_unpatched
from packconv._types import Array, DType

_MIN_PART = 2048  # samples; a shorter part does not repay the checks
_CHUNK = 1 << 17


class Cascade:
    """Sections in series. Each is a row of `coefficients`: the numerator, then the denominator.

    It adds in the order of ``sosfilt`` if `is_sos`. Otherwise there is one section, as in lfilter.
    """

    def __init__(self, coefficients: Array, is_sos: bool, workers: int | None) -> None:
        self._coefficients, self._workers = np.require(coefficients, None, ["C", "A"]), workers
        self._apply = RowFilter(self._coefficients, is_sos, workers).apply

    def filter(self, x: Array, states: Array) -> Array:
        """Return x filtered along its last axis. The `states`, a row for each row, are updated."""
        y = np.empty(x.shape, states.dtype)
        if x.dtype.char == "e" or not (x.dtype.isnative and x.flags.aligned):
            x = x.astype(y.dtype)
        rows, out = (each.reshape(len(states), x.shape[-1]) for each in (x, y))
        if parts := self._count_parts(*rows.shape):
            for row in range(len(rows)):
                self._filter_in_parts(rows[row], out[row], states[row : row + 1], parts)
        else:
            self._apply(rows, out, states)
        return y

    def filter_in_place(self, x: Array, states: Array) -> None:
        """Filter as `filter` does, but in chunks, since fresh memory costs more than filtering."""
        step = max(_CHUNK * thread_count(self._workers, x.size) // len(states), _MIN_PART)
        if parts := self._count_parts(len(states), x.shape[-1]):
            step = max(step, parts * 2 * int(self._memory))
        for at in range(0, x.shape[-1], step):
            chunk = x[..., at : at + step]
            chunk[...] = self.filter(chunk, states)

    def _count_parts(self, rows: int, length: int) -> int:
        """Return how many parts to cut each row into, or 0 to leave them whole."""
        lanes = isa.VECTOR_BYTES // self._coefficients.itemsize
        all_lanes = lanes * thread_count(self._workers, length)
        if 2 * rows > all_lanes or length < 4 * rows * _MIN_PART:
            return 0
        parts = int(min(all_lanes, length // max(_MIN_PART, self._memory)))
        return 0 if parts < 2 * rows else parts // lanes * lanes or parts

    @cached_property
    def _memory(self) -> float:
        """About how many samples the filter takes to forget the last bit of its state."""
        denominators = self._coefficients[:, self._coefficients.shape[1] // 2 + 1 :]
        if not np.isfinite(denominators).all():
            return math.inf
        companions = np.tile(np.eye(denominators.shape[1], k=-1), (len(denominators), 1, 1))
        companions[:, 0] = -denominators
        radius = float(abs(np.linalg.eigvals(companions)).max(initial=0.5))
        decay = 37 / -math.log(radius) if radius < 1 else math.inf  # to 2 ** -53
        # Rounding keeps two states of a slow filter apart for longer. This is fitted.
        return 2 * decay * (1 + decay / 500)

    def _filter_in_parts(self, x: Array, y: Array, state: Array, parts: int) -> None:
        length = len(x) // parts // 64 * 64
        inputs, outputs = (each[: parts * length].reshape(parts, length) for each in (x, y))
        checks = [0, *(length >> k for k in range(12, -1, -2) if length >> k >= 512)]
        ends, passed = np.zeros((parts, state.size), state.dtype), []
        ends[0] = state
        for lo, hi in pairwise(checks):
            self._apply(inputs[:, lo:hi], outputs[:, lo:hi], ends)
            passed.append(ends[1:].tobytes())
        starts, again = ends[:-1].copy(), ends[:-1].copy()
        for (lo, hi), before in zip(pairwise(checks), passed, strict=True):
            self._apply(inputs[1:, lo:hi], outputs[1:, lo:hi], again)
            if again.tobytes() == before:
                break
        else:
            ends[1:] = again
        state[:] = ends[0]
        for part in range(1, parts):
            if state.tobytes() == starts[part - 1].tobytes():
                state[:] = ends[part]
            else:
                self._apply(inputs[part : part + 1], outputs[part : part + 1], state)
        self._apply(x[None, parts * length :], y[None, parts * length :], state)


@cache
def _has_scipys_bits(dtype: DType, is_sos: bool) -> bool:
    """Return whether SciPy rounds as the loops do. On Arm, it fuses its multiply-adds."""
    import scipy.signal

    x, b, a = np.sin(np.arange(64), dtype=dtype), [0.3, 0.7, 0.1], [1, -0.9, 0.6]
    section = np.array([b + a], dtype)
    if is_sos:
        theirs = call_unpatched(scipy.signal.sosfilt, section, x)
    else:
        theirs = call_unpatched(scipy.signal.lfilter, *section.reshape(2, 3), x)
    return np.array_equal(Cascade(section, is_sos, 1).filter(x, np.zeros((1, 2), dtype)), theirs)


def obstacle(dtype: DType, states: int, is_sos: bool) -> str | None:
    """Return why a filter that has so many `states` must be left to SciPy, if it must."""
    if dtype.char not in "fd":
        return f"values of type {dtype}"
    if states > STATES_LIMIT:
        return f"an order over {STATES_LIMIT}"
    return None if _has_scipys_bits(dtype, is_sos) else "this SciPy fuses its multiply-adds"
