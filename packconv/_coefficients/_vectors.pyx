# The sums over windows that Pearson's coefficient needs; see sinks/coefficients.pxi.

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from packconv._blocks.simd.table cimport Windows
from packconv._packing.lanes cimport (
    V, lane, larger, largest_lane, load, magnitude, real, running_sums, smaller, splat, square_root,
    store, sum_lanes, vec,
)


cdef double centre(const Windows *windows, void *centred) noexcept nogil:
    """Write the finite samples to `centred`, less their mean if asked. Return their energy."""
    cdef const real *x = <const real *>windows.samples
    cdef real *y = <real *>centred
    cdef Py_ssize_t length = windows.count + windows.taps - 1, n = length * windows.parts, i
    cdef vec scale = splat(<real>windows.scale), total = splat(0), mean, value
    cdef real[V] lanes
    cdef real[2] sums = [0, 0]
    cdef double energy = 0
    for i in range(n // V if windows.centres else 0):
        total = total + load(x, i * V, False) * scale
    store(lanes, 0, total, False)
    for i in range(n & -V, n):
        lanes[i % V] += x[i] * windows.scale
    for i in range(V):
        sums[i & (windows.parts - 1)] += lanes[i]
    for i in range(V):
        lanes[i] = sums[i & (windows.parts - 1)] / length if windows.centres else 0
    mean, total = load(lanes, 0, False), splat(0)
    for i in range(n // V):
        value = load(x, i * V, False) * scale - mean
        store(y, i * V, value, False)
        total = total + value * value
    for i in range(n & -V, n):
        y[i] = x[i] * windows.scale - lanes[i % V]
        energy += y[i] * y[i]
    return energy + sum_lanes(total)


cdef inline void sum_ends(
    const double *x, const Windows *windows, double pivot, double *sums, double *squares
) noexcept nogil:
    """Fill `sums` and `squares` with the suffix sums of one window, less `pivot` in each sample."""
    cdef Py_ssize_t parts = windows.parts, taps = windows.taps
    cdef double scale = windows.scale, value
    cdef vec total = splat(0), energy = splat(0), values, squared
    cdef Py_ssize_t left = taps, j
    while parts == 1 and left >= V:
        left -= V
        values = load(x, left, False) * splat(scale) - splat(pivot)
        values, squared = running_sums(values, True), running_sums(values * values, True)
        store(sums, left, total + values, False)
        store(squares, left, energy + squared, False)
        total, energy = total + splat(lane(values, 0)), energy + splat(lane(squared, 0))
    cdef double one_total = lane(total, 0), one_energy = lane(energy, 0)
    for j in range(left - 1, -1, -1):
        value = x[j * parts] * scale - pivot
        sums[j] = one_total = one_total + value
        squares[j] = one_energy = one_energy + value * value


cdef void find_variances(
    const Windows *windows, int part, double *variances, double *scratch
) noexcept nogil:
    """Fill `variances` with each window's sum of squared deviations. Part 1 adds to part 0's.

    With the samples cut into runs of `taps`, a window is the end of one run and the start of the
    next. Both are summed outwards from that run's last sample, which is subtracted first. So a
    window's sums hold its own samples only, and its offset never enters them. `scratch` has
    2 * taps reals.
    """
    cdef Py_ssize_t taps = windows.taps, parts = windows.parts, first = 0, count, done, j
    cdef double *sums = scratch
    cdef double *squares = scratch + taps
    cdef const double *last
    cdef double scale = windows.scale, share = windows.centres / <double>taps
    cdef double pivot, value, one_total, one_energy
    cdef vec total, energy, values, squared, whole
    while first < windows.count:
        count = min(taps, windows.count - first)
        last = windows.samples + (first + taps - 1) * parts + part
        pivot, done = last[0] * scale if windows.centres else 0, 0
        sum_ends(windows.samples + first * parts + part, windows, pivot, sums, squares)
        value = last[0] * scale - pivot  # this sample is in both sums
        total, energy = splat(0), splat(-value * value)
        while parts == 1 and done + V <= count:
            values = load(last, done, False) * splat(scale) - splat(pivot)
            values, squared = running_sums(values, False), running_sums(values * values, False)
            whole = load(sums, done, False) + (total + values)
            whole = load(squares, done, False) + (energy + squared) - whole * whole * splat(share)
            store(variances, first + done, whole, False)
            total, energy = total + splat(lane(values, V - 1)), energy + splat(lane(squared, V - 1))
            done += V
        one_total, one_energy = lane(total, 0), lane(energy, 0)
        for j in range(done, count):
            value = last[j * parts] * scale - pivot
            one_total, one_energy = one_total + value, one_energy + value * value
            value = squares[j] + one_energy - (sums[j] + one_total) * (sums[j] + one_total) * share
            variances[first + j] = variances[first + j] + value if part else value
        first += taps


cdef double find_gains(
    const double *variances, void *gains, Py_ssize_t count, double norm, double most
) noexcept nogil:
    """Set each gain to `norm` over the root of its variance, but to no more than `most`.

    Returns the least variance, rounded to a real. One that is NaN gives a NaN, and does not count.
    """
    cdef vec least = splat(INFINITY), values
    cdef double[V] rest
    cdef real[V] last
    cdef Py_ssize_t whole = count & -V, at = 0, i
    for i in range(V):
        rest[i] = variances[whole + i] if whole + i < count else INFINITY
    while at <= whole:
        values = load(variances + at if at < whole else rest, 0, sizeof(real) == 4)
        least = smaller(values, least)
        values = magnitude(larger(splat(0), values))  # an underflow can leave -0
        values = splat(<real>norm) / square_root(values)
        values = smaller(splat(<real>most), values)
        store(<real *>gains + at if at < whole else last, 0, values, False)
        at += V
    memcpy(<real *>gains + whole, last, (count - whole) * sizeof(real))
    return -largest_lane(-least)


cdef void normalize(
    const Windows *windows, double *products, const double *gains, float *narrow
) noexcept nogil:
    """Turn `products` into coefficients, of sizes up to 1. Real ones may go to `narrow` instead."""
    cdef Py_ssize_t i, count = windows.count, done = count & -V if windows.parts == 1 else 0
    cdef double value, re, im
    cdef vec values
    for i in range(done // V):
        values = larger(splat(-1), load(products, i * V, False) * load(gains, i * V, False))
        values = smaller(splat(1), values)
        if narrow:
            store(narrow, i * V, values, True)
        else:
            store(products, i * V, values, False)
    for i in range(done, count if windows.parts == 1 else 0):
        value = products[i] * gains[i]
        products[i] = 1 if value > 1 else -1 if value < -1 else value
        if narrow:
            narrow[i] = <float>products[i]
    for i in range(count if windows.parts == 2 else 0):
        re, im = products[2 * i] * gains[i], products[2 * i + 1] * gains[i]
        value = re * re + im * im
        if value > 1:
            re, im = re / sqrt(value), im / sqrt(value)
        products[2 * i], products[2 * i + 1] = re, im
