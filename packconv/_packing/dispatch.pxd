"""Calls the packing loops of the instruction set in use."""

from packconv._packing.loops cimport Loops, Reals, Survey, idle_at


cdef extern from *:
    """static const void *pc_loops_in_use[2];"""
    const void *loops_in_use "pc_loops_in_use"[2]  # for float32 and float64; set on import


cdef inline const Loops *loops_for(Py_ssize_t word) noexcept nogil:
    return <const Loops *>loops_in_use[word == 8]


cdef inline Survey survey(Reals x, Py_ssize_t n) noexcept nogil:
    """Return the norms of n reals, with no window and no prefetching."""
    idle = idle_at(x.data)
    return loops_for(x.size).survey(x.data, n, 0, &idle)


cdef inline void convert(Reals x, Reals y, Py_ssize_t n, double scale) noexcept nogil:
    loops_for(x.size).convert(x.data, y, n, scale)
