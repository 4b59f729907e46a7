"""Turns the correlation of two images into Pearson's coefficients of the parts that overlap.

It works on their convolution, with the second image flipped. Output j along an axis then has in
each input the samples up to j, as many as the other input is long.
"""

cimport numpy as cnp
from libc.math cimport sqrtf

from packconv._engine.arrays cimport data_of, doubles_of

import numpy as np

cnp.import_array()

# One input, and its sums over the overlaps of one line of outputs.
ctypedef struct Side:
    const double *values
    const double *squares  # NULL if they are the values'
    Py_ssize_t height, width
    Py_ssize_t top, bottom  # of the lines that `columns` has summed
    double *columns  # the sums of the values, and then those of the squares
    double *totals  # the same along the line, from its start


cdef void add_line(Side *side, Py_ssize_t line, double sign) noexcept nogil:
    cdef const double *values = side.values + line * side.width
    cdef double *columns = side.columns
    cdef Py_ssize_t width = side.width, i
    for i in range(width):
        columns[i] += sign * values[i]
    if side.squares:
        for i in range(width):
            columns[width + i] += sign * side.squares[line * width + i]
    else:
        for i in range(width):
            columns[width + i] += sign * values[i] * values[i]


cdef void move_to(Side *side, const Side *other, Py_ssize_t line, Py_ssize_t pitch) noexcept nogil:
    """Sum the side's lines that meet the other's in an output `line`.

    Total i is of the columns before i - other.width, so that an overlap is the same difference
    wherever it lies.
    """
    cdef double *totals = side.totals + other.width
    cdef double total = 0, squares = 0
    cdef Py_ssize_t i
    while side.bottom < min(line + 1, side.height):
        add_line(side, side.bottom, 1)
        side.bottom += 1
    while side.top <= line - other.height:
        add_line(side, side.top, -1)
        side.top += 1
    for i in range(side.width):
        total, squares = total + side.columns[i], squares + side.columns[side.width + i]
        totals[i + 1], totals[pitch + i + 1] = total, squares
    for i in range(side.width, side.width + other.width):
        totals[i], totals[pitch + i] = total, squares


cdef Side side_of(values, squares, room) except *:
    cdef Side side
    side.values, side.squares = doubles_of(values, 2), NULL
    if squares is not None:
        side.squares = doubles_of(squares, 2)
    side.height, side.width, side.top, side.bottom = values.shape[0], values.shape[1], 0, 0
    side.totals, side.columns = doubles_of(room[0], 1), doubles_of(room[2], 1)
    return side


def divide_by_overlaps(products, first, second, starts, double depth, double floor):
    """Replace 2-D `products` of float32, which are the outputs from `starts` on, by coefficients.

    `first` and `second` each have values, and their squares or None. Each value is a sum of `depth`
    samples. No divisor is under `floor`.
    """
    cdef Py_ssize_t pitch = 2 * (first[0].shape[1] + second[0].shape[1]), line, i
    room = np.zeros((2, 3, pitch))
    cdef Side a = side_of(first[0], first[1], room[0]), b = side_of(second[0], second[1], room[1])
    cdef float *out = <float *>data_of(products, cnp.NPY_FLOAT32, 2)
    cdef Py_ssize_t top = starts[0], left = starts[1] + 1
    cdef Py_ssize_t height = products.shape[0], width = products.shape[1]
    ends = np.arange(left, left + width)
    widths = 1 / np.minimum(np.minimum(ends, a.width + b.width - ends), min(a.width, b.width))
    cdef const double *shares = doubles_of(widths, 1)
    cdef const double *x = a.totals + left
    cdef const double *y = b.totals + left
    cdef double share, of_lines, of_x, of_y, energies
    with nogil:
        for line in range(top, top + height):
            move_to(&a, &b, line, pitch)
            move_to(&b, &a, line, pitch)
            of_lines = 1 / (depth * (a.bottom - a.top))
            for i in range(width):
                share = shares[i] * of_lines
                of_x, of_y = x[i + b.width] - x[i], y[i + a.width] - y[i]
                energies = x[pitch + i + b.width] - x[pitch + i] - of_x * of_x * share
                energies *= y[pitch + i + a.width] - y[pitch + i] - of_y * of_y * share
                out[i] = <float>(out[i] - of_x * of_y * share) / sqrtf(max(energies, floor * floor))
            out += width
