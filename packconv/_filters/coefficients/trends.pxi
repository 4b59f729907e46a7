# Pearson's coefficient at a range of lags, with each side's straight line taken away.
#
# No sample is ever subtracted from a running sum, so a huge one leaves no error behind it. The
# windows are taken in runs of `width`. Each is a suffix of its run's first window, summed
# backwards, and a prefix of the samples after that window, summed forwards (van Herk, 1992).

cimport numpy as cnp
from libc.math cimport sqrt

from packconv._backends.runtime.arrays cimport doubles_of, strided
from packconv._backends.runtime.strided cimport Element, Strided

import numpy as np

# What a line leaves of a window is only rounding if it has under this share of the energy, and
# squares under this size have lost their digits.
cdef double FLAT = 1e-12, UNDERFLOW = 1e-290
# A few samples can match by chance. So the energy of a partial overlap is raised if it is under
# this share of the nearest whole one's, both about the line and about the mean.
cdef double LEAST_OVERLAP = 0.5

ctypedef struct LineSums:
    double values, ramp, squares  # the sums of x, t x and x x

ctypedef struct Moments:
    double values, ramp  # as above, with t = 0 in the window's middle
    double energy, about_mean  # the sums of squares about its line, and about its mean

# What all rows share at a lag.
ctypedef struct Weights:
    double mean, ramp  # the reciprocals of its count of pairs, and of its sum of t t
    double[2] middle  # of the pairs, from the start of each input's window

# The windows that one input has at the lags, in the order of their first samples.
ctypedef struct Windows:
    Strided head, tail  # each window's first sample, and the one after its last, where they exist
    size_t heads, tails  # how many do
    const LineSums *core  # by row and part, the rest of what the last run's windows all hold
    Py_ssize_t first, width, length, count
    bint early  # whether the last window is that of the first lag
    Moments *moments  # by part and lag


cdef inline Strided table_of(cnp.ndarray array) noexcept:
    cdef Strided table = strided(array)
    table.row_stride = array.strides[0]
    return table


cdef inline char *cell(Strided table, Py_ssize_t row, Py_ssize_t index, int part) noexcept nogil:
    cdef int size = 4 if table.element == Element.FLOAT32 else 8
    return table.data + row * table.row_stride + index * table.stride + part * size


cdef inline double load(Strided table, Py_ssize_t row, Py_ssize_t index, int part) noexcept nogil:
    cdef char *place = cell(table, row, index, part)
    return (<float *>place)[0] if table.element == Element.FLOAT32 else (<double *>place)[0]


cdef inline void store(
    Strided table, Py_ssize_t row, Py_ssize_t index, int part, double value
) noexcept nogil:
    if table.element == Element.FLOAT32:
        (<float *>cell(table, row, index, part))[0] = <float>value
    else:
        (<double *>cell(table, row, index, part))[0] = value


cdef inline LineSums plus(LineSums sums, double sample, double time) noexcept nogil:
    return LineSums(sums.values + sample, sums.ramp + time * sample, sums.squares + sample * sample)


cdef void slide(Windows w, const Weights *weights, Py_ssize_t row, int part) noexcept nogil:
    """Set the moments of the real or imaginary `part` of one row's windows."""
    cdef Py_ssize_t run = 0, size, i, at, step = -1 if w.early else 1
    cdef Py_ssize_t head = min(w.first, 0), tail = min(w.first + w.width, 0)
    cdef LineSums sums, core = w.core[row * w.head.parts + part]
    cdef Moments *out = w.moments + part * w.count
    cdef double time, total, ramp, squares, energy, about_mean
    while run < w.count:
        size, sums = min(w.width, w.count - run), LineSums(0, 0, 0)
        if size < w.width:
            sums = LineSums(core.values, core.ramp + size * core.values, core.squares)
        time, at = size, w.count - 1 - run - size if w.early else run + size
        for i in range(head + run + size - 1, head + run - 1, -1):
            time, at = time - 1, at - step
            if <size_t>i < w.heads:
                sums = plus(sums, load(w.head, row, i, part), time)
            out[at].values, out[at].ramp, out[at].energy = sums.values, sums.ramp, sums.squares
        sums = LineSums(0, 0, 0)
        for i in range(tail + run, tail + run + size):
            total, squares = out[at].values + sums.values, out[at].energy + sums.squares
            ramp = out[at].ramp + sums.ramp - (time + weights[at].middle[w.early]) * total
            about_mean = squares - total * total * weights[at].mean
            energy = about_mean - ramp * ramp * weights[at].ramp
            energy = energy if energy > FLAT * squares + UNDERFLOW else 0
            out[at] = Moments(total, ramp, energy, about_mean)
            if <size_t>i < w.tails:
                sums = plus(sums, load(w.tail, row, i, part), time + w.width)
            time, at = time + 1, at + step
        run += size


cdef void raise_energies(
    Moments *moments, Py_ssize_t count, Py_ssize_t whole, bint before, double *inverses
) noexcept nogil:
    """Raise the small energies before or after index `whole`. A corner would ring like a peak."""
    cdef Py_ssize_t i
    cdef double share, lack
    if 0 <= whole < count:
        inverses[0], inverses[1] = 1 / moments[whole].energy, 1 / moments[whole].about_mean
    for i in range(0 if before else max(whole, 0), min(whole, count) if before else count):
        share = max(moments[i].energy * inverses[0], moments[i].about_mean * inverses[1])
        lack = LEAST_OVERLAP - share
        if 0 < share < LEAST_OVERLAP:
            moments[i].energy += moments[i].energy / share * (lack * lack * (0.5 / LEAST_OVERLAP))
        elif share == 0:
            moments[i].energy = 0


cdef void normalize_row(
    Strided products, Strided norms, Py_ssize_t row, Py_ssize_t count,
    const Moments *late, const Moments *early, const Weights *weights,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double norm
    cdef double[2] value
    cdef const Moments *a
    cdef const Moments *b
    for i in range(count):
        a, b = late + i, early + i
        value[0] = load(products, row, i, 0) - along_lines(a, b, weights[i])
        if products.parts == 2:
            value[0] -= along_lines(a + count, b + count, weights[i])
            value[1] = load(products, row, i, 1) - along_lines(a + count, b, weights[i])
            value[1] += along_lines(a, b + count, weights[i])
        norm = divide_by_norms(value, products.parts, a.energy, b.energy)
        store(norms, row, i, 0, norm)
        store(products, row, i, 0, value[0])
        if products.parts == 2:
            store(products, row, i, 1, value[1])


cdef inline double along_lines(const Moments *a, const Moments *b, Weights w) noexcept nogil:
    """Return the dot product of two windows' straight lines."""
    return a.values * b.values * w.mean + a.ramp * b.ramp * w.ramp


cdef Windows windows_of(side, Py_ssize_t count, bint early, void *room) except *:
    head, tail, core, first, width, length = side
    cdef const LineSums *cores = <LineSums *>doubles_of(core, 3)
    return Windows(
        table_of(head), table_of(tail), head.shape[1], tail.shape[1], cores,
        first, width, length, count, early, <Moments *>room,
    )


def normalize_lags(products, norms, late, early, shared, bint detrends):
    """Turn a table of lags of a correlation into coefficients, and write their `norms`.

    Parameters
    ----------
    late, early : tuple
        The `head`, `tail`, `core`, `first`, `width` and `length` of `Windows`.
        `late` is no shorter than `early`, and its
        first window is that of the first lag. The tables are of native floats, and are aligned.
    shared : ndarray
        By row, 8 numbers on the whole overlaps. So the call that has the first whole overlap must
        precede those for lower lags, and the one with the last those for higher lags.
    """
    cdef Py_ssize_t row, i, rows = products.shape[0], count = products.shape[1]
    cdef Strided values = table_of(products), denominators = table_of(norms)
    room = np.empty((4 + 8 * values.parts) * count)
    cdef Weights *weights = <Weights *>doubles_of(room, 1)
    cdef Windows[2] sides
    sides[0] = windows_of(late, count, False, weights + count)
    sides[1] = windows_of(early, count, True, sides[0].moments + values.parts * count)
    cdef Py_ssize_t lag = sides[0].first, taps = sides[1].length, length = sides[0].length
    cdef double *inverses = doubles_of(shared, 2)
    cdef double pairs, inverse
    cdef Windows side
    with nogil:
        for i in range(count):
            pairs = max(min(lag + i + taps, length - lag - i, taps), 1)
            inverse = 1 / (pairs * max(pairs * pairs - 1, 1))
            weights[i].mean = inverse * max(pairs * pairs - 1, 1)
            weights[i].ramp = inverse * (12 * detrends)
            weights[i].middle[0] = 0.5 * (pairs - 1) + max(-lag - i, 0)
            weights[i].middle[1] = 0.5 * (pairs - 1) + max(lag + i, 0)
        for row in range(rows):
            for side in sides:
                slide(side, weights, row, 0)
                if values.parts == 2:
                    slide(side, weights, row, 1)
                    for i in range(count):
                        side.moments[i].energy += side.moments[count + i].energy
                        side.moments[i].about_mean += side.moments[count + i].about_mean
                raise_energies(side.moments, count, -lag, True, inverses)
                raise_energies(side.moments, count, length - taps - lag, False, inverses + 2)
                inverses += 4
            normalize_row(
                values, denominators, row, count, sides[0].moments, sides[1].moments, weights
            )
