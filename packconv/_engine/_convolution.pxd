"""Lets a sink convolve samples of its own, by the plan of the run's `Convolution`."""

from packconv._engine.workspace cimport Workspace


cdef void run_span(Workspace *work, int index, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil
