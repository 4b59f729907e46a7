# What a thread knows as it computes blocks.

from cpython.object cimport PyObject
from libc.stdint cimport uint64_t

from packconv._backends._cancel cimport Poller
from packconv._backends.cores cimport pc_fetcher
from packconv._blocks.search cimport Search
from packconv._blocks.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._packing.loops cimport Packer, Reals


# What `explain` learns of a block.
ctypedef struct LogEntry:
    double step, count, levels, kernel_levels
    double signal, result, bound  # 2-norms in the core's units: of samples, outputs and error
    double unpacking_error  # in the result's units
    double summed  # outputs that were too quiet for an FFT

# As in plan.py. Without a floor, the ratio is 0.
ctypedef struct Floor:
    double ratio, smallest, largest

# One thread's state, at work on one row.
ctypedef struct Worker:
    Poller poller
    bint busy
    Py_ssize_t row
    Reals signal
    Py_ssize_t length
    Reals out  # holds outputs start .. stop - 1
    Py_ssize_t start, stop
    Floor floor
    LogEntry *log  # one entry for every `log_block` outputs, or NULL
    Py_ssize_t log_block
    bint had_nonfinite  # NaN or infinity was replaced by zero
    bint needed_scaling  # the last block was too large or too small to convolve as it was
    Search search
    PyObject *memory  # owns the buffers
    PyObject *python_result  # keeps it alive
    char *scratch
    char *window
    char *rows
    char *results
    Py_ssize_t[MAX_STEPS] skips, next_skips  # batches that a step sits out after a failure
    PreparedKernel[MAX_STEPS] row_kernels  # where each row has its own
    Step[MAX_STEPS] steps

# Where a block may have outputs no larger than `limit`: each bit stands for `stretch` outputs,
# from `origin` on.
ctypedef struct QuietStretches:
    double limit
    uint64_t bits
    Py_ssize_t origin, stretch

# Outputs lo .. lo + count - 1, during one attempt.
ctypedef struct Block:
    Py_ssize_t lo, count
    bint silent, failed
    double gain  # the output is the core's, times gain * 2 ** exponent
    int exponent
    # If it goes through a row: its samples, the reals in the row, and the real of the core's
    # output that holds its first.
    Packer packer
    Py_ssize_t length, first
    pc_fetcher surveying, unpacking
    LogEntry entry
    QuietStretches quiet


cdef inline Py_ssize_t blocks_in(const Step *step, Py_ssize_t outputs) noexcept nogil:
    return 1 if outputs <= step.block else (outputs + step.block - 1) // step.block


cdef inline bint is_checked(const Worker *worker, const Step *step) noexcept nogil:
    return worker.floor.ratio > 0 and not step.last


cdef inline bint is_measured(const Worker *worker, const Step *step) noexcept nogil:
    return worker.log != NULL or is_checked(worker, step)


cdef inline bint is_exact(const Step *step, const Block *block) noexcept nogil:
    """Whether unpacking is sure to give the convolution of the companded values."""
    return block.entry.levels <= step.kernel.companded.exact_levels


cdef inline bint is_moderate(double energy, Py_ssize_t word) noexcept nogil:
    """Whether a block can meet a normalized kernel with no overflow or underflow."""
    return 1e-200 < energy < 1e200 if word == 8 else 1e-20 < energy < 1e30
