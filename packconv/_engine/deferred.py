"""Computes the quiet outputs of a long kernel that were too many to sum directly.

The driver leaves NaN in their place. Another FFT resolves them once it is rid of the loud values
that drowned them. Values that stand apart from the rest, as markers do, are taken out and convolved
by themselves. Where the loudness changes gradually, the outputs and the kernel are cut into boxes,
until a box lacks the loud values or is cheap to sum directly.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from packconv._engine._kernels import Kernels
from packconv._engine.planner import MAX_QUIET_PRODUCTS
from packconv._engine.rows import Box, Rows, Volume, bounds_of, intersection, relative_to
from packconv._types import Array, DType


class Crop(NamedTuple):
    """The values in one box of an input."""

    values: Array
    sizes: Array  # their magnitudes, with 0 for those that are not finite
    box: Box

    @classmethod
    def of(cls, values: Array) -> "Crop":
        sizes = abs(values.astype(np.result_type(values, float), copy=False))
        np.copyto(sizes, 0, where=~np.isfinite(values))
        return cls(values, sizes, tuple(slice(0, n) for n in values.shape))

    @property
    def octaves(self) -> float:
        """The base-2 logarithm of the largest magnitude."""
        return math.log2(self.sizes.max())

    def meeting(self, other: "Crop", outputs: Box) -> "Crop | None":
        """Return the part that multiplies `other` in `outputs`, trimmed of zeros, or None."""
        sides = zip(outputs, other.box, strict=True)
        needed = tuple(slice(at.start - its.stop + 1, at.stop - its.start) for at, its in sides)
        box = intersection(self.box, needed)
        if not (nonzero := bounds_of(self.sizes[relative_to(box, self.box)] > 0, box)):
            return None
        inside = relative_to(nonzero, self.box)
        return Crop(self.values[inside], self.sizes[inside], nonzero)

    def without(self, mask: Array) -> "Crop":
        return Crop(np.where(mask, 0, self.values), np.where(mask, 0, self.sizes), self.box)


def reached(first: Box, second: Box) -> Box:
    """Return the box of outputs that the full convolution of two boxes covers."""
    sides = zip(first, second, strict=True)
    return tuple(slice(a.start + b.start, a.stop + b.stop - 1) for a, b in sides)


def crop_to(outputs: Box, first: Crop, second: Crop) -> tuple[Crop, Crop] | None:
    """Return what those outputs need of two inputs, or None if all their products are zero."""
    for _ in range(3):  # each crop may allow a smaller one of the other input
        if not (smaller := first.meeting(second, outputs)):
            return None
        first, second = second, smaller
    return (first, second) if first.values.size >= second.values.size else (second, first)


def rows_of(signal: Crop, kernel: Crop, outputs: Box, out: Array) -> Rows:
    """Return the `Rows` that convolve two crops into `out`, which holds the box `outputs`."""
    reach = reached(signal.box, kernel.box)
    shared = intersection(outputs, reach)
    *outer, start = (side.start for side in relative_to(shared, reach))
    arrays = signal.values, Kernels(kernel.values), start, out[relative_to(shared, outputs)]
    return Volume(*arrays, None, tuple(outer)) if outer else Rows(*arrays)


def add_products(crop: Crop, mask: Array, other: Crop, outputs: Box, out: Array) -> None:
    """Add the convolution of a few of a crop's values with another crop, one value at a time."""
    for index in np.argwhere(mask).tolist():
        places = (side.start + i for side, i in zip(crop.box, index, strict=True))
        reach = reached(tuple(slice(at, at + 1) for at in places), other.box)
        shared, value = intersection(outputs, reach), out.dtype.type(crop.values[tuple(index)])
        out[relative_to(shared, outputs)] += value * other.values[relative_to(shared, reach)]


# Another FFT is worth trying once the inputs' peaks have fallen by this many octaves in all.
_OCTAVES = 2
# Values are loud within so many octaves of the peak. They stand apart if few lie in the next ones.
_LOUD_OCTAVES, _NEXT_OCTAVES = 10, 4
_FEW = 64


class Methods(NamedTuple):
    """The three ways to convolve that a repair chooses among."""

    directly: Callable[[Rows], None]
    deferring: Callable[[Rows], None]  # an FFT, which may itself leave NaN for quiet outputs
    completely: Callable[[Rows], None]  # the same, followed by `compute_deferred`


def _within(crop: Crop, octaves: int) -> Array:
    mask: Array = crop.sizes >= crop.sizes.max() / 2**octaves
    return mask


def _standing_apart(crop: Crop) -> Array | None:
    """Return a mask of the values to take out: the loud ones, or all of a very sparse crop."""
    loud, nonzero = _within(crop, _LOUD_OCTAVES), np.count_nonzero(crop.sizes)
    count = np.count_nonzero(loud)
    if count <= _FEW or nonzero**2 <= 8 * crop.sizes.size:
        return loud
    near = np.count_nonzero(_within(crop, _LOUD_OCTAVES + _NEXT_OCTAVES)) - count
    return loud if 16 * near <= count and nonzero - count > 16 * near else None


def _half_of(crop: Crop) -> Array:
    """Return a mask of the first half of the crop, along its longest axis."""
    mask, axis = np.zeros(crop.sizes.shape, bool), int(np.argmax(crop.sizes.shape))
    mask.swapaxes(0, axis)[: mask.shape[axis] // 2] = True
    return mask


def _replace_nans(
    out: Array, outputs: Box, signal: Crop, kernel: Crop, method: Callable[[Rows], None]
) -> None:
    sums = np.zeros_like(out)
    method(rows_of(signal, kernel, outputs, sums))
    np.copyto(out, sums, where=np.isnan(out))


def _cut(outputs: Box, signal: Crop, kernel: Crop) -> Iterator[Box]:
    """Yield `outputs` as two boxes, cut where the loudest values leave the windows.

    If there is no such place, the cut is in the middle of the longest side.
    """
    smaller, axis, at = max(
        (min(at - side.start, side.stop - at), axis, at)
        for crop, other in ((signal, kernel), (kernel, signal))
        for reach in [reached(bounds_of(_within(crop, _OCTAVES), crop.box) or (), other.box)]
        for axis, side in enumerate(outputs)
        for at in (reach[axis].start, reach[axis].stop)
    )
    if smaller <= 0:
        axis = int(np.argmax([side.stop - side.start for side in outputs]))
        at = (outputs[axis].start + outputs[axis].stop) // 2
    for side in slice(outputs[axis].start, at), slice(at, outputs[axis].stop):
        yield (*outputs[:axis], side, *outputs[axis + 1 :])


class _DeferredOutputs:
    """Replaces the NaNs of one row or volume. Boxes of outputs index the full convolution."""

    def __init__(self, rows: Rows, methods: Methods) -> None:
        starts = rows.starts if isinstance(rows, Volume) else (rows.start,)
        self._whole = tuple(slice(at, at + n) for at, n in zip(starts, rows.out.shape, strict=True))
        self._out, self._methods = rows.out, methods
        self._taken_out = np.zeros(rows.out.shape, np.result_type(rows.out, float))
        # Outputs, what is left of each input, and the peaks of the last FFT that tried them.
        self._pending = [(self._whole, Crop.of(rows.signal), Crop.of(rows.kernels.array), math.inf)]

    def run(self) -> None:
        while self._pending:
            box, first, second, tried = self._pending.pop()
            out = self._out[relative_to(box, self._whole)]
            if not (outputs := bounds_of(np.isnan(out), box)):
                continue
            if crops := crop_to(outputs, first, second):
                self._work_on(outputs, *crops, tried)
            else:
                out[np.isnan(out)] = 0
        np.add(self._out, self._taken_out, out=self._out, where=self._taken_out != 0)

    def _work_on(self, outputs: Box, signal: Crop, kernel: Crop, tried: float) -> None:
        out = self._out[relative_to(outputs, self._whole)]
        peaks = signal.octaves + kernel.octaves
        if out.size <= max(MAX_QUIET_PRODUCTS // kernel.values.size, _FEW):
            _replace_nans(out, outputs, signal, kernel, self._methods.directly)
        elif (loud := _standing_apart(signal)) is not None:
            self._take_out(outputs, signal, loud, kernel, tried)
        elif (loud := _standing_apart(kernel)) is not None:
            self._take_out(outputs, kernel, loud, signal, tried)
        elif peaks < tried - _OCTAVES:
            _replace_nans(out, outputs, signal, kernel, self._methods.deferring)
            self._pending.append((outputs, signal, kernel, peaks))
        elif 2 * out.size < kernel.values.size:  # then half of it meets only a part of the signal
            self._take_out(outputs, kernel, _half_of(kernel), signal, math.inf)
        else:
            self._pending += [(box, signal, kernel, tried) for box in _cut(outputs, signal, kernel)]

    def _take_out(self, outputs: Box, crop: Crop, mask: Array, other: Crop, tried: float) -> None:
        """Convolve some of a crop's values by themselves, and leave the rest pending."""
        index = relative_to(outputs, self._whole)
        total, products = self._taken_out[index], np.zeros_like(self._taken_out[index])
        if np.count_nonzero(mask) ** 2 <= max(8 * mask.size, _FEW**2):
            add_products(crop, mask, other, outputs, products)
        elif crops := crop_to(outputs, crop.without(~mask), other):
            self._methods.completely(rows_of(*crops, outputs, products))
        np.add(total, products, out=total, where=np.isnan(self._out[index]))
        self._pending.append((outputs, crop.without(mask), other, tried))


def compute_deferred(rows: Rows, dtype: DType, methods: Methods) -> None:
    """Replace the NaNs that the driver left, which computed in `dtype`."""
    with np.errstate(all="ignore"):
        for slab in rows.slabs():
            for row in [slab] if isinstance(slab, Volume) else slab.each_row():
                if np.isnan(row.out).any():
                    # The parts of an output may cancel, so they are not rounded to a narrower type.
                    out = row.out.astype(np.result_type(row.out, dtype), copy=False)
                    _DeferredOutputs(replace(row, out=out), methods).run()
                    row.out[...] = out
