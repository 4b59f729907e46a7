from packconv._blocks.worker cimport Worker


cdef void run_span(Worker *worker, int index, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil
