from packconv._packing.loops cimport Loops, Reals, Survey, idle_at


cdef const Loops *loops_for(Py_ssize_t word) noexcept nogil


cdef inline Survey survey(Reals x, Py_ssize_t n) noexcept nogil:
    """With no window, and no prefetching."""
    idle = idle_at(x.data)
    return loops_for(x.size).survey(x.data, n, 0, &idle)


cdef inline void convert(Reals x, Reals y, Py_ssize_t n, double scale) noexcept nogil:
    loops_for(x.size).convert(x.data, y, n, scale)
