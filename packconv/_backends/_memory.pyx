"""Memory that starts on a cache line. Much of it comes from NumPy, which asks for huge pages."""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.list cimport PyList_GET_ITEM
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF

from numpy import empty


cdef extern from "numpy/arrayobject.h":
    object PyArray_Empty(int ndim, cnp.npy_intp *shape, cnp.dtype dtype, int fortran)
    Py_ssize_t Py_REFCNT(PyObject *value)

cnp.import_array()

# Smaller results gain nothing from alignment, and larger ones are for NumPy to refuse.
cdef double FEWEST_BYTES = 2.0 ** 16, MOST_BYTES = 2.0 ** 56
cdef Py_ssize_t MOST_SPARE_BYTES = 10_000_000
cdef list spares = []  # the last to be lent is last


cdef char *address(array) noexcept:
    return <char *>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef object allocate(Py_ssize_t size, char **data):
    """Points `data` at `size` bytes, and returns the object that owns them."""
    size += 64
    if size < FEWEST_BYTES:  # a tenth of a microsecond sooner
        owner = PyBytes_FromStringAndSize(NULL, size)
        data[0] = PyBytes_AS_STRING(owner)
    else:
        owner = cnp.PyArray_EMPTY(1, <cnp.npy_intp *>&size, cnp.NPY_UINT8, 0)
        data[0] = address(owner)
    data[0] += -<size_t>data[0] % 64
    return owner


cdef object borrow(Py_ssize_t size, char **data):
    """`allocate`, for memory that no user sees.

    The system may take back what a call frees, and mapping it again costs more than an FFT of it.
    So a few buffers are kept, and lent again once nothing else refers to them.
    """
    cdef Py_ssize_t i, held
    if not FEWEST_BYTES <= size <= MOST_SPARE_BYTES // 2:
        return allocate(size, data)
    for i in range(len(spares)):
        held = cnp.PyArray_SIZE(<cnp.ndarray>spares[i])
        if size + 64 <= held < 2 * size and Py_REFCNT(PyList_GET_ITEM(spares, i)) == 1:
            owner = spares.pop(i)
            data[0] = address(owner) + -<size_t>address(owner) % 64
            break
    else:
        owner = allocate(size, data)
    spares.append(owner)
    while sum([spare.nbytes for spare in spares]) > MOST_SPARE_BYTES:
        del spares[0]
    return owner


cdef object array_on(owner, char *data, int ndim, Py_ssize_t *shape, int type_num):
    cdef cnp.ndarray array
    array = cnp.PyArray_SimpleNewFromData(ndim, <cnp.npy_intp *>shape, type_num, data)
    cnp.set_array_base(array, owner)
    return array


cdef char *carve(Arena *arena, Py_ssize_t size) noexcept:
    """The next part, on a cache line. AddressSanitizer guards its end until `unfence`."""
    cdef Py_ssize_t at = arena.used
    arena.used += (size + 63) // 64 * 64 + PC_FENCE
    if not arena.start:
        return NULL
    fence(arena.start + at + size, arena.used - at - size)
    return arena.start + at


cpdef aligned_empty(tuple shape, cnp.dtype dtype):
    """``numpy.empty``, aligned where the cores would write to it a tenth faster."""
    cdef Py_ssize_t[64] lengths
    cdef double size = dtype.itemsize
    cdef int i, ndim = len(shape)
    for i in range(ndim):
        size *= <double>shape[i]
    if not 0 < size < MOST_BYTES:
        return empty(shape, dtype)
    cdef Py_ssize_t exact = dtype.itemsize
    for i in range(ndim):
        lengths[i] = shape[i]
        exact *= lengths[i]
    if size < FEWEST_BYTES or ndim > 2 or not (dtype.kind in b"fc" and dtype.byteorder == b"="):
        Py_INCREF(dtype)  # NumPy takes the reference
        return PyArray_Empty(ndim, <cnp.npy_intp *>lengths, dtype, 0)
    cdef char *data
    owner = allocate(exact, &data)
    return array_on(owner, data, ndim, lengths, dtype.type_num)
