"""The structs that describe one run of the parallel loop, and how it is cut up.

A run is cut into tasks, which threads share out, and those into tiles, which fit the cache. Tasks
do not depend on the number of threads or on the layout, and state passes from block to block only
within one row of one task. So no choice here changes a bit of the result.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from libc.stdlib cimport llabs

from packconv._backends.threads cimport Poller
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous

cdef enum:
    MAX_AXES = 64  # as in NumPy

# The offset between two rows: in bytes for the three arrays, then as kernel and row indices.
ctypedef struct Offsets:
    Py_ssize_t signal, target, taps, kernel, row

ctypedef struct Axis:
    Py_ssize_t length
    Offsets strides

# The rows of a run. A tile has up to `together` neighbouring rows along the `inner` axis.
ctypedef struct Grid:
    Py_ssize_t rows
    Axis inner
    Py_ssize_t together, groups  # rows in a tile; tiles across the inner axis
    int outer_count
    Axis[MAX_AXES] outer


cdef inline void advance(Offsets *offsets, const Offsets *strides, Py_ssize_t n) noexcept nogil:
    offsets.signal += n * strides.signal
    offsets.target += n * strides.target
    offsets.taps += n * strides.taps
    offsets.kernel += n * strides.kernel
    offsets.row += n * strides.row


cdef inline bint varies(cnp.ndarray array, int back) noexcept:
    """Return whether the array's length exceeds 1 on the axis `back` places before its last."""
    return back < array.ndim and array.shape[array.ndim - 1 - back] > 1


cdef inline Py_ssize_t stride_of(cnp.ndarray array, int back) noexcept:
    return array.strides[array.ndim - 1 - back] if varies(array, back) else 0


cdef inline Py_ssize_t distance(const Axis *axis, bint scatters) noexcept:
    if not axis.strides.target:  # the sink combines these rows
        return -1
    return llabs(axis.strides.signal) + scatters * llabs(axis.strides.target)


cdef inline void describe_rows(
    Grid *grid, cnp.ndarray signal, cnp.ndarray kernels, cnp.ndarray target, bint scatters
) noexcept:
    """Fill `grid`, with the axis of the closest rows as `inner`. The caller sets `together`."""
    cdef Py_ssize_t kernel_count = 1
    cdef Axis axis
    cdef int back
    grid.rows, grid.outer_count, grid.inner = 1, 0, Axis(1, Offsets(0, 0, 0, 0, 0))
    for back in range(1, target.ndim):
        if not varies(target, back):
            continue
        axis.length = target.shape[target.ndim - 1 - back]
        axis.strides = Offsets(
            stride_of(signal, back), stride_of(target, back), stride_of(kernels, back),
            kernel_count * varies(kernels, back), grid.rows,
        )
        grid.rows *= axis.length
        if varies(kernels, back):
            kernel_count *= axis.length
        if grid.inner.length == 1 or distance(&axis, scatters) < distance(&grid.inner, scatters):
            axis, grid.inner = grid.inner, axis
        if axis.length > 1:
            grid.outer[grid.outer_count] = axis
            grid.outer_count += 1


cdef inline Py_ssize_t locate_group(
    const Grid *grid, Py_ssize_t group, Offsets *first
) noexcept nogil:
    """Set `first` to the first row of the tiles numbered `group`. Return their number of rows."""
    cdef Py_ssize_t along = group * grid.together
    cdef int i
    first[0] = Offsets(0, 0, 0, 0, 0)
    if grid.outer_count:
        along, group = group % grid.groups * grid.together, group // grid.groups
    advance(first, &grid.inner.strides, along)
    for i in range(grid.outer_count):
        advance(first, &grid.outer[i].strides, group % grid.outer[i].length)
        group //= grid.outer[i].length
    return min(grid.together, grid.inner.length - along)


# One run of the parallel loop, which all threads share. Lengths count samples.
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
    Py_ssize_t real_size, length, outputs  # bytes in a real; a row's samples, and its outputs
    int n_parts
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
    Contiguous samples, outputs  # the pitch is 0 if all rows have the same samples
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

# The bits of a run's outcome, which tell the solver what is left to do.
cdef enum:
    HAD_NONFINITE = 1  # NaN or infinity was taken as zero
    TOO_WIDE = 2  # integers may not be exact, so the run stopped
    OVERFLOWED = 4  # a value did not fit the target's type
    NOT_RUN = 8  # the signal or the target is of a type that the loops cannot convert
    DEFERRED = 16  # too many outputs were quiet, and some are NaN for now


cdef enum:
    MAX_TOGETHER = 64  # rows in a tile, unless the sink combines more
    # Interleaved rows are taken together up to this many bytes a sample. Narrower tiles would fit
    # the cache, but are up to 40% slower, because each reads only part of every frame.
    FRAME_BYTES = 512


cdef inline bint combines_rows(const Job *job) noexcept:
    return job.grid.inner.length > 1 and not job.grid.inner.strides.target


cdef inline Py_ssize_t interleaved_rows(const Strided *rows) noexcept:
    """Return how many rows to put in a tile because their samples are interleaved in memory."""
    cdef Py_ssize_t apart = llabs(rows.row_stride)
    return max(FRAME_BYTES // apart, 1) if 0 < apart < llabs(rows.stride) else 1


cdef inline Py_ssize_t rows_to_read_once(const Job *job) noexcept:
    """Return how many rows a tile should have, so that no memory is gathered or scattered twice."""
    if job.gathers and not job.signal.row_stride:
        return MAX_TOGETHER
    return max(
        interleaved_rows(&job.signal) if job.gathers else 1,
        interleaved_rows(&job.target) if job.scatters else 1,
    )


cdef inline void count_tasks(Job *job, Py_ssize_t together) noexcept:
    """Set the job's pitch and task counts. Avoid divisions, which would slow a small call."""
    cdef Py_ssize_t samples = job.tile + job.before + job.after
    if job.up > 1 or job.down > 1:
        samples += max(((job.tile - 1) * job.down + job.up - 1) // job.up + 1 - job.tile, 0)
    # An odd number of cache lines, so that a buffer's rows fall in different sets of the cache.
    job.pitch = ((samples * job.real_size * job.n_parts + 63) // 64 | 1) * 64
    job.grid.together = job.grid.inner.length if combines_rows(job) else together
    job.grid.groups = job.tasks = 1
    if job.grid.rows > 1:
        job.grid.groups = (job.grid.inner.length - 1) // job.grid.together + 1
        job.tasks = job.grid.rows // job.grid.inner.length * job.grid.groups
    job.tasks_in_row = (job.outputs - 1) // job.task + 1 if job.outputs > job.task else 1
    job.tasks *= job.tasks_in_row
