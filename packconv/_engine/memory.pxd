"""Memory that starts on a cache line. Much of it comes from NumPy, which asks for huge pages."""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize


cdef extern from *:
    """
    #ifdef __SANITIZE_ADDRESS__
    #include <sanitizer/asan_interface.h>
    #define PC_FENCE 256
    #else
    #define PC_FENCE 0
    #define ASAN_POISON_MEMORY_REGION(start, size) ((void)0)
    #define ASAN_UNPOISON_MEMORY_REGION(start, size) ((void)0)
    #endif
    """
    Py_ssize_t PC_FENCE
    void fence "ASAN_POISON_MEMORY_REGION"(char *start, Py_ssize_t size)
    void unfence "ASAN_UNPOISON_MEMORY_REGION"(char *start, Py_ssize_t size)

cdef enum:
    LARGE = 1 << 16  # bytes. A smaller allocation gains nothing from huge pages or from the pool.

# One allocation that is handed out in parts. If `start` is NULL, it only adds up their sizes.
ctypedef struct Arena:
    char *start
    Py_ssize_t used


cdef inline char *address(array) noexcept:
    return <char *>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef inline char *aligned(char *data) noexcept nogil:
    return data + -<size_t>data % 64


cdef inline object allocate(Py_ssize_t size, char **data):
    """Point `data` at `size` bytes, and return the object that owns them."""
    size += 64
    if size < LARGE:  # a bytes object is a tenth of a microsecond faster to make
        owner = PyBytes_FromStringAndSize(NULL, size)
        data[0] = aligned(PyBytes_AS_STRING(owner))
    else:
        owner = cnp.PyArray_EMPTY(1, <cnp.npy_intp *>&size, cnp.NPY_UINT8, 0)
        data[0] = aligned(address(owner))
    return owner


cdef inline object array_on(owner, char *data, int ndim, Py_ssize_t *shape, int type_num):
    """Return an array of memory that belongs to `owner`."""
    cdef cnp.ndarray array
    array = cnp.PyArray_SimpleNewFromData(ndim, <cnp.npy_intp *>shape, type_num, data)
    cnp.set_array_base(array, owner)
    return array


cdef inline char *reserve_bytes(Arena *arena, Py_ssize_t size) noexcept:
    """Return the next `size` bytes, on a cache line. ASan guards their end until `unfence`."""
    cdef Py_ssize_t at = arena.used
    arena.used += (size + 63) // 64 * 64 + PC_FENCE
    if not arena.start:
        return NULL
    fence(arena.start + at + size, arena.used - at - size)
    return arena.start + at
