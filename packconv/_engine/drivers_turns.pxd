"""Points a thread's workspace at each row of a tile in turn, and at that row's kernel."""

from cpython.object cimport PyObject
from libc.string cimport memset

from packconv._backends.runtime.strided cimport Strided
from packconv._blocks.block.step cimport PreparedKernel
from packconv._blocks.block.workspace cimport LogEntry, Row, RowState, Workspace
from packconv._blocks.scheduler.grid cimport Offsets, advance
from packconv._blocks.scheduler.job cimport Tile, Worker

cdef enum:
    LEAST_PREFETCH = 256  # outputs

# The convolution driver's state for one run, beyond what the Job holds.
ctypedef struct Setting:
    Strided taps
    PyObject *prepared  # the PreparedKernels,
    PreparedKernel *kept  # and their field of this name
    LogEntry *log  # for each row, an entry for each block of the last step; or NULL
    Py_ssize_t log_stride


cdef inline void choose_kernel(
    Workspace *work, const Setting *setting, Py_ssize_t index, Py_ssize_t offset
) noexcept nogil:
    """Switch the workspace to kernel `index`, whose taps are `offset` bytes into their array."""
    cdef int step
    work.kernel_index, work.taps.data = index, setting.taps.data + offset
    work.search.strong_taps = 0
    for step in range(work.step_count):
        if setting.kept:
            work.steps[step].kernel = setting.kept + index * work.step_count + step
        else:
            work.steps[step].kernel = &work.own_kernels[step]
            work.own_kernels[step].ready = False


cdef inline size_t share_of(const Strided *rows, const Tile *tile, Py_ssize_t row) noexcept nogil:
    """Return the address where `row` starts its share of prefetching `rows`, or 0 for none."""
    cdef Py_ssize_t count = tile.hi - tile.lo
    if not rows.data or count < LEAST_PREFETCH or not 0 < rows.stride <= 16 * tile.rows:
        return 0
    return <size_t>rows.data + count * rows.stride * row // tile.rows


cdef inline Workspace *turn_to_row(Worker *worker, Py_ssize_t index) noexcept nogil:
    cdef Workspace *work = <Workspace *>worker.driver
    cdef const Setting *setting = <const Setting *>worker.job.setting
    cdef const Tile *tile = &worker.tile
    cdef Offsets at = tile.first_row
    cdef Row *row = &work.row
    advance(&at, &worker.job.grid.inner.strides, index)
    if at.kernel != work.kernel_index:
        choose_kernel(work, setting, at.kernel, at.taps)
    row.signal.data = tile.samples.data + index * tile.samples.pitch
    row.out.data = tile.outputs.data + index * tile.outputs.pitch
    row.length, row.start = tile.samples.length, worker.job.start + tile.lo - tile.first
    row.next_samples = share_of(&tile.following, tile, index)
    row.next_outputs = share_of(&tile.places, tile, index) if worker.job.scatters else 0
    row.state, row.norm_of_kept, row.worker = work.states + index, tile.norm_of_kept, worker
    if tile.begins_task:
        memset(row.state, 0, sizeof(RowState))
    row.log, row.shared = setting.log, work.shared
    if row.log:
        row.log += at.row * setting.log_stride + tile.lo // work.log_block
    if row.shared and not index:
        row.shared.count, row.shared.window = 0, -1
    return work
