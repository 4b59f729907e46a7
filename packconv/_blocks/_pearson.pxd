from packconv._blocks.step cimport Step
from packconv._blocks.worker cimport Worker


cdef Py_ssize_t pearson_scratch(const Step *step, Py_ssize_t lead, Py_ssize_t count) noexcept nogil
cdef void match_windows(Worker *worker, Py_ssize_t lead, Py_ssize_t count) noexcept nogil
