"""Finds runs of one repeated value.

Any run of n samples has a pair of equal neighbours at some multiple of n - 1. So only those pairs
are read, until an equal one turns up.
"""

from libc.string cimport memcmp

cdef enum:
    AT_ONCE = 64  # samples that are compared in one call, inside a long run

# Samples lo .. hi - 1, which are equal. `known` is for the caller, and begins as -1.
ctypedef struct Run:
    Py_ssize_t lo, hi, known

# Samples of any type, which are compared by their bits. `size` and `stride` count bytes.
ctypedef struct Samples:
    const char *data
    Py_ssize_t size, stride


cdef inline bint have_equal_bits(const char *a, const char *b, Py_ssize_t size) noexcept nogil:
    """Return whether two values have the same bits. Sizes 4 and 8 compile to one comparison."""
    if size == 8:
        return not memcmp(a, b, 8)
    if size == 4:
        return not memcmp(a, b, 4)
    return a[0] == b[0] and not memcmp(a, b, size)


cdef inline bint are_equal(Samples samples, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return have_equal_bits(
        samples.data + i * samples.stride, samples.data + j * samples.stride, samples.size
    )


cdef inline Run run_around(
    Samples samples, Py_ssize_t at, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Return the run that holds sample `at`, clipped to lo .. hi - 1."""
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
    """Return how many of `count` pairs come before the first equal one."""
    cdef Py_ssize_t i = 0
    while i < count and not have_equal_bits(pair + i * stride, pair + i * stride + apart, size):
        i += 1
    return i


cdef inline Py_ssize_t skip_unequal(
    Samples row, const char *pair, Py_ssize_t stride, Py_ssize_t count
) noexcept nogil:
    """Return `unequal_pairs` for neighbours in a row, specialized for sizes 4 and 8."""
    if row.size == 8:
        return unequal_pairs(pair, row.stride, 8, stride, count)
    if row.size == 4:
        return unequal_pairs(pair, row.stride, 4, stride, count)
    return unequal_pairs(pair, row.stride, row.size, stride, count)


cdef inline Run next_run(
    Samples samples, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t minimum
) noexcept nogil:
    """Return the first run of `minimum` (>= 2) or more samples in lo .. hi - 1, or an empty run."""
    cdef Py_ssize_t at = lo, step = minimum - 1, stride = samples.stride
    cdef Run run
    while at + 1 < hi:
        if are_equal(samples, at, at + 1):
            run = run_around(samples, at, lo, hi)
            if run.hi - run.lo >= minimum:
                return run
            at = run.hi - 1 + step
        else:
            at += step * skip_unequal(
                samples, samples.data + at * stride, step * stride, (hi - 2 - at) // step + 1
            )
    return Run(hi, hi, -1)


cdef inline Py_ssize_t find_runs(
    Samples samples, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t minimum, Run *runs, Py_ssize_t maximum
) noexcept nogil:
    """Find up to `maximum` nonzero runs of at least `minimum` samples, and return their number."""
    cdef Py_ssize_t count = 0
    cdef Run run = Run(lo, lo, -1)
    cdef const char *zero = b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"  # as wide as any type of a core
    while run.hi < hi and count < maximum:
        run = next_run(samples, run.hi, hi, minimum)
        if run.lo < run.hi and memcmp(samples.data + run.lo * samples.stride, zero, samples.size):
            runs[count] = run
            count += 1
    return count
