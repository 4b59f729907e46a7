"""Pearson's coefficient at a range of lags, with each side's straight line taken away.

No sample is ever subtracted from a running sum, so a huge one leaves no error behind it. The
windows are taken in runs of `width`. Each is a suffix of its run's first window, summed backwards,
and a prefix of the samples after that window, summed forwards (van Herk, 1992).
"""

cimport numpy as cnp

from packconv._coefficients.norms cimport divide_by_norms
from packconv._engine.arrays cimport doubles_of, strided
from packconv._engine.strided cimport Element, Strided

import numpy as np

cnp.import_array()

# What a line leaves of a window is only rounding if it has under this share of the energy, and
# squares under this size have lost their digits.
cdef double FLAT = 1e-12, UNDERFLOW = 1e-290
# A few samples can match by chance. So the energy of a partial overlap is raised if it is under
# this share of the nearest whole one's, both about the line and about the mean.
cdef double MIN_OVERLAP = 0.5

ctypedef struct LineSums:
    double values, ramp, squares  # the sums of x, t x and x x

# The windows that one input has at the lags, in the order of their first samples.
ctypedef struct Windows:
    Strided head, tail  # each window's first sample, and the one after its last, where they exist
    Py_ssize_t heads, tails  # how many do
    const LineSums *core  # by row and part, the rest of what the last run's windows all hold
    Py_ssize_t first, width

# The samples that are paired at a lag.
ctypedef struct Overlap:
    double lag, pairs
    double mean_weight, ramp_weight  # the reciprocals of `pairs`, and of the sum of t t

# Those of one input's samples in an overlap. Index 1 is the imaginary part.
ctypedef struct Moments:
    double[2] values, ramp  # as in LineSums, with t = 0 in the middle
    double energy, about_mean  # the sums of squares about the line, and about the mean

# For an input's first whole overlap and its last, the reciprocals of those sums of squares.
ctypedef struct Wholes:
    double[2] energy, about_mean

ctypedef struct Lags:
    double first, length, taps  # the first lag, and the lengths of the two inputs
    int count
    double detrends  # 1 or 0


cdef inline Strided table_of(cnp.ndarray array) noexcept:
    cdef Strided table = strided(array)
    table.row_stride = array.strides[0]
    return table


cdef inline double load(Strided table, Py_ssize_t row, Py_ssize_t index, int part) noexcept nogil:
    cdef char *at = table.data + row * table.row_stride + index * table.stride
    return (<float *>at)[part] if table.element == Element.FLOAT32 else (<double *>at)[part]


cdef inline LineSums plus(LineSums sums, double sample, double time) noexcept nogil:
    return LineSums(sums.values + sample, sums.ramp + time * sample, sums.squares + sample * sample)


cdef void slide(
    Windows w, Py_ssize_t row, int part, Py_ssize_t count, Py_ssize_t step, LineSums *out
) noexcept nogil:
    """Write the sums of `count` windows, with t = 0 at each one's start, `step` apart."""
    cdef Py_ssize_t run = 0, size, i, head = min(w.first, 0), tail = min(w.first + w.width, 0)
    cdef LineSums sums, core = w.core[row * w.head.n_parts + part]
    while run < count:
        size = min(w.width, count - run)
        sums = core if size < w.width else LineSums(0, 0, 0)
        out += size * step
        for i in range(head + run + size - 1, head + run - 1, -1):
            sums.ramp += sums.values
            if 0 <= i < w.heads:
                sums = plus(sums, load(w.head, row, i, part), 0)
            out -= step
            out[0] = sums
        sums = LineSums(0, 0, 0)
        for i in range(size if w.tails else 0):
            out[i * step].values += sums.values
            out[i * step].ramp += sums.ramp
            out[i * step].squares += sums.squares
            if 0 <= tail + run + i < w.tails:
                sums = plus(sums, load(w.tail, row, tail + run + i, part), w.width)
            sums.ramp -= sums.values
        out, run = out + size * step, run + size


cdef inline Overlap overlap_at(Lags lags, int index) noexcept nogil:
    cdef double lag = lags.first + index, one = 1
    cdef double pairs = max(min(lag + lags.taps, lags.length - lag, lags.taps), one)
    cdef double spread = max(pairs * pairs - 1, one), inverse = 1 / (pairs * spread)
    return Overlap(lag, pairs, inverse * spread, inverse * (12 * lags.detrends))


cdef inline Moments moments_at(
    const LineSums *sums, Py_ssize_t count, int n_parts, Overlap overlap, double start
) noexcept nogil:
    """Return the moments of a window that begins at sample `start`, from its `sums`."""
    cdef double zero = 0, middle = 0.5 * (overlap.pairs - 1) + max(-start, zero)
    cdef LineSums real = sums[0], imag = sums[count] if n_parts == 2 else LineSums(0, 0, 0)
    cdef Moments moments
    moments.values[0], moments.ramp[0] = real.values, real.ramp - middle * real.values
    moments.values[1], moments.ramp[1] = imag.values, imag.ramp - middle * imag.values
    cdef double squares = real.squares, of_means = real.values * real.values
    cdef double of_lines = along_lines(moments, 0, moments, 0, overlap)
    if n_parts == 2:
        squares, of_means = squares + imag.squares, of_means + imag.values * imag.values
        of_lines += along_lines(moments, 1, moments, 1, overlap)
    moments.about_mean = squares - of_means * overlap.mean_weight
    moments.energy = squares - of_lines if squares - of_lines > FLAT * squares + UNDERFLOW else zero
    return moments


cdef inline double raised(
    Moments moments, Wholes wholes, Overlap overlap, Lags lags
) noexcept nogil:
    """Return the energy, raised if little overlaps. A corner would ring as a peak does."""
    cdef double share = max(
        moments.energy * (wholes.energy[0] if overlap.lag < 0 else wholes.energy[1]),
        moments.about_mean * (wholes.about_mean[0] if overlap.lag < 0 else wholes.about_mean[1]),
        UNDERFLOW,
    )
    cdef double zero = 0, lack = max(MIN_OVERLAP - share, zero)
    lack = lack if overlap.pairs < lags.taps else zero
    return moments.energy * (1 + lack * lack / (2 * MIN_OVERLAP * share))


cdef inline double along_lines(Moments a, int i, Moments b, int j, Overlap overlap) noexcept nogil:
    """Return the dot product of the straight lines of part `i` of `a` and part `j` of `b`."""
    cdef double of_means = a.values[i] * b.values[j] * overlap.mean_weight
    return of_means + a.ramp[i] * b.ramp[j] * overlap.ramp_weight


cdef inline void normalize_row(
    Lags lags, int n_parts, const LineSums *late, const LineSums *early,
    Wholes of_late, Wholes of_early, double *products, double *norms,
) noexcept nogil:
    """Turn one row's products into coefficients. The loop has no branch, so it runs on vectors."""
    cdef int i
    cdef Overlap overlap
    cdef Moments a, b
    for i in range(lags.count):
        overlap = overlap_at(lags, i)
        a = moments_at(late + i, lags.count, n_parts, overlap, overlap.lag)
        b = moments_at(early + i, lags.count, n_parts, overlap, -overlap.lag)
        products[n_parts * i] -= along_lines(a, 0, b, 0, overlap)
        if n_parts == 2:
            products[2 * i] -= along_lines(a, 1, b, 1, overlap)
            products[2 * i + 1] -= along_lines(a, 1, b, 0, overlap)
            products[2 * i + 1] += along_lines(a, 0, b, 1, overlap)
        norms[i] = divide_by_norms(
            products + n_parts * i, n_parts,
            raised(a, of_late, overlap, lags), raised(b, of_early, overlap, lags),
        )


cdef void note_wholes(
    Lags lags, int n_parts, const LineSums *sums, bint early, Wholes *wholes
) noexcept nogil:
    """Update `wholes` from those of the whole overlaps that are among the lags."""
    cdef int end
    cdef double lag
    cdef Moments moments
    for end in range(2):
        lag = end * (lags.length - lags.taps)
        if 0 <= lag - lags.first < lags.count:
            moments = moments_at(
                sums + <int>(lag - lags.first), lags.count, n_parts,
                overlap_at(lags, <int>(lag - lags.first)), -lag if early else lag,
            )
            wholes.energy[end] = 1 / max(moments.energy, UNDERFLOW)
            wholes.about_mean[end] = 1 / max(moments.about_mean, UNDERFLOW)


cdef Windows windows_of(side) except *:
    head, tail, core, first, width = side
    cdef const LineSums *cores = <LineSums *>doubles_of(core, 3)
    return Windows(
        table_of(head), table_of(tail), head.shape[1], tail.shape[1], cores, first, width
    )


def normalize_lags(products, late, early, wholes, bint detrends):
    """Turn a table of lags of a correlation into coefficients, and return their denominators.

    Parameters
    ----------
    products : ndarray
        Of float64, by row, lag and part.
    late, early : tuple
        The `head`, `tail`, `core`, `first` and `width` of each input's `Windows`. `late` is no
        shorter, and its first window is that of the first lag.
    wholes : ndarray
        By row, the two inputs' `Wholes`. The call that has the first whole overlap must precede
        those for lower lags, and the one that has the last must precede those for higher lags.
    """
    cdef Py_ssize_t row, rows = products.shape[0], count = products.shape[1]
    cdef int part, n_parts = products.shape[2]
    cdef Windows x = windows_of(late), y = windows_of(early)
    cdef Lags lags = Lags(x.first, y.width, x.width, count, detrends)
    result, room = np.empty((rows, count)), np.empty((2, n_parts, count, 3))
    cdef double *values = doubles_of(products, 3)
    cdef double *norms = doubles_of(result, 2)
    cdef LineSums *of_x = <LineSums *>doubles_of(room, 4)
    cdef LineSums *of_y = of_x + n_parts * count
    cdef Wholes *whole = <Wholes *>doubles_of(wholes, 2)
    with nogil:
        for row in range(rows):
            for part in range(n_parts):
                slide(x, row, part, count, 1, of_x + part * count)
                slide(y, row, part, count, -1, of_y + part * count + count - 1)
            note_wholes(lags, n_parts, of_x, False, whole)
            note_wholes(lags, n_parts, of_y, True, whole + 1)
            if n_parts == 1:  # the usual case, for the compiler to simplify
                normalize_row(lags, 1, of_x, of_y, whole[0], whole[1], values, norms)
            else:
                normalize_row(lags, 2, of_x, of_y, whole[0], whole[1], values, norms)
            values, norms, whole = values + n_parts * count, norms + count, whole + 2
    return result
