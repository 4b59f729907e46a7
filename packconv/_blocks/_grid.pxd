cimport numpy as cnp

from packconv._blocks.vectors cimport Strided

cdef enum:
    MOST_AXES = 64  # as in NumPy

# From one row to another: bytes in the three arrays, and places among the kernels and the rows.
ctypedef struct Offsets:
    Py_ssize_t signal, out, taps, kernel, row

ctypedef struct Axis:
    Py_ssize_t length
    Offsets strides

# The rows of a run. A task takes `together` neighbours along the `inner` axis: a group.
ctypedef struct Grid:
    Py_ssize_t rows
    Axis inner
    Py_ssize_t together, groups  # the latter along the inner axis
    int outer_count
    Axis[MOST_AXES] outer

cdef Strided strided(cnp.ndarray array) noexcept
cdef void lay_out_grid(
    Grid *grid, cnp.ndarray signal, cnp.ndarray kernels, cnp.ndarray out, bint scatters
) noexcept
cdef Py_ssize_t locate_group(const Grid *grid, Py_ssize_t group, Offsets *first) noexcept nogil


cdef inline void advance(Offsets *offsets, const Offsets *strides, Py_ssize_t n) noexcept nogil:
    offsets.signal += n * strides.signal
    offsets.out += n * strides.out
    offsets.taps += n * strides.taps
    offsets.kernel += n * strides.kernel
    offsets.row += n * strides.row
