"""The exact peaks of approximate correlations. In NumPy this takes longer than packing saves."""

from libc.math cimport INFINITY

import numpy as np

cdef enum:
    SHORTLIST = 3
    COLUMNS = 8  # sums are kept apart, so that they vectorize without reordering


cdef void shortlist(const double *x, Py_ssize_t n, Py_ssize_t *places) noexcept nogil:
    """Where the highest values are, highest first."""
    cdef double[SHORTLIST] tops
    cdef double lowest = -INFINITY
    cdef Py_ssize_t i, rank
    for rank in range(SHORTLIST):
        tops[rank], places[rank] = -INFINITY, 0
    for i in range(n):
        if x[i] > lowest:
            rank = SHORTLIST - 1
            while rank and x[i] > tops[rank - 1]:
                tops[rank], places[rank] = tops[rank - 1], places[rank - 1]
                rank -= 1
            tops[rank], places[rank] = x[i], i
            lowest = tops[SHORTLIST - 1]


cdef double product(const double *x, const double *y, Py_ssize_t n, Py_ssize_t lag) noexcept nogil:
    cdef double[COLUMNS] sums
    cdef double total = 0
    cdef Py_ssize_t i, j
    x += max(lag, 0)
    y += max(-lag, 0)
    n -= max(lag, -lag)
    for j in range(COLUMNS):
        sums[j] = 0
    for i in range(n // COLUMNS):
        for j in range(COLUMNS):
            sums[j] += x[i * COLUMNS + j] * y[i * COLUMNS + j]
    for i in range(n - n % COLUMNS, n):
        total += x[i] * y[i]
    for j in range(COLUMNS):
        total += sums[j]
    return total


def exact_peaks(
    const double[:, ::1] correlations, const double[:, ::1] first, const double[:, ::1] other
):
    """Sum each row's few highest lags again, directly.

    `correlations` has a row of every lag for each row of `first` and `other`, which are alike
    in shape. Returns three rows: the best of those lags, its sum, and the sum at lag 0.
    """
    cdef Py_ssize_t rows = first.shape[0], n = first.shape[1], row, rank, lag
    cdef Py_ssize_t[SHORTLIST] places
    cdef double exact
    if not (
        correlations.shape[0] == other.shape[0] == rows
        and other.shape[1] == n and correlations.shape[1] == 2 * n - 1
    ):
        raise ValueError("correlations must hold every lag of two arrays of one shape")
    result = np.full((3, rows), -np.inf)
    cdef double[:, ::1] found = result
    with nogil:
        for row in range(rows):
            shortlist(&correlations[row, 0], 2 * n - 1, places)
            found[2, row] = product(&first[row, 0], &other[row, 0], n, 0)
            for rank in range(SHORTLIST):
                lag = places[rank] - (n - 1)
                exact = product(&first[row, 0], &other[row, 0], n, lag) if lag else found[2, row]
                if exact > found[1, row]:
                    found[0, row], found[1, row] = lag, exact
    return result
