from packconv._blocks._grid cimport Grid
from packconv._blocks._strips cimport StripGrid
from packconv._blocks.step cimport PreparedKernel
from packconv._blocks.vectors cimport Strided
from packconv._blocks.worker cimport LogEntry, Worker

cdef enum:
    MOST_TOGETHER = 64  # rows in a group

# The tasks of one run. Each is a stretch of the outputs of a group of rows.
ctypedef struct TaskQueue:
    Strided signal, taps, out
    Py_ssize_t length  # of the signal
    Py_ssize_t start, stop  # of the outputs
    int step_count
    PreparedKernel *kept  # as in PreparedKernels
    LogEntry *log
    Py_ssize_t log_stride
    Py_ssize_t outputs  # in a task,
    Py_ssize_t piece  # and in each of its pieces
    Py_ssize_t lead  # samples that a piece may need before its first output
    bint gathers, scatters  # whether the signal and the output go through buffers,
    Py_ssize_t pitch  # whose rows are so many bytes apart
    bint normalize  # the outputs are Pearson's coefficients
    double exact_product  # for integer outputs, the most that a sample times a tap may be; else 0
    bint is_brief  # all is native, and too little work to repay releasing the GIL
    Py_ssize_t in_row, count
    Py_ssize_t taken  # so far
    Py_ssize_t at_once  # that a thread takes
    const StripGrid *strips  # or NULL
    Grid grid

cdef void choose_kernel(
    Worker *worker, const TaskQueue *tasks, Py_ssize_t index, Py_ssize_t offset
) noexcept nogil
cdef void run_tasks(Worker *worker, TaskQueue *tasks) noexcept nogil
