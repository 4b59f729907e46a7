"""Chooses how an N-D array is cut into strips."""

import math
from collections.abc import Iterator

from packconv._backends.isa import VECTOR_BYTES
from packconv._blocks.plan import Plan
from packconv._blocks.sources.flattening import Extent, StripAxis, Strips
from packconv._planner.choice import full_cost, plan, plan_for_pearson
from packconv._planner.options import Options
from packconv._planner.shape import Shape

# Nanoseconds to begin a line of a strip, most of them spent waiting for memory.
_LINE = 60.0
# Nanoseconds to find the variance of a window.
_WINDOW = 2.5
# A strip is tried at these multiples of the kernel's width, and at the array's own.
_WIDTHS = (2, 4, 8, 16, 32, 64, 128)


def _cut_axis(extent: Extent, count: int) -> StripAxis:
    """Cut an axis into at most `count` strips."""
    length, taps, start, outputs = extent
    if count > 1 and outputs > 1:
        width = -(-outputs // count)
        pitch = width + taps - 1
        within = Extent(pitch, taps, taps - 1, width)
        return StripAxis(start - taps + 1, pitch, within, -(-outputs // width))
    # The zeros after one line are also those before the next.
    origin = max(start - taps + 1, 0)
    length, start = min(start + outputs, length) - origin, start - origin
    pitch = max(start + outputs, length + taps - 1 - start, taps)
    return StripAxis(origin, pitch, Extent(length, taps, start, outputs), 1)


def _cut(extents: tuple[Extent, ...], width: int | None) -> Iterator[StripAxis]:
    """Yield how each axis is cut, for strips about `width` times the kernel's width.

    Leading axes that are not convolved get one strip for each index. The axis after them is never
    cut, and with a `width` of None neither are the rest.
    """
    whole = next((i for i, extent in enumerate(extents) if extent.taps > 1), 0)
    whole = min(whole, len(extents) - 2)
    for i, extent in enumerate(extents):
        if i < whole:
            yield _cut_axis(extent, extent.outputs)
        elif i == whole or width is None:
            yield _cut_axis(extent, 1)
        else:
            yield _cut_axis(extent, round(extent.outputs / (width * extent.taps)))


def _row(strips: Strips, shape: Shape) -> Shape:
    lines = strips.products // strips.line_taps
    return Shape(*strips.row, shape.dtype, strips.count, (), strips.products, lines)


def _cheapest_strips(shape: Shape, options: Options, normalizes: bool = False) -> Strips:
    def cost(strips: Strips) -> float:
        _, pitch, (_, taps, _, outputs), _ = strips.axes[-1]
        line, runs = _LINE, VECTOR_BYTES // 8 * taps
        if normalizes:  # whole vectors of runs are described; see _blocks/simd/stacks.pxi
            line += _WINDOW * runs * (math.ceil(outputs / runs) + 0.25)
        lines = strips.row.outputs / pitch
        return strips.count * (full_cost(_row(strips, shape), options) + line * lines)

    cuts = dict.fromkeys(tuple(_cut(shape.extents, width)) for width in (None, *_WIDTHS))
    return min(map(Strips, cuts), key=cost)


def plan_in_strips(shape: Shape, options: Options) -> Plan:
    """Return the plan for an N-D convolution, with the cheapest way to cut it into strips.

    Under ``snr_db`` the strips are those of full precision, against which the floor is measured.
    """
    strips = _cheapest_strips(shape, options)
    return plan(_row(strips, shape), options)._replace(strips=strips)


def plan_for_pearson_in_strips(shape: Shape, options: Options) -> Plan:
    """Return the plan for N-D coefficients, whose blocks are whole lines of a strip."""
    strips = _cheapest_strips(shape, options, normalizes=True)
    row, pitch = _row(strips, shape), strips.axes[-1].pitch
    block = plan_for_pearson(row, options).steps[0].block
    if block < row.outputs:
        options = options._replace(block_size=max(block // pitch, 1) * pitch)
    return plan_for_pearson(row, options)._replace(strips=strips)
