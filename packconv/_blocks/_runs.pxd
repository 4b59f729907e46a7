from libc.string cimport memcmp


# Samples lo .. hi - 1, which are equal. `known` is for the caller, and begins as -1.
ctypedef struct Run:
    Py_ssize_t lo, hi, known

# Samples of any type, which are compared by their bits. Both other fields count bytes.
ctypedef struct Samples:
    const char *data
    Py_ssize_t size, stride


cdef inline bint have_equal_bits(const char *a, const char *b, Py_ssize_t size) noexcept nogil:
    """Each constant size becomes one comparison."""
    if size == 8:
        return not memcmp(a, b, 8)
    if size == 4:
        return not memcmp(a, b, 4)
    return a[0] == b[0] and not memcmp(a, b, size)


cdef inline bint are_equal(Samples samples, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return have_equal_bits(
        samples.data + i * samples.stride, samples.data + j * samples.stride, samples.size
    )


cdef Run next_run(Samples samples, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t least) noexcept nogil
cdef Py_ssize_t find_runs(
    Samples samples, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t least, Run *runs, Py_ssize_t most
) noexcept nogil
