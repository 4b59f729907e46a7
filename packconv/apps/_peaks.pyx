"""Finds exact peaks in approximate correlations. In NumPy this costs more than packing saves."""

cimport numpy as cnp
from libc.math cimport INFINITY

from packconv._engine._dispatch cimport vectors_for
from packconv._engine.arrays cimport doubles_of

import numpy as np

cnp.import_array()

cdef enum:
    SHORTLIST = 3
    STRETCH = 256
    TOPS = 32  # running maxima that are kept apart, so that they vectorize

# The highest values so far, highest first, and where they are.
ctypedef struct Ranking:
    double[SHORTLIST] values
    Py_ssize_t[SHORTLIST] places


cdef inline void clear(Ranking *ranking) noexcept nogil:
    cdef int rank
    for rank in range(SHORTLIST):
        ranking.values[rank], ranking.places[rank] = -INFINITY, -1


cdef inline void offer(Ranking *ranking, double value, Py_ssize_t place) noexcept nogil:
    cdef int rank = SHORTLIST - 1
    if value > ranking.values[rank]:
        while rank and value > ranking.values[rank - 1]:
            ranking.values[rank] = ranking.values[rank - 1]
            ranking.places[rank] = ranking.places[rank - 1]
            rank -= 1
        ranking.values[rank], ranking.places[rank] = value, place


cdef inline double highest(const double *x) noexcept nogil:
    """Return the maximum of the STRETCH values at `x`."""
    cdef double[TOPS] tops
    cdef Py_ssize_t i, j
    for j in range(TOPS):
        tops[j] = x[j]
        for i in range(1, STRETCH // TOPS):
            tops[j] = max(x[i * TOPS + j], tops[j])
    for j in range(1, TOPS):
        tops[0] = max(tops[j], tops[0])
    return tops[0]


cdef Ranking shortlist(const double *x, Py_ssize_t n) noexcept nogil:
    """Return the SHORTLIST highest of n values, with their indices.

    They must lie in the stretches with the highest maxima, or after the last whole stretch.
    """
    cdef Ranking stretches, found
    cdef Py_ssize_t i, start
    clear(&stretches)
    clear(&found)
    for i in range(n // STRETCH):
        offer(&stretches, highest(x + i * STRETCH), i * STRETCH)
    for start in stretches.places:
        for i in range(start, start + STRETCH if start >= 0 else start):
            offer(&found, x[i], i)
    for i in range(n - n % STRETCH, n):
        offer(&found, x[i], i)
    return found


cdef double product(const double *x, const double *y, Py_ssize_t n, Py_ssize_t lag) noexcept nogil:
    return vectors_for(8).dot(x + max(lag, 0), y + max(-lag, 0), n - max(lag, -lag))


def exact_peaks(correlations, first, other):
    """Return each row's exact peak, by summing its few highest lags again directly.

    `correlations` has a row of every lag for each row of `first` and `other`, which are alike
    in shape. Returns three rows: the best of those lags, its sum, and the sum at lag 0.
    """
    cdef Py_ssize_t rows = first.shape[0], n = first.shape[1], row, place, lag
    cdef Ranking ranking
    cdef double exact
    if not (
        correlations.shape[0] == other.shape[0] == rows
        and other.shape[1] == n and correlations.shape[1] == 2 * n - 1
    ):
        raise ValueError("correlations must hold every lag of two arrays of one shape")
    result = np.full((3, rows), -np.inf)
    cdef double *lags = doubles_of(result, 2)
    cdef double *peaks = lags + rows
    cdef double *at_zero = peaks + rows
    cdef const double *values = doubles_of(correlations, 2)
    cdef const double *x = doubles_of(first, 2)
    cdef const double *y = doubles_of(other, 2)
    with nogil:
        for row in range(rows):
            ranking = shortlist(values + row * (2 * n - 1), 2 * n - 1)
            at_zero[row] = product(x + row * n, y + row * n, n, 0)
            for place in ranking.places:
                lag = max(place, 0) - (n - 1)
                exact = product(x + row * n, y + row * n, n, lag) if lag else at_zero[row]
                if exact > peaks[row]:
                    lags[row], peaks[row] = lag, exact
    return result
