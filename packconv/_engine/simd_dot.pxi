# The dot product of two long rows.

from packconv._packing.lanes cimport V, load, multiply_add, prefetch, real, splat, sum_lanes, vec

cdef enum:
    DOT_DEPTH = 128  # float32 products that a lane adds up, so few that it rounds little
    DOT_AHEAD = 2048  # bytes, to prefetch


cdef double dot(const void *first, const void *second, Py_ssize_t n) noexcept nogil:
    cdef const real *a = <const real *>first
    cdef const real *b = <const real *>second
    cdef Py_ssize_t at = 0, whole = n & -(4 * V), end, i
    cdef double total = 0
    cdef vec[4] sums
    while at < whole:
        end = min(at + DOT_DEPTH * <Py_ssize_t>sizeof(vec), whole)
        sums[0] = sums[1] = sums[2] = sums[3] = splat(0)
        while at < end:
            for i in range(4 * sizeof(vec) // 64):
                prefetch(a + at, DOT_AHEAD + 64 * i)
                prefetch(b + at, DOT_AHEAD + 64 * i)
            for i in range(4):
                sums[i] = multiply_add(load(a, at, False), load(b, at, False), sums[i])
                at += V
        total += sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]))
    for i in range(whole, n):
        total += <double>a[i] * b[i]
    return total
