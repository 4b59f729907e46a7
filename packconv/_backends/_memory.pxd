cimport numpy as cnp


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

# One allocation that is handed out in parts. Without a start, it only counts.
ctypedef struct Arena:
    char *start
    Py_ssize_t used

cdef char *address(array) noexcept
cdef object allocate(Py_ssize_t size, char **data)
cdef object borrow(Py_ssize_t size, char **data)
cdef object array_on(owner, char *data, int ndim, Py_ssize_t *shape, int type_num)
cpdef aligned_empty(tuple shape, cnp.dtype dtype)
cdef char *carve(Arena *arena, Py_ssize_t size) noexcept
