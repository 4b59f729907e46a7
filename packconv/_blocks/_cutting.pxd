from packconv._blocks._tasks cimport TaskQueue
from packconv._blocks.step cimport Step


cdef void cut_into_tasks(TaskQueue *tasks, const Step *step, Py_ssize_t task) noexcept


cdef inline bint shares_spectra(const TaskQueue *tasks, const Step *step) noexcept:
    """Whether the rows of a group can share the first step's transform of each block."""
    return (
        step.core != NULL and not (step.direct or step.companded or tasks.normalize)
        and not tasks.signal.row_stride
    )
