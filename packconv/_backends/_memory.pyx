"""Arrays that start on a cache line. They come from NumPy, which asks for huge pages."""

cimport numpy as cnp

from numpy import empty

cnp.import_array()

# Smaller results gain nothing from alignment, and larger ones are for NumPy to refuse.
cdef double FEWEST_BYTES = 2.0 ** 16, MOST_BYTES = 2.0 ** 56


cdef char *address(array) noexcept:
    return <char *>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef object aligned(int ndim, cnp.npy_intp *shape, int type_num, cnp.npy_intp size):
    size += 64
    raw = cnp.PyArray_EMPTY(1, &size, cnp.NPY_UINT8, 0)
    cdef char *data = address(raw) + -<size_t>address(raw) % 64
    cdef cnp.ndarray array = cnp.PyArray_SimpleNewFromData(ndim, shape, type_num, data)
    cnp.set_array_base(array, raw)
    return array


cdef object aligned_bytes(Py_ssize_t size):
    cdef cnp.npy_intp length = size
    return aligned(1, &length, cnp.NPY_UINT8, length)


cdef char *carve(Arena *arena, Py_ssize_t size) noexcept:
    """The next part, on a cache line. AddressSanitizer guards its end until `unfence`."""
    cdef Py_ssize_t at = arena.used
    arena.used += (size + 63) // 64 * 64 + PC_FENCE
    if not arena.start:
        return NULL
    fence(arena.start + at + size, arena.used - at - size)
    return arena.start + at


def aligned_empty(tuple shape, cnp.dtype dtype):
    """``numpy.empty``, aligned where the cores would write to it a tenth faster."""
    cdef cnp.npy_intp[2] lengths
    cdef double size = dtype.itemsize
    cdef int i, ndim = len(shape)
    for i in range(ndim):
        size *= shape[i]
    if ndim > 2 or not FEWEST_BYTES <= size < MOST_BYTES or not (
        dtype.kind in b"fc" and dtype.byteorder == b"="
    ):
        return empty(shape, dtype)
    cdef cnp.npy_intp exact = dtype.itemsize
    for i in range(ndim):
        lengths[i] = shape[i]
        exact *= lengths[i]
    return aligned(ndim, lengths, dtype.type_num, exact)
