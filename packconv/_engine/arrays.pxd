"""Gives compiled loops direct access to the data of NumPy arrays."""

cimport numpy as cnp

from packconv._engine.strided cimport Element, Strided


cdef inline Element element_of(char kind, Py_ssize_t size) noexcept:
    if kind == b"f" or kind == b"c":
        if size == 4 or size == 8:
            return Element.FLOAT64 if size == 8 else Element.FLOAT32
    if kind == b"i" or kind == b"u":
        return <Element>(Element.INT8 + 2 * ((size > 1) + (size > 2) + (size > 4)) + (kind == b"u"))
    return Element.BOOL if kind == b"b" else Element.UNSUPPORTED


cdef inline Strided strided(cnp.ndarray array) noexcept:
    """Describe the array's first row. Unaligned or byte-swapped values are UNSUPPORTED."""
    cdef char kind = array.descr.kind
    cdef Strided row
    row.data, row.n_parts = <char *>cnp.PyArray_DATA(array), 2 if kind == b"c" else 1
    cdef Py_ssize_t size = cnp.PyArray_ITEMSIZE(array), part = size >> (row.n_parts - 1)
    row.stride = array.strides[array.ndim - 1] if array.shape[array.ndim - 1] > 1 else size
    row.row_stride, row.element = 0, element_of(kind, part)
    if not cnp.PyArray_ISBEHAVED_RO(array) or row.stride & (part - 1):
        row.element = Element.UNSUPPORTED
    return row


cdef inline cnp.ndarray parts_of(cnp.ndarray array):
    """Return a view of a native complex array's real and imaginary parts, on a new first axis."""
    cdef cnp.npy_intp[65] shape, strides
    cdef int i, real = cnp.NPY_FLOAT64 if cnp.PyArray_ITEMSIZE(array) == 16 else cnp.NPY_FLOAT32
    shape[0], strides[0] = 2, cnp.PyArray_ITEMSIZE(array) // 2
    for i in range(array.ndim):
        shape[i + 1], strides[i + 1] = array.shape[i], array.strides[i]
    cdef cnp.ndarray parts = cnp.PyArray_New(
        cnp.ndarray, array.ndim + 1, shape, real, strides, cnp.PyArray_DATA(array), 0, 0, None
    )
    cnp.set_array_base(parts, array)
    return parts


cdef inline void *data_of(cnp.ndarray array, int type_num, int ndim) except? NULL:
    """Return the values of a C-contiguous array, after checking its type and layout.

    A typed memoryview would do the same, but adds seconds to the build of each module that has one.
    """
    if (
        array is None or array.ndim != ndim or not cnp.PyArray_ISCARRAY_RO(array)
        or not cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), type_num)
    ):
        raise TypeError("an array has the wrong type or layout")
    return cnp.PyArray_DATA(array)


cdef inline double *doubles_of(cnp.ndarray array, int ndim) except? NULL:
    return <double *>data_of(array, cnp.NPY_FLOAT64, ndim)


cdef inline Py_ssize_t *indices_of(cnp.ndarray array, int ndim) except? NULL:
    return <Py_ssize_t *>data_of(array, cnp.NPY_INTP, ndim)
