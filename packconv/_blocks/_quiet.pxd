from packconv._blocks.step cimport Step
from packconv._blocks.worker cimport QuietStretches, Worker

# Outputs lo .. hi - 1.
ctypedef struct Span:
    Py_ssize_t lo, hi

cdef Span take_stretches(QuietStretches *quiet, Span block) noexcept nogil
cdef void begin_search(
    Worker *worker, const Step *step, Span block, double limit
) noexcept nogil
cdef Span next_unresolved(Worker *worker, Span block, Py_ssize_t lo) noexcept nogil
