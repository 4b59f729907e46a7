"""Calls the packing loops of the instruction set in use."""

from libc.math cimport NAN, frexp, isfinite, ldexp

from packconv._packing.loops cimport Loops, Reals, Survey, idle_at

cdef const Loops *loops_in_use[2]  # for float32 and float64


cdef inline const Loops *loops_for(Py_ssize_t real_size) noexcept nogil:
    return loops_in_use[real_size == 8]


cdef inline Survey survey(Reals x, Py_ssize_t n) noexcept nogil:
    """Return the norms of n reals, with no window and no prefetching."""
    idle = idle_at(x.data)
    return loops_for(x.size).survey(x.data, n, 0, &idle)


cdef inline void convert(Reals x, Reals y, Py_ssize_t n, double scale) noexcept nogil:
    loops_for(x.size).convert(x.data, y, n, scale)


cdef inline double unit_scale(const double *x, Py_ssize_t n) noexcept nogil:
    """Return a power of two that keeps the squares of `x` in range; NaN if `x` is not finite."""
    cdef double peak = survey(Reals(<char *>x, 8), n).peak
    cdef int exponent = 0
    frexp(peak, &exponent)
    return ldexp(1, max(-1000, min(-exponent, 1000))) if isfinite(peak) else NAN
