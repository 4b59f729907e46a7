# The bridge to the sums of ordered.h.

cimport numpy as cnp

from packconv._backends.runtime.arrays cimport doubles_of


cdef extern from "ordered.h" nogil:
    enum:
        PC_ORDERED_CHUNK
    void pc_ordered_narrow(
        const double *, ptrdiff_t, const double *, ptrdiff_t, int, double *, ptrdiff_t
    )
    void pc_ordered_wide(
        const double *, ptrdiff_t, const double *, ptrdiff_t, int, double *, ptrdiff_t
    )

CHUNK = PC_ORDERED_CHUNK


def sum_in_order(
    cnp.ndarray samples not None,
    Py_ssize_t step,
    cnp.ndarray weights not None,
    int symmetry,
    cnp.ndarray out not None,
    bint wide,
):
    """Fill `out` (`CHUNK` values or more) with sums in SciPy's order. `wide` needs AVX."""
    cdef Py_ssize_t taps = weights.shape[0], count = out.shape[0], last = count - PC_ORDERED_CHUNK
    if last < 0 or count + (taps - 1) * step > samples.shape[0]:
        raise ValueError("the outputs must fill a chunk, and have all of their samples")
    cdef const double *x = doubles_of(samples, 1)
    cdef const double *h = doubles_of(weights, 1)
    cdef double *y = doubles_of(out, 1)
    add = pc_ordered_wide if wide else pc_ordered_narrow
    with nogil:
        add(x, step, h, taps, symmetry, y, count & -PC_ORDERED_CHUNK)
        add(x + last, step, h, taps, symmetry, y + last, PC_ORDERED_CHUNK)
