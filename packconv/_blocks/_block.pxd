from libc.stdint cimport uint64_t

from packconv._blocks.step cimport Step
from packconv._blocks.worker cimport QuietStretches, Worker

cdef enum:
    MAX_BATCH = 64

cdef uint64_t attempt(
    Worker *worker, const Step *step, Py_ssize_t lo, Py_ssize_t hi, QuietStretches *quiet
) noexcept nogil
