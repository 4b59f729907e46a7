"""Gives the loops of _windows.pyx for the instruction set in use."""

from packconv._coefficients.windows cimport WindowLoops

cdef const WindowLoops *window_loops_in_use[2]  # for float32 and float64


cdef inline const WindowLoops *window_loops(Py_ssize_t word) noexcept nogil:
    return window_loops_in_use[word == 8]
