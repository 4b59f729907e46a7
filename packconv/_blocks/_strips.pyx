"""Copies between N-D arrays and the rows that their strips become; see strips.py.

Each function takes `row`, which holds the `count` places of a strip's row from `first` on.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from packconv._blocks._grid cimport strided
from packconv._blocks.vectors cimport Gathered
from packconv._packing._dispatch cimport survey

cnp.import_array()

# A walk along a row, and the lines that it last found in the box: in the array, and in the row.
ctypedef struct Walk:
    Reals row
    Py_ssize_t first, at, end
    Strided outer
    Gathered inner


cdef lay_out_strips(StripGrid *grid, tuple axes, cnp.ndarray signal, cnp.ndarray out, int parts):
    cdef int i
    grid.signal, grid.out, grid.parts, grid.ndim = strided(signal), strided(out), parts, len(axes)
    for i, (origin, pitch, within, count) in enumerate(axes):
        grid.axes[i] = StripAxis(
            origin, pitch, count, within.length, within.outputs, signal.shape[i], out.shape[i],
            signal.strides[i], out.strides[i],
        )


cdef void locate_strip(
    const StripGrid *grid, Py_ssize_t strip, Box *samples, Box *outputs
) noexcept nogil:
    cdef const StripAxis *axis
    cdef Py_ssize_t own, first, origin
    cdef int i
    samples.corner, outputs.corner = grid.signal, grid.out
    samples.parts = outputs.parts = grid.parts
    samples.ndim = outputs.ndim = grid.ndim
    for i in range(grid.ndim - 1, -1, -1):
        axis = &grid.axes[i]
        own, strip = strip % axis.count * axis.width, strip // axis.count
        first = min(own, axis.outputs - axis.width)
        origin = axis.origin + first
        outputs.sides[i] = Side(axis.pitch, own - first, axis.width, axis.out_stride)
        outputs.corner.data += own * axis.out_stride
        samples.sides[i] = Side(
            axis.pitch, max(-origin, 0), min(axis.length - origin, axis.depth), axis.signal_stride
        )
        samples.corner.data += max(origin, 0) * axis.signal_stride


cdef bint next_lines(const Box *box, Walk *walk) noexcept nogil:
    """Find the next part of a line, or the next whole lines of a plane, that lie in the box."""
    cdef const Side *along = &box.sides[box.ndim - 1]
    cdef const Side *across = along - 1
    cdef Py_ssize_t column, line, rest, lo, hi, lines, index, sample = walk.row.size * box.parts
    cdef bint inside
    cdef int i
    while walk.at < walk.end:
        column, rest = walk.at % along.pitch, walk.at // along.pitch
        line, lines = rest % across.pitch, 1
        lo, hi = max(column, along.lo), min(column + walk.end - walk.at, along.hi)
        walk.outer, inside = box.corner, lo < hi
        for i in range(box.ndim - 2, -1, -1):
            index, rest = rest % box.sides[i].pitch, rest // box.sides[i].pitch
            inside = inside and box.sides[i].lo <= index < box.sides[i].hi
            if inside:
                walk.outer.data += (index - box.sides[i].lo) * box.sides[i].stride
        if inside:
            if not column:
                lines = max(min((walk.end - walk.at) // along.pitch, across.hi - line), 1)
            walk.outer.data += (lo - along.lo) * along.stride
            walk.outer.row_stride = across.stride
            walk.inner = Gathered(
                walk.row.data + (walk.at - column + lo - walk.first) * sample, box.parts, lines,
                hi - lo, along.pitch * sample,
            )
        walk.at += lines * along.pitch - column
        if inside:
            return True
    return False


cdef inline Walk walk_along(Reals row, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    cdef Walk walk
    memset(&walk, 0, sizeof(Walk))
    walk.row, walk.first, walk.at, walk.end = row, first, first, first + count
    return walk


cdef void gather_strip(
    const Vectors *vectors, const Box *box, Reals row, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Places outside the box are zeros."""
    cdef Walk walk = walk_along(row, first, count)
    cdef Py_ssize_t line, sample = box.parts * row.size
    cdef char *filled = row.data
    cdef char *start
    while next_lines(box, &walk):
        vectors.gather(&walk.outer, &walk.inner)
        for line in range(walk.inner.rows):
            start = walk.inner.data + line * walk.inner.pitch
            if filled < start:
                memset(filled, 0, start - filled)
            filled = start + walk.inner.length * sample
    memset(filled, 0, row.data + count * sample - filled)


cdef bint scatter_strip(
    const Vectors *vectors, const Box *box, Reals row, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Returns whether a value did not fit."""
    cdef Walk walk = walk_along(row, first, count)
    cdef bint overflowed = False
    while next_lines(box, &walk):
        overflowed |= vectors.scatter(&walk.inner, &walk.outer)
    return overflowed


cdef double norm_within(
    const Box *box, Reals row, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """The 2-norm of the values in the box; less, if their squares are out of range."""
    cdef Walk walk = walk_along(row, first, count)
    cdef Py_ssize_t line
    cdef double energy = 0
    while next_lines(box, &walk):
        for line in range(walk.inner.rows):
            row.data = walk.inner.data + line * walk.inner.pitch
            energy += survey(row, walk.inner.length * box.parts).energy
    return sqrt(energy) if energy * 0 == 0 else 0
