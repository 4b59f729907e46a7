"""Scratch memory, and arrays for results. _buffers.pyx documents both."""

cimport numpy as cnp


cdef object borrow(Py_ssize_t size, char **data)
cpdef aligned_empty(tuple shape, cnp.dtype dtype)
