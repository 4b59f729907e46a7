"""The state that a thread keeps while it convolves blocks, and how it moves from row to row."""

from cpython.object cimport PyObject
from libc.stdint cimport uint64_t
from libc.string cimport memset

from packconv._backends.cores cimport pc_fetcher
from packconv._backends.threads cimport Poller
from packconv._engine.job cimport Offsets, Tile, Worker, advance
from packconv._engine.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport QuietSearch
from packconv._packing.loops cimport Packer, Reals, Survey

cdef enum:
    MAX_BATCH = 64  # blocks in one call of a Python core
    MAX_SPECTRA = 4  # of one block, for a bank

# Outputs lo .. hi - 1.
ctypedef struct Span:
    Py_ssize_t lo, hi

# The record of one block that `explain` reads.
ctypedef struct LogEntry:
    double step, count, levels, kernel_levels
    double signal, result, bound  # 2-norms in the core's units: of samples, outputs and error
    double unpacking_error  # in the result's units
    double summed  # outputs that were too quiet for an FFT

# See `Floor` in plan.py. Without a floor, the ratio is 0.
ctypedef struct Floor:
    double ratio, smallest, largest

# What a row carries from one block of a task to the next. It begins as zeros.
ctypedef struct RowState:
    bint needed_scaling  # the last block was too large or too small to convolve as it was
    unsigned char[MAX_STEPS] skips  # batches that each step has yet to skip after a failure
    unsigned char[MAX_STEPS] last_skips  # the length of its last skip, or 0 if it has passed since

# A block's spectrum. If it was packed, also the base, the levels and its Packer's two energies.
ctypedef struct Spectrum:
    char *data
    bint ready
    double src_energy, base, levels, residue, energy

# The work that a tile's rows share when they convolve one block of one signal with several kernels.
ctypedef struct Shared:
    Py_ssize_t window  # of the survey, or -1 until there is one
    Survey survey
    int count, room
    Spectrum[MAX_SPECTRA] spectra

# The part of a row that is being convolved.
ctypedef struct Row:
    Reals signal, out
    Py_ssize_t length, start  # of `signal`; the first output that `out` holds
    size_t next_samples, next_outputs  # to prefetch instead, if `signal` or `out` is a copy
    RowState *state
    Shared *shared  # or NULL
    LogEntry *log  # or NULL
    double (*norm_of_kept)(const void *, Py_ssize_t, Py_ssize_t) noexcept nogil  # as in a Tile
    const void *worker

ctypedef struct Workspace:
    Poller *poller
    int *outcome
    Row row
    RowState *states
    Shared *shared
    Floor floor
    Py_ssize_t log_block  # outputs for each entry of the log
    Strided taps  # the row's kernel,
    Py_ssize_t kernel_index  # and its place among the kernels
    PyObject *kept  # the PreparedKernels if they keep every kernel; else see `own_kernels`
    QuietSearch search
    PyObject *memory  # owns the buffers
    PyObject *python_result  # keeps a Python core's last result alive
    char *nonzero  # room to list the samples that are not zero, or NULL
    char *runs  # of equal samples
    char *scratch  # the core's
    char *window  # a copy of a block's samples, or of the kernel
    char *buffers  # the core's input and output, unless it works in place
    char *results
    int step_count
    PreparedKernel[MAX_STEPS] own_kernels
    Step[MAX_STEPS] steps

# Where a block may have outputs no larger than `limit`: each bit stands for `stretch` outputs,
# from `origin` on.
ctypedef struct QuietStretches:
    double limit
    uint64_t bits
    Py_ssize_t origin, stretch

# Outputs lo .. lo + count - 1, during one attempt.
ctypedef struct BlockState:
    Py_ssize_t lo, count
    bint silent, failed
    double gain  # the output is the core's, times gain * 2 ** exponent
    int exponent
    # If it goes through a buffer: its samples, the buffer's length in reals, and the index of its
    # first output among the reals that the core returns.
    Packer packer
    Py_ssize_t length, first
    pc_fetcher surveying, unpacking
    LogEntry entry
    QuietStretches quiet
    Spectrum *spectrum  # if it shares one


cdef inline Py_ssize_t blocks_in(const Step *step, Py_ssize_t outputs) noexcept nogil:
    return 1 if outputs <= step.block else (outputs + step.block - 1) // step.block


cdef inline char *output_at(const Workspace *work, const Step *step, Py_ssize_t at) noexcept nogil:
    return work.row.out.data + (at - work.row.start) * work.row.out.size * step.slots.n_parts


cdef inline bint is_checked(const Workspace *work, const Step *step) noexcept nogil:
    return work.floor.ratio > 0 and not step.last


cdef inline bint is_measured(const Workspace *work, const Step *step) noexcept nogil:
    return work.row.log != NULL or is_checked(work, step)


cdef inline bint is_exact(const Step *step, const BlockState *block) noexcept nogil:
    """Return whether unpacking is sure to give the exact convolution of the companded values."""
    return block.entry.levels <= step.kernel.companded.exact_levels


cdef inline bint is_moderate(double energy, Py_ssize_t real_size) noexcept nogil:
    """Return whether a block of this energy and a normalized kernel cannot over- or underflow."""
    return 1e-200 < energy < 1e200 if real_size == 8 else 1e-20 < energy < 1e30


cdef enum:
    MIN_PREFETCH = 256  # outputs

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
    if not rows.data or count < MIN_PREFETCH or not 0 < rows.stride <= 16 * tile.rows:
        return 0
    return <size_t>rows.data + count * rows.stride * row // tile.rows


cdef inline Workspace *select_row(Worker *worker, Py_ssize_t index) noexcept nogil:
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
