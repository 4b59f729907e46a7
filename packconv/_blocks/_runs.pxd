# Samples lo .. hi - 1, which are equal. `known` is for the caller, and begins as -1.
ctypedef struct Run:
    Py_ssize_t lo, hi, known

# Samples of any type, which are compared by their bits. Both other fields count bytes.
ctypedef struct Samples:
    const char *data
    Py_ssize_t size, stride

cdef bint are_equal(Samples samples, Py_ssize_t i, Py_ssize_t j) noexcept nogil
cdef Py_ssize_t find_runs(
    Samples samples, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t least, Run *runs, Py_ssize_t most
) noexcept nogil
