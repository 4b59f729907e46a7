"""Cuts N-D arrays into tiles, and describes them for _tiles.pyx, which has the method."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from packconv._backends.base import roundoff
from packconv._backends.native import NativeFFT, SummingCore
from packconv._types import Array

#: The spectra of the templates that share a tile's work take about so many bytes for each thread.
BANK_BYTES = 2**23
# Samples. The many passes over a larger tile wait for memory, and its errors are larger too.
# Under a mask, transforms take most of the time, and twice as many pay.
_CACHED = 2**14


def places(lengths: Sequence[int], steps: Iterable[int]) -> Array:
    """Return the offset of each point of a box, in order."""
    offsets = np.zeros(1, np.intp)
    for length, step in zip(lengths, steps, strict=False):
        offsets = np.add.outer(offsets, step * np.arange(length)).ravel()
    return offsets


def readable(array: Array, is_complex: bool) -> Array:
    """Return the array, converted only if the cores cannot read it or it should be complex."""
    is_plain = array.dtype.isnative and array.flags.aligned and array.dtype.char not in "egG"
    if is_plain and is_complex == (array.dtype.kind == "c"):
        return array
    with np.errstate(over="ignore"):  # scores are defined in float64
        return array.astype(complex if is_complex else float)


class Planes(NamedTuple):
    """The arrays, which are `readable`, and how their channels make a score."""

    signal: Array  # (batches, channels, *samples)
    templates: Array  # (batches, templates, rows, *taps); if masked, with NaN in the holes
    channels: Sequence[int]  # of the signal, for each row
    row_weights: Array  # which are not 0
    normalize: bool | str
    is_masked: bool

    @property
    def parts(self) -> int:
        return 1 + (self.signal.dtype.kind == "c")

    @property
    def weights(self) -> Array:
        """The weight of each group of planes in the score."""
        return np.ones(1) if self.normalize == "joint" else self.row_weights

    @property
    def factors(self) -> Array:
        """What each plane is multiplied by."""
        return np.repeat(self.row_weights ** (0.5 * (self.normalize == "joint")), self.parts)

    def sheets(self, array: Array, channels: Sequence[int], box: Sequence[int]) -> Array:
        """Return for each plane the offsets in bytes of the 2-D sheets of a box."""
        starts = np.add.outer(
            np.multiply(channels, array.strides[1]), array.real.itemsize * np.arange(self.parts)
        )
        return np.add.outer(starts.ravel(), places(box[:-2], array.strides[2:]))


def _sides(shape: tuple[int, ...], reaches: list[int], room: int) -> tuple[list[int], int]:
    """Return the sides of tiles of at most `room` samples that overlap so much, and their count."""
    sides, counts = list(shape), [1] * len(shape)
    while math.prod(sides) > room:
        axis = max(range(len(shape)), key=lambda i: (sides[i] - reaches[i] - 1) / (reaches[i] + 1))
        counts[axis] += counts[axis] // 64 + 1
        sides[axis] = reaches[axis] + -(-(shape[axis] - reaches[axis]) // counts[axis])
    return sides, math.prod(counts)


class Tiling(NamedTuple):
    """Tiles of one shape that lie inside an array. A window's number is its place in the tile."""

    taps: tuple[int, ...]
    sides: tuple[int, ...]
    steps: tuple[int, ...]  # from one sample of a tile to the next, along each axis
    table: Array  # for each tile and axis: its origin, and the first and the end of its own windows
    is_window: Array  # for each place, whether a window that begins there lies inside the tile
    template_lines: Array  # the places at which the lines of the first window begin
    wide: SummingCore
    narrow: SummingCore
    #: The errors of a product and of a variance, over the tile's norms; and the most in a score.
    roundings: tuple[float, float, float]

    @property
    def size(self) -> int:
        return math.prod(self.taps)

    @property
    def span(self) -> int:
        """The places from a window's first sample to its last."""
        return int(self.template_lines[-1]) + self.taps[-1]

    @property
    def length(self) -> int:
        return math.prod(self.sides)


@lru_cache(maxsize=16)
def tile(
    shape: tuple[int, ...], taps: tuple[int, ...], real_size: int, screens: bool, is_masked: bool
) -> Tiling:
    """Return the cheapest tiling, for products of that precision.

    If it `screens` for peaks, each window's neighbours are in its tile, and errors are proved.
    """
    reaches = [min(n + 2 * screens, length) - 1 for n, length in zip(taps, shape, strict=True)]
    least = NativeFFT().fit(math.prod(reach + 1 for reach in reaches), 1)

    def cost(size: int) -> float:
        spill = max(size / (_CACHED << is_masked), 1)
        return _sides(shape, reaches, size)[1] * (size + 1024) * math.sqrt(spill)

    size = min((least << shift for shift in range(8)), key=cost)
    sides, lines = _sides(shape, reaches, size)[0], []
    for length, side, n, reach in zip(shape, sides, taps, reaches, strict=True):
        halo, hop = (0, length) if side == length else (screens, side - reach)
        firsts = np.arange(halo, length - n + 1 - halo, hop)
        ends = np.r_[0, firsts[1:], length - n + 1]
        lines.append([np.minimum(firsts - halo, length - side), ends[:-1], ends[1:]])
    columns = (np.stack(np.meshgrid(*rows, indexing="ij"), -1) for rows in zip(*lines, strict=True))
    table = np.stack([column.reshape(-1, len(shape)) for column in columns], 1).astype(np.intp)
    steps = tuple(math.prod(sides[axis + 1 :]) for axis in range(len(shape)))
    is_window = np.zeros(math.prod(sides), bool)
    is_window[places([side - n + 1 for side, n in zip(sides, taps, strict=True)], steps)] = True
    roundings = 8 * roundoff(8), roundoff(8), 1e-9  # the errors that were seen are under 2e-10
    if screens:  # Percival's bound, with room for the rounding of a direct sum
        levels, direct = 16 * math.log2(2 * size) + 8, 2 * (math.prod(taps) + 64) * roundoff(8)
        roundings = levels * roundoff(real_size) + direct, 3 * levels * roundoff(8), 0.25
    cores = SummingCore(size, 8), SummingCore(size, real_size)
    lines_at = places(taps[:-1], steps)
    return Tiling(taps, tuple(sides), steps, table, is_window, lines_at, *cores, roundings)
