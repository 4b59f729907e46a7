# Allocates the arrays that users get.

cimport numpy as cnp
from cpython.ref cimport Py_INCREF

from packconv._backends.runtime.memory cimport LARGE, allocate, array_on

from numpy import empty


cdef extern from "numpy/arrayobject.h":
    object PyArray_Empty(int ndim, cnp.npy_intp *shape, cnp.dtype dtype, int fortran)


cpdef aligned_empty(tuple shape, cnp.dtype dtype):
    """Return ``numpy.empty(shape, dtype)``, aligned where that speeds the cores by a tenth."""
    cdef Py_ssize_t[64] lengths
    cdef double size = dtype.itemsize
    cdef int i, ndim = len(shape)
    for i in range(ndim):
        size *= <double>shape[i]
    if not 0 < size < 2.0 ** 56:  # larger ones are for NumPy to refuse
        return empty(shape, dtype)
    cdef Py_ssize_t exact = dtype.itemsize
    for i in range(ndim):
        lengths[i] = shape[i]
        exact *= lengths[i]
    if size < LARGE or ndim > 2 or not (dtype.kind in b"fc" and dtype.byteorder == b"="):
        Py_INCREF(dtype)  # NumPy takes the reference
        return PyArray_Empty(ndim, <cnp.npy_intp *>lengths, dtype, 0)
    cdef char *data
    owner = allocate(exact, &data)
    return array_on(owner, data, ndim, lengths, dtype.type_num)
