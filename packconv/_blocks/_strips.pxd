cimport numpy as cnp

from packconv._blocks._grid cimport MOST_AXES
from packconv._blocks.vectors cimport Strided, Vectors
from packconv._packing.loops cimport Reals


# As in strips.py, with the two arrays' lengths, and their strides in bytes.
ctypedef struct StripAxis:
    Py_ssize_t origin, pitch, count
    Py_ssize_t depth, width  # a strip's samples and outputs
    Py_ssize_t length, outputs, signal_stride, out_stride

ctypedef struct StripGrid:
    Strided signal, out
    int parts, ndim
    StripAxis[MOST_AXES] axes

# Of the `pitch` places along an axis of a strip, lo .. hi - 1 are in the caller's array.
ctypedef struct Side:
    Py_ssize_t pitch, lo, hi, stride

# Where one strip lies in an array. `corner` is the point that is `lo` on every side.
ctypedef struct Box:
    Strided corner
    int parts, ndim
    Side[MOST_AXES] sides

cdef lay_out_strips(StripGrid *grid, tuple axes, cnp.ndarray signal, cnp.ndarray out, int parts)
cdef void locate_strip(
    const StripGrid *grid, Py_ssize_t strip, Box *samples, Box *outputs
) noexcept nogil
cdef void gather_strip(
    const Vectors *vectors, const Box *box, Reals row, Py_ssize_t first, Py_ssize_t count
) noexcept nogil
cdef bint scatter_strip(
    const Vectors *vectors, const Box *box, Reals row, Py_ssize_t first, Py_ssize_t count
) noexcept nogil
cdef double norm_within(
    const Box *box, Reals row, Py_ssize_t first, Py_ssize_t count
) noexcept nogil
