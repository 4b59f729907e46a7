"""The bridge to the sums of ordered.h."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals

from packconv._engine.arrays cimport doubles_of, indices_of

cnp.import_array()

cdef extern from "ordered.h" nogil:
    enum:
        PC_ORDERED_CHUNK
    void pc_ordered_narrow(
        const double *, ptrdiff_t, const double *, ptrdiff_t, int, double *, ptrdiff_t
    )
    void pc_ordered_wide(
        const double *, ptrdiff_t, const double *, ptrdiff_t, int, double *, ptrdiff_t
    )
    void pc_at_offsets_narrow(
        const double *, const ptrdiff_t *, const double *, ptrdiff_t, double *, ptrdiff_t
    )
    void pc_at_offsets_wide(
        const double *, const ptrdiff_t *, const double *, ptrdiff_t, double *, ptrdiff_t
    )

cdef enum:
    UNINTERRUPTED = 1 << 28  # products between looks for Ctrl-C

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


def sum_at_offsets(
    cnp.ndarray samples not None,
    cnp.ndarray offsets not None,
    cnp.ndarray weights not None,
    cnp.ndarray out not None,
    bint wide,
):
    """Fill `out` as `sum_in_order` does, with each weight on the sample at its own offset."""
    cdef Py_ssize_t taps = weights.shape[0], count = out.shape[0], at = 0, run, j
    cdef const ptrdiff_t *places = <const ptrdiff_t *>indices_of(offsets, 1)
    cdef bint fits = count >= PC_ORDERED_CHUNK and offsets.shape[0] == taps
    for j in range(taps):
        fits = fits and 0 <= places[j] <= samples.shape[0] - count
    if not fits:
        raise ValueError("the outputs must fill a chunk, and have all of their samples")
    cdef const double *x = doubles_of(samples, 1)
    cdef const double *h = doubles_of(weights, 1)
    cdef double *y = doubles_of(out, 1)
    add = pc_at_offsets_wide if wide else pc_at_offsets_narrow
    while at < count:
        at = min(at, count - PC_ORDERED_CHUNK)
        run = min(count - at, UNINTERRUPTED // (taps + 1) + PC_ORDERED_CHUNK) & -PC_ORDERED_CHUNK
        with nogil:
            add(x + at, places, h, taps, y + at, run)
        at += run
        PyErr_CheckSignals()
