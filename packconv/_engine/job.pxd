"""Finds the rows of arrays of any type and layout, broadcast to those of the target."""

cimport numpy as cnp
from libc.stdlib cimport llabs

cdef enum:
    MOST_AXES = 64  # as in NumPy

# The offset between two rows: in bytes for the three arrays, then as kernel and row indices.
ctypedef struct Offsets:
    Py_ssize_t signal, target, taps, kernel, row

ctypedef struct Axis:
    Py_ssize_t length
    Offsets strides

# The rows of a run. A tile has up to `together` neighbouring rows along the `inner` axis.
ctypedef struct Grid:
    Py_ssize_t rows
    Axis inner
    Py_ssize_t together, groups  # rows in a tile; tiles across the inner axis
    int outer_count
    Axis[MOST_AXES] outer


cdef inline void advance(Offsets *offsets, const Offsets *strides, Py_ssize_t n) noexcept nogil:
    offsets.signal += n * strides.signal
    offsets.target += n * strides.target
    offsets.taps += n * strides.taps
    offsets.kernel += n * strides.kernel
    offsets.row += n * strides.row


cdef inline bint varies(cnp.ndarray array, int back) noexcept:
    """Return whether the array's length exceeds 1 on the axis `back` places before its last."""
    return back < array.ndim and array.shape[array.ndim - 1 - back] > 1


cdef inline Py_ssize_t stride_of(cnp.ndarray array, int back) noexcept:
    return array.strides[array.ndim - 1 - back] if varies(array, back) else 0


cdef inline Py_ssize_t distance(const Axis *axis, bint scatters) noexcept:
    if not axis.strides.target:  # the sink combines these rows
        return -1
    return llabs(axis.strides.signal) + scatters * llabs(axis.strides.target)


cdef inline void lay_out_grid(
    Grid *grid, cnp.ndarray signal, cnp.ndarray kernels, cnp.ndarray target, bint scatters
) noexcept:
    """Fill `grid`, with the axis of the closest rows as `inner`. The caller sets `together`."""
    cdef Py_ssize_t kernel_count = 1
    cdef Axis axis
    cdef int back
    grid.rows, grid.outer_count, grid.inner = 1, 0, Axis(1, Offsets(0, 0, 0, 0, 0))
    for back in range(1, target.ndim):
        if not varies(target, back):
            continue
        axis.length = target.shape[target.ndim - 1 - back]
        axis.strides = Offsets(
            stride_of(signal, back), stride_of(target, back), stride_of(kernels, back),
            kernel_count * varies(kernels, back), grid.rows,
        )
        grid.rows *= axis.length
        if varies(kernels, back):
            kernel_count *= axis.length
        if grid.inner.length == 1 or distance(&axis, scatters) < distance(&grid.inner, scatters):
            axis, grid.inner = grid.inner, axis
        if axis.length > 1:
            grid.outer[grid.outer_count] = axis
            grid.outer_count += 1


cdef inline Py_ssize_t locate_group(
    const Grid *grid, Py_ssize_t group, Offsets *first
) noexcept nogil:
    """Set `first` to the first row of the tiles numbered `group`. Return their number of rows."""
    cdef Py_ssize_t along = group * grid.together
    cdef int i
    first[0] = Offsets(0, 0, 0, 0, 0)
    if grid.outer_count:
        along, group = group % grid.groups * grid.together, group // grid.groups
    advance(first, &grid.inner.strides, along)
    for i in range(grid.outer_count):
        advance(first, &grid.outer[i].strides, group % grid.outer[i].length)
        group //= grid.outer[i].length
    return min(grid.together, grid.inner.length - along)
