from cpython.object cimport PyObject
from libc.stdint cimport uint64_t

from packconv._native._stage cimport Prepared, Recipe
from packconv._native._watch cimport Watch
from packconv._native.dispatch cimport Reals

cdef enum:
    MAX_BATCH = 64

# What `explain` learns of a block.
ctypedef struct Entry:
    double stage, count, levels, kernel_levels
    # 2-norms in the core's units: of the samples, of the outputs, and of their error, as it
    # is bounded and, for a companded block, as it is expected.
    double signal, result, bound, noise
    double unpacking_error  # in the result's units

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

cdef Py_ssize_t row_reals(const Recipe *recipe, Py_ssize_t count) noexcept nogil
cdef uint64_t attempt(Worker *w, const Rung *rung, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil
