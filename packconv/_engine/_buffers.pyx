"""Allocates scratch memory from a pool, and aligned arrays for results.

The pool keeps a few large buffers for the next call. The system may take back what a call frees,
and mapping it again costs more than an FFT of it. A buffer is either in the pool or in one lease.
Each operation on a deque is atomic, so threads need no lock, and a fork can inherit none.
"""

cimport cython
cimport numpy as cnp
from cpython.ref cimport Py_INCREF

from packconv._engine.memory cimport LARGE, address, aligned, allocate, array_on

from collections import deque

from numpy import empty

cnp.import_array()

cdef Py_ssize_t MAX_SPARE_BYTES = 10_000_000
cdef object spares = deque()  # the last to be returned is last


@cython.final
@cython.no_gc
cdef class Lease:
    """Owns a buffer, and returns it to the pool when it is itself freed."""

    cdef object buffer

    def __dealloc__(self):
        cdef Py_ssize_t held = 0
        spares.extend((self.buffer,))
        for spare in spares.copy():
            held += len(spare)
        while held > MAX_SPARE_BYTES and (spare := take(spares.popleft)) is not None:
            held -= len(spare)


cdef take(pop):
    try:
        return pop()
    except IndexError:
        return None


cdef object borrow(Py_ssize_t size, char **data):
    """Allocate scratch memory as `allocate` does, but from the pool. No user may keep it."""
    if not LARGE <= size <= MAX_SPARE_BYTES // 2:
        return allocate(size, data)
    cdef list unfit = []
    while (buffer := take(spares.pop)) is not None and not size + 64 <= len(buffer) < 2 * size:
        unfit.append(buffer)
    spares.extend(unfit[::-1])
    if buffer is None:
        buffer = allocate(size, data)
    cdef Lease lease = Lease.__new__(Lease)
    lease.buffer, data[0] = buffer, aligned(address(buffer))
    return lease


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
