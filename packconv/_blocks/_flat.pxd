from packconv._blocks._quiet cimport Span
from packconv._blocks._runs cimport Run, Samples
from packconv._blocks.step cimport Step
from packconv._blocks.worker cimport Worker


# A search of one block for flat windows. A window's place is that of its first sample.
ctypedef struct FlatSearch:
    Samples samples
    Py_ssize_t reach  # from a window's place to its output
    Py_ssize_t lines, line_taps
    const ptrdiff_t *line_starts
    Run *runs
    Py_ssize_t count
    Py_ssize_t at, end  # the places that are left to try
    Run *first  # the runs under the first line of the windows that were last found,
    Run *second  # and under their second line, if they have one

cdef Py_ssize_t flat_scratch(const Step *direct, Py_ssize_t samples) noexcept nogil
cdef bint begin_flat_search(
    FlatSearch *search, const Worker *worker, const Step *direct, Span block
) noexcept nogil
cdef Span next_flat(FlatSearch *search) noexcept nogil
cdef void repeat_output(Worker *worker, Py_ssize_t size, Py_ssize_t known, Span to) noexcept nogil
