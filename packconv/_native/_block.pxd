from libc.stdint cimport uint64_t

from packconv._native.worker cimport Quiet, Rung, Worker

cdef enum:
    MAX_BATCH = 64

cdef uint64_t attempt(
    Worker *w, const Rung *rung, Py_ssize_t lo, Py_ssize_t hi, Quiet *quiet
) noexcept nogil
