# What a thread knows as it computes blocks.

from cpython.object cimport PyObject
from libc.stdint cimport uint64_t

from packconv._native._stage cimport Prepared, Recipe
from packconv._native._watch cimport Watch
from packconv._native.cores cimport pc_fetcher
from packconv._native.dispatch cimport Packer, Reals, Search


# What `explain` learns of a block.
ctypedef struct Entry:
    double stage, count, levels, kernel_levels
    double signal, result, bound  # 2-norms in the core's units: of samples, outputs and error
    double unpacking_error  # in the result's units
    double summed  # outputs that were too quiet for an FFT

# A block passes if its error bound is at most `ratio` times its 2-norm, and its values
# are well inside the result type's range.
ctypedef struct Floor:
    double ratio, smallest, largest

# One thread's state, at work on one row.
ctypedef struct Worker:
    Watch watch
    Reals signal
    Py_ssize_t length
    Reals out  # holds outputs start .. stop - 1
    Py_ssize_t start, stop
    Floor floor
    Entry *log  # one entry for every `log_block` outputs, or NULL
    Py_ssize_t log_block
    bint spoilt  # NaN or infinity was replaced by zero
    bint extreme  # the last block was too large or too small to convolve unscaled
    Search search
    PyObject *memory  # the array that holds the buffers
    PyObject *held  # keeps a Python core's result alive
    char *scratch
    char *window
    char *rows
    char *results

# A stage as one thread uses it.
ctypedef struct Rung:
    const Recipe *recipe
    const Prepared *kernel
    int index
    bint last  # nothing can take over, so it must not fail
    Py_ssize_t block, batch

# Where a block may have outputs no larger than `limit`: each bit stands for `stretch` outputs,
# from `origin` on.
ctypedef struct Quiet:
    double limit
    uint64_t bits
    Py_ssize_t origin, stretch

# Outputs lo .. lo + count - 1, during one attempt.
ctypedef struct Block:
    Py_ssize_t lo, count
    bint silent, failed
    double step  # the output is the core's, times step * 2 ** exponent
    int exponent
    # If it is staged: its samples, the reals in its row, and the real of the core's output
    # that holds its first.
    Packer packer
    Py_ssize_t length, first
    pc_fetcher surveying, unpacking
    Entry entry
    Quiet quiet


cdef inline Py_ssize_t blocks_in(const Rung *rung, Py_ssize_t outputs) noexcept nogil:
    return 1 if outputs <= rung.block else (outputs + rung.block - 1) // rung.block


cdef inline bint checked(const Worker *w, const Rung *rung) noexcept nogil:
    return w.floor.ratio > 0 and not rung.last


cdef inline bint measured(const Worker *w, const Rung *rung) noexcept nogil:
    return w.log != NULL or checked(w, rung)


cdef inline bint is_exact(const Rung *rung, const Block *block) noexcept nogil:
    """Whether unpacking is sure to give the convolution of the companded values."""
    return block.entry.levels <= rung.kernel.companded.exact_levels


cdef inline bint moderate(double energy, Py_ssize_t word) noexcept nogil:
    """Whether a block can meet a normalized kernel with no overflow or underflow."""
    return 1e-200 < energy < 1e200 if word == 8 else 1e-20 < energy < 1e30
