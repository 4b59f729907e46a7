"""Gives loops the values of C-contiguous arrays, after checking their type and layout.

A typed memoryview would do the same, but adds seconds to the build of each module that has one.
"""

cimport numpy as cnp


cdef inline void *data_of(cnp.ndarray array, int type_num, int ndim) except? NULL:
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
