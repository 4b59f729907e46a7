"""Pearson's coefficient at single lags, each summed directly from its own pairs.

The sums are taken about the lag's first pair, so no offset enters them. They are taken again if
that pair is far from the mean, or if the squares could leave the range of float64.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, frexp, ldexp

from packconv._coefficients.norms cimport divide_by_norms
from packconv._engine.arrays cimport data_of, doubles_of, indices_of

cnp.import_array()

cdef enum:
    BLOCK = 1024  # products in a partial sum, so that rounding grows slowly with the length
    UNINTERRUPTED = 1 << 24  # products between looks for Ctrl-C

# How one input's values become deviations: value * scale - pivot * scale - mean.
ctypedef struct Centring:
    const double *pivot
    double scale
    double[2] mean

# Running totals of one input's deviations. Index 1 is the imaginary part.
ctypedef struct Totals:
    double[2] sum
    double squares, peak

ctypedef struct Sums:
    Totals samples, taps
    double[2] products
    Py_ssize_t pairs

# The pairs of one lag: tap i, for i in first .. end - 1, meets sample ``output - places[i]``.
ctypedef struct Lag:
    const double *samples
    const unsigned char *present
    const double *taps
    const Py_ssize_t *places
    Py_ssize_t output, first, end


cdef inline double deviation(
    const double *value, const Centring *centring, int part, bint plain, double weight,
    Totals *totals,
) noexcept nogil:
    """Return the real or imaginary `part` of a value's deviation, and add it to `totals`."""
    cdef double result = value[part] - centring.pivot[part]
    if not plain:
        result = value[part] * centring.scale - centring.pivot[part] * centring.scale
        result = (result - centring.mean[part]) * weight
    totals.sum[part] += result
    totals.squares += result * result
    totals.peak = max(totals.peak, fabs(result))
    return result


cdef inline void add_totals(Totals *totals, const Totals *more) noexcept nogil:
    totals.sum[0] += more.sum[0]
    totals.sum[1] += more.sum[1]
    totals.squares += more.squares
    totals.peak = max(totals.peak, more.peak)


cdef inline Sums sum_pairs(
    const Lag *lag, Centring x, Centring k, int n_parts, bint plain
) noexcept nogil:
    """Return the sums over a lag's pairs. If `plain`, the centrings only subtract their pivots.

    The lag's first tap must have a sample. That pair stands in, with no deviation, for each that
    is incomplete, since a branch on scattered gaps would cost more than the sums.
    """
    cdef Sums zero = Sums(Totals([0, 0], 0, 0), Totals([0, 0], 0, 0), [0, 0], 0)
    cdef Sums sums = zero, block
    cdef Py_ssize_t at = lag.first, i, tap, paired
    cdef const double *sample
    cdef double x_real, k_real, x_imag, k_imag
    while at < lag.end:
        block = zero
        for i in range(at, min(at + BLOCK, lag.end)):
            paired = lag.present[lag.output - lag.places[i]]
            tap = lag.first + (i - lag.first) * paired
            sample = lag.samples + (lag.output - lag.places[tap]) * n_parts
            x_real = deviation(sample, &x, 0, plain, paired, &block.samples)
            k_real = deviation(lag.taps + tap * n_parts, &k, 0, plain, paired, &block.taps)
            block.products[0] += x_real * k_real
            block.pairs += paired
            if n_parts == 2:
                x_imag = deviation(sample, &x, 1, plain, paired, &block.samples)
                k_imag = deviation(lag.taps + tap * n_parts, &k, 1, plain, paired, &block.taps)
                block.products[0] -= x_imag * k_imag
                block.products[1] += x_real * k_imag + x_imag * k_real
        add_totals(&sums.samples, &block.samples)
        add_totals(&sums.taps, &block.taps)
        sums.products[0] += block.products[0]
        sums.products[1] += block.products[1]
        sums.pairs += block.pairs
        at += BLOCK
    return sums


cdef inline double energy_of(const Totals *totals, double pairs) noexcept nogil:
    """Return the sum of squares about the mean."""
    return totals.squares - (totals.sum[0] * totals.sum[0] + totals.sum[1] * totals.sum[1]) / pairs


cdef bint improve(Centring *centring, const Totals *totals, double pairs) noexcept nogil:
    """Rescale or recentre `centring` if its totals have lost digits. Return whether they have."""
    cdef int exponent
    if not 1e-100 < totals.peak < 1e100:
        frexp(max(1e-300, min(totals.peak, 1e300)), &exponent)
        centring.scale = ldexp(1, -exponent)
        return True
    if totals.squares > 16 * energy_of(totals, pairs):
        centring.mean[0] += totals.sum[0] / pairs
        centring.mean[1] += totals.sum[1] / pairs
        return True
    return False


cdef void match_lag(Lag lag, int n_parts, double *out) noexcept nogil:
    while not lag.present[lag.output - lag.places[lag.first]]:
        lag.first += 1
    cdef const double *sample = lag.samples + (lag.output - lag.places[lag.first]) * n_parts
    cdef Centring x = Centring(sample, 1, [0, 0])
    cdef Centring k = Centring(lag.taps + lag.first * n_parts, 1, [0, 0])
    cdef Sums sums
    cdef int attempt
    for attempt in range(3):  # as they are, then scaled, and then about the means
        if n_parts == 1 and attempt == 0:  # the usual case, for the compiler to simplify
            sums = sum_pairs(&lag, x, k, 1, True)
        else:
            sums = sum_pairs(&lag, x, k, n_parts, False)
        if sums.samples.peak == 0 or sums.taps.peak == 0:
            out[0] = out[n_parts - 1] = 0
            return
        if not (improve(&x, &sums.samples, sums.pairs) | improve(&k, &sums.taps, sums.pairs)):
            break
    cdef const double *a = sums.samples.sum
    cdef const double *b = sums.taps.sum
    out[0] = sums.products[0] - (a[0] * b[0] - a[1] * b[1]) / sums.pairs
    if n_parts == 2:
        out[1] = sums.products[1] - (a[0] * b[1] + a[1] * b[0]) / sums.pairs
    divide_by_norms(
        out, n_parts, energy_of(&sums.samples, sums.pairs), energy_of(&sums.taps, sums.pairs)
    )


def match_pairs(samples, present, taps, places, outputs, firsts, ends, out):
    """Write the coefficient at some outputs of the full convolution. Each must have a pair.

    Parameters
    ----------
    samples, present : ndarray
        One input, with a column for each part of its values, and 1 for each that is finite.
    taps, places : ndarray
        The finite values of the other input, likewise, and their indices in it.
    outputs, firsts, ends : ndarray
        The outputs, and for each the range of `taps` that lies over `samples`.
    out : ndarray
        A row for each output.
    """
    cdef Py_ssize_t i = 0, work, count = len(outputs), n_parts = samples.shape[1]
    cdef Lag lag = Lag(
        doubles_of(samples, 2), <unsigned char *>data_of(present, cnp.NPY_UINT8, 1),
        doubles_of(taps, 2), indices_of(places, 1), 0, 0, 0,
    )
    cdef const Py_ssize_t *output = indices_of(outputs, 1)
    cdef const Py_ssize_t *first = indices_of(firsts, 1)
    cdef const Py_ssize_t *end = indices_of(ends, 1)
    cdef double *coefficients = doubles_of(out, 2)
    while i < count:
        with nogil:
            work = 0
            while i < count and work < UNINTERRUPTED:
                lag.output, lag.first, lag.end = output[i], first[i], end[i]
                match_lag(lag, n_parts, coefficients + i * n_parts)
                work += lag.end - lag.first
                i += 1
        PyErr_CheckSignals()
