from packconv._native._stage cimport Recipe
from packconv._native.dispatch cimport Loops
from packconv._native.worker cimport Quiet, Worker

# Outputs lo .. hi - 1.
ctypedef struct Span:
    Py_ssize_t lo, hi

cdef Span take_stretches(Quiet *quiet, Span block) noexcept nogil
cdef void begin_search(
    Worker *w, const Recipe *recipe, Py_ssize_t row, Span block, double limit
) noexcept nogil
cdef Span next_unresolved(Worker *w, Loops loops, Span block, Py_ssize_t lo) noexcept nogil
