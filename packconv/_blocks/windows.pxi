# The sums over windows that Pearson's coefficient needs; see _pearson.pyx.

from libc.math cimport sqrt

from packconv._blocks.vectors cimport Windows
from packconv._packing.lanes cimport V, load, real, splat, store, sum_lanes, vec


cdef double centre(const Windows *windows, void *centred) noexcept nogil:
    """Write the samples less their mean, and return the energy of that. They must be finite."""
    cdef const real *x = <const real *>windows.samples
    cdef real *y = <real *>centred
    cdef Py_ssize_t length = windows.count + windows.taps - 1, n = length * windows.parts, i
    cdef vec scale = splat(<real>windows.scale), total = splat(0), mean, value
    cdef real[V] lanes
    cdef real[2] sums = [0, 0]
    cdef double energy = 0
    for i in range(n // V):
        total = total + load(x, i * V, False) * scale
    store(lanes, 0, total, False)
    for i in range(n & -V, n):
        lanes[i % V] += x[i] * windows.scale
    for i in range(V):
        sums[i & (windows.parts - 1)] += lanes[i]
    for i in range(V):
        lanes[i] = sums[i & (windows.parts - 1)] / length
    mean, total = load(lanes, 0, False), splat(0)
    for i in range(n // V):
        value = load(x, i * V, False) * scale - mean
        store(y, i * V, value, False)
        total = total + value * value
    for i in range(n & -V, n):
        y[i] = x[i] * windows.scale - lanes[i % V]
        energy += y[i] * y[i]
    return energy + sum_lanes(total)


cdef void add_variances(
    const Windows *windows, int part, double *variances, double *scratch
) noexcept nogil:
    """Add the energy of one part of each window less its mean. `scratch` has 4 * taps reals.

    With the samples cut into runs of `taps`, a window is the end of one run and the start of the
    next. Both are summed outwards from that run's last sample, which is subtracted first. So a
    window's sums hold its own samples only, and its offset never enters them.
    """
    cdef Py_ssize_t taps = windows.taps, parts = windows.parts, first = 0, count, j
    cdef double *end_sums = scratch
    cdef double *end_squares = scratch + taps
    cdef double *start_sums = scratch + 2 * taps
    cdef double *start_squares = scratch + 3 * taps
    cdef const double *last
    cdef double scale = windows.scale, share = 1.0 / taps, pivot, before, after, total
    cdef double end_sum, end_square, start_sum, start_square
    while first < windows.count:
        count = min(taps, windows.count - first)
        last = windows.samples + (first + taps - 1) * parts + part
        pivot = last[0] * scale
        end_sum = end_square = start_sum = start_square = 0
        for j in range(taps):
            before = last[-j * parts] * scale - pivot
            after = last[min(j, count - 1) * parts] * scale - pivot
            end_sum, end_square = end_sum + before, end_square + before * before
            start_sum, start_square = start_sum + after, start_square + after * after
            end_sums[taps - 1 - j], end_squares[taps - 1 - j] = end_sum, end_square
            start_sums[j], start_squares[j] = start_sum, start_square
        for j in range(count):
            total = end_sums[j] + start_sums[j]
            variances[first + j] += end_squares[j] + start_squares[j] - total * total * share
        first += taps


cdef Py_ssize_t divide(
    const Windows *windows, double *products, const double *variances, double least
) noexcept nogil:
    """Make the products coefficients. Returns how many variances are `least` or less."""
    cdef Py_ssize_t i, small = 0
    cdef double value, re, im
    if windows.parts == 1:
        for i in range(windows.count):
            value = products[i] / sqrt(variances[i])
            value = 1 if value > 1 else value
            products[i] = -1 if value < -1 else value
    else:
        for i in range(windows.count):
            re, im = products[2 * i], products[2 * i + 1]
            value = re * re + im * im
            value = sqrt(value if value > variances[i] else variances[i])
            products[2 * i], products[2 * i + 1] = re / value, im / value
    for i in range(windows.count):
        small += variances[i] <= least
    return small
