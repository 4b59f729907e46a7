"""Finds runs of one repeated value.

A run of n samples holds a pair of neighbours at some multiple of n - 1. So only those pairs are
read, unless they are equal.
"""

cimport numpy as cnp
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy

from packconv._blocks._grid cimport MOST_AXES

cnp.import_array()

cdef enum:
    AT_ONCE = 64  # samples that are compared in one call, inside a long run

# The pairs that are tried in an array, as nested loops with the longest stride outermost.
ctypedef struct Probes:
    Samples row
    Py_ssize_t length, least
    int ndim, along  # the latter is the loop that moves along a row
    Py_ssize_t[MOST_AXES] counts, strides


cdef inline bint is_zero(Samples samples, Py_ssize_t i) noexcept nogil:
    cdef uint64_t[2] bits = [0, 0]
    memcpy(bits, samples.data + i * samples.stride, min(samples.size, 16))
    return not bits[0] | bits[1]


cdef inline Run run_around(
    Samples samples, Py_ssize_t at, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """The run that holds sample `at`, as far as it lies in lo .. hi - 1."""
    cdef Run run = Run(at, at + 1, -1)
    cdef Py_ssize_t size = samples.size
    while run.lo > lo and are_equal(samples, run.lo - 1, at):
        run.lo -= 1
    while samples.stride == size and run.hi + AT_ONCE <= hi and not memcmp(
        samples.data + (run.hi - 1) * size, samples.data + run.hi * size, AT_ONCE * size
    ):
        run.hi += AT_ONCE
    while run.hi < hi and are_equal(samples, run.hi, at):
        run.hi += 1
    return run


cdef inline Py_ssize_t unequal_pairs(
    const char *pair, Py_ssize_t apart, Py_ssize_t size, Py_ssize_t stride, Py_ssize_t count
) noexcept nogil:
    """How many of `count` pairs come before the first equal one.

    The loop waits for memory, so it has few branches, and many loads under way.
    """
    cdef Py_ssize_t i = 0, j
    cdef bint equal = False
    while i + 4 <= count:
        for j in range(i, i + 4):
            equal |= have_equal_bits(pair + j * stride, pair + j * stride + apart, size)
        if equal:
            break
        i += 4
    while i < count and not have_equal_bits(pair + i * stride, pair + i * stride + apart, size):
        i += 1
    return i


cdef inline Py_ssize_t skip_unequal(
    Samples row, const char *pair, Py_ssize_t stride, Py_ssize_t count
) noexcept nogil:
    """`unequal_pairs` of neighbours in a row, compiled apart for the usual sizes."""
    if row.size == 8:
        return unequal_pairs(pair, row.stride, 8, stride, count)
    if row.size == 4:
        return unequal_pairs(pair, row.stride, 4, stride, count)
    return unequal_pairs(pair, row.stride, row.size, stride, count)


cdef Run next_run(Samples samples, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t least) noexcept nogil:
    """The first run of `least` samples or more in lo .. hi - 1, or an empty one.

    `least` is at least 2.
    """
    cdef Py_ssize_t at = lo, step = least - 1, stride = samples.stride
    cdef Run run
    while at + 1 < hi:
        if are_equal(samples, at, at + 1):
            run = run_around(samples, at, lo, hi)
            if run.hi - run.lo >= least:
                return run
            at = run.hi - 1 + step
        else:
            at += step * skip_unequal(
                samples, samples.data + at * stride, step * stride, (hi - 2 - at) // step + 1
            )
    return Run(hi, hi, -1)


cdef Py_ssize_t find_runs(
    Samples samples, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t least, Run *runs, Py_ssize_t most
) noexcept nogil:
    """Write the first `most` runs that are not of zeros, and return how many there are."""
    cdef Py_ssize_t count = 0
    cdef Run run = Run(lo, lo, -1)
    while run.hi < hi and count < most:
        run = next_run(samples, run.hi, hi, least)
        if run.lo < run.hi and not is_zero(samples, run.lo):
            runs[count] = run
            count += 1
    return count


cdef bint probe(const Probes *probes, const char *pair, int loop, Py_ssize_t at) noexcept nogil:
    """Run the loops from that one inwards. `pair` is at sample `at` of some row."""
    cdef Py_ssize_t i = 0, least = probes.least, step = least - 1 if loop == probes.along else 0
    cdef Py_ssize_t stride = probes.strides[loop], count = probes.counts[loop], place
    cdef Samples row = probes.row
    cdef Run run
    if loop < probes.ndim - 1:
        for i in range(count):
            if probe(probes, pair + i * stride, loop + 1, at + i * step):
                return True
        return False
    while True:
        i += skip_unequal(row, pair + i * stride, stride, count - i)
        if i == count:
            return False
        place = at + i * step
        row.data = pair + i * stride - place * row.stride
        run = run_around(row, place, max(place - least, 0), min(place + least, probes.length))
        if run.hi - run.lo >= least:
            return True
        i += 1


def has_run(cnp.ndarray rows not None, Py_ssize_t least):
    """Return whether any row, along the last axis, repeats one value `least` times running."""
    cdef int last = rows.ndim - 1, loop, axis
    cdef bint found
    cdef Probes probes
    if not cnp.PyArray_SIZE(rows) or least > rows.shape[last]:
        return False
    if least < 2:
        return True
    probes.row = Samples(NULL, cnp.PyArray_ITEMSIZE(rows), rows.strides[last])
    probes.length, probes.least, probes.ndim = rows.shape[last], least, rows.ndim
    loops = [(rows.shape[axis] > 1, -abs(rows.strides[axis]), axis) for axis in range(rows.ndim)]
    for loop, (_, _, axis) in enumerate(sorted(loops)):
        probes.counts[loop], probes.strides[loop] = rows.shape[axis], rows.strides[axis]
        if axis == last:
            probes.along, probes.counts[loop] = loop, (probes.length - 2) // (least - 1) + 1
            probes.strides[loop] *= least - 1
    with nogil:
        found = probe(&probes, cnp.PyArray_BYTES(rows), 0, 0)
    return found
