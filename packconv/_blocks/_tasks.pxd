from packconv._blocks.worker cimport LogEntry, Worker


# The tasks of one call. Strides are from one row to the next.
ctypedef struct TaskQueue:
    char *signal
    char *out
    LogEntry *log
    Py_ssize_t signal_stride, out_stride, log_stride
    Py_ssize_t outputs  # in a task
    Py_ssize_t in_row, count
    Py_ssize_t taken  # so far
    Py_ssize_t at_once  # that a thread takes

cdef void run_tasks(Worker *worker, TaskQueue *tasks) noexcept nogil
