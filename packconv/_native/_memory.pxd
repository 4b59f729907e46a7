cdef char *address(array) noexcept
cdef object aligned_bytes(Py_ssize_t size)
