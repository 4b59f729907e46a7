from libc.stdlib cimport llabs

from packconv._blocks._tasks cimport TaskQueue
from packconv._blocks.step cimport Step
from packconv._blocks.vectors cimport Strided

cdef enum:
    GROUP_SPAN = 512  # bytes of a frame that are worth taking together

cdef void cut_into_tasks(TaskQueue *tasks, const Step *step, Py_ssize_t task) noexcept


cdef inline bint shares_spectra(const TaskQueue *tasks, const Step *step) noexcept:
    """Whether the rows of a group can share the first step's transform of each block."""
    return (
        step.core != NULL and not (step.direct or step.companded or tasks.normalize)
        and not tasks.signal.row_stride
    )


cdef inline Py_ssize_t interleaved_rows(const Strided *rows) noexcept:
    """How many rows to take together because they lie between each other's samples."""
    cdef Py_ssize_t apart = llabs(rows.row_stride)
    return max(GROUP_SPAN // apart, 1) if 0 < apart < llabs(rows.stride) else 1


cdef inline Py_ssize_t pitch_for(Py_ssize_t size) noexcept:
    """An odd number of cache lines, so that a buffer's rows fall in different sets of the cache."""
    return ((size + 63) // 64 | 1) * 64
