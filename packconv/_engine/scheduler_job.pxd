"""The structs that the parallel loop passes to the source, the driver and the sink."""

from cpython.object cimport PyObject

from packconv._backends.runtime.cancel cimport Poller
from packconv._backends.runtime.strided cimport Strided
from packconv._blocks.scheduler.grid cimport Grid, Offsets
from packconv._blocks.simd.table cimport Gathered


# One run, which all threads share. Lengths count samples.
ctypedef struct Job:
    PyObject *source
    PyObject *driver
    PyObject *sink
    const void *setting  # the driver's own state for this run
    # The target has the result's shape, and gives each output a place. A sink that needs fewer
    # places has strides of 0 there. Rows that share their places are all in one tile.
    PyObject *signal_array
    PyObject *target_array
    Strided signal, target  # their first rows
    Grid grid
    Py_ssize_t word, length, outputs  # bytes in a real; a row's samples, and its outputs
    int parts
    # Output i needs sample (start + i * down) // up, with `before` and `after` around it. If the
    # job `pads`, tiles have zeros beyond the signal's ends. Otherwise they stop there.
    Py_ssize_t start, up, down, before, after
    bint pads
    bint gathers, scatters  # whether samples, and outputs, may go through a thread's buffers
    bint needs_blocks  # whether the sink's results depend on where tiles begin
    bint shares  # whether the sink saves work on rows with one signal, if a tile has several
    Py_ssize_t task, tile  # outputs of one row in a task, and in a tile
    Py_ssize_t pitch  # bytes between the rows of a buffer
    Py_ssize_t tasks, tasks_in_row, taken, at_once

# Outputs lo .. hi - 1 of a few rows, and their samples first .. end - 1.
ctypedef struct Tile:
    Offsets first_row
    Py_ssize_t rows, lo, hi, first, end
    bint begins_task
    Gathered samples, outputs  # the pitch is 0 if all rows have the same samples
    # The source sets the rest. It leaves `data` NULL where no strides can describe them.
    Strided places  # of the outputs, in the target
    Strided following  # the next samples, if they must be gathered
    # Set if some outputs are discarded. Returns the 2-norm of those kept of `count` from `first`.
    double (*norm_of_kept)(const void *worker, Py_ssize_t first, Py_ssize_t count) noexcept nogil

# One thread. The source, the driver and the sink each keep their own state for it.
ctypedef struct Worker:
    Job *job
    Poller poller
    bint busy
    int outcome
    Tile tile
    char *samples
    char *outputs
    PyObject *memory  # owns all of its buffers
    void *source
    void *driver
    void *sink

# The bits of a run's outcome, which tell the filter what is left to do.
cdef enum:
    HAD_NONFINITE = 1  # NaN or infinity was taken as zero
    TOO_WIDE = 2  # integers may not be exact, so the run stopped
    OVERFLOWED = 4  # a value did not fit the target's type
    NOT_RUN = 8  # the signal or the target is of a type that the loops cannot convert
    DEFERRED = 16  # too many outputs were quiet, and some are NaN for now
