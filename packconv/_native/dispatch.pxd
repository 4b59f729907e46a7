# Everything that is built once per instruction set, as one table of functions.

from packconv._native.cores cimport pc_core


# Untyped memory: `size` is the bytes in one real, 4 or 8.
ctypedef struct Reals:
    char *data
    Py_ssize_t size

# How a block lies in a packed row.
ctypedef struct Slots:
    int count  # samples in each real of the row
    bint symmetric
    int parts  # 2 for complex samples
    double base  # 1 / epsilon, a power of two
    Py_ssize_t gap  # reals of output from each slot

ctypedef struct Dispatch:
    const pc_core *direct[2]  # float32, float64
    const pc_core *fft[2]
    double (*peak)(Reals, Py_ssize_t) noexcept nogil
    double (*loudest)(Reals, Py_ssize_t, Py_ssize_t, double) noexcept nogil
    void (*moments)(Reals, Py_ssize_t, double, double *, double *) noexcept nogil
    void (*scrub)(Reals, Py_ssize_t) noexcept nogil
    void (*convert)(Reals, Reals, Py_ssize_t, double) noexcept nogil
    void (*pack)(Reals, double *, Py_ssize_t, double, Slots) noexcept nogil
    void (*unpack)(const double *, Reals, double, Slots) noexcept nogil


cdef inline Reals shifted(Reals x, Py_ssize_t reals) noexcept nogil:
    x.data += reals * x.size
    return x
