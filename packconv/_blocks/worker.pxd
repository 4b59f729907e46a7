# What a thread knows as it computes blocks.

from cpython.object cimport PyObject
from libc.stdint cimport uint64_t

from packconv._backends._cancel cimport Poller
from packconv._backends.cores cimport pc_fetcher
from packconv._blocks._strips cimport Box
from packconv._blocks.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._blocks.vectors cimport Search, Strided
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

# What a row carries from one block of a task to the next. It begins as zeros.
ctypedef struct RowState:
    bint needed_scaling  # the last block was too large or too small to convolve as it was
    unsigned char[MAX_STEPS] skips  # batches that a step still sits out after a failure,
    unsigned char[MAX_STEPS] last_skips  # and that it did in all, if it has not passed since

# What a run has to tell the filter.
cdef enum:
    HAD_NONFINITE = 1  # NaN or infinity was taken as zero
    TOO_WIDE = 2  # integers may not be exact, so it stopped
    OVERFLOWED = 4  # a value did not fit the output's type
    NOT_RUN = 8  # it cannot read the signal or write the output in that type
    DEFERRED = 16  # too many outputs were quiet, and some are NaN for now

# One thread's state, at work on a piece of one row.
ctypedef struct Worker:
    Poller poller
    bint busy
    int outcome
    Reals signal
    Py_ssize_t length
    Reals out
    Py_ssize_t start  # the first output that `out` holds
    size_t next_samples, next_outputs  # to prefetch in place of those two, if they are buffers
    const Box *wanted  # if the row is a strip: its true outputs, and the place of `out` in it
    Py_ssize_t place
    RowState *state
    Strided taps  # the row's kernel,
    Py_ssize_t kernel_index  # and its place among the kernels
    PyObject *kept  # the PreparedKernels, if they keep every kernel; else `own_kernels` has it
    Floor floor
    LogEntry *log  # one entry for every `log_block` outputs, or NULL
    Py_ssize_t log_block
    int precise_step  # for Pearson's coefficient: the step that redoes quiet windows
    Search search
    # If the rows of a task have one signal: room for the first step's spectrum of a block, and
    # that block's energy, which is negative until the spectrum is there.
    char *spectrum
    double spectrum_energy
    PyObject *memory  # owns the buffers
    PyObject *python_result  # keeps it alive
    char *samples  # gathered, and to be scattered
    char *outputs
    char *statistics
    char *runs
    char *scratch
    char *window
    char *rows
    char *results
    PreparedKernel[MAX_STEPS] own_kernels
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
