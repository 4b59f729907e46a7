# The driver that runs the steps of a plan. _planner/drivers.py makes it.

cimport cython
cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.pyport cimport PY_SSIZE_T_MAX
from cpython.ref cimport Py_XDECREF
from libc.string cimport memcpy, memset

from packconv._backends.cores cimport pc_core, pc_kernel
from packconv._backends.runtime.arrays cimport strided
from packconv._backends.runtime.cancel cimport should_stop
from packconv._backends.runtime.memory cimport Arena, address, carve
from packconv._blocks._engine cimport Driver, Kernels, PreparedKernels, Sink, kernels_of
from packconv._blocks.block.buffer cimport buffer_reals, is_folded
from packconv._blocks.block.fallback cimport prepare_kept, run_span
from packconv._blocks.block.flat cimport flat_scratch
from packconv._blocks.block.prepare cimport kernel_scratch
from packconv._blocks.block.sharing cimport can_share
from packconv._blocks.block.sparse cimport sparse_scratch
from packconv._blocks.block.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._blocks.block.workspace cimport (
    MAX_BATCH, MOST_SPECTRA, Floor, LogEntry, RowState, Shared, Workspace,
)
from packconv._blocks.drivers.turns cimport Setting, choose_kernel, turn_to_row
from packconv._blocks.scheduler.job cimport NOT_RUN, Job, Worker
from packconv._blocks.scheduler.tasks cimport MOST_TOGETHER, count_tasks, rows_to_read_once
from packconv._packing.loops cimport Slots

cdef Py_ssize_t MOST_KERNELS_KEPT = 256, MOST_BYTES_KEPT = 1 << 24
cdef Py_ssize_t TILE_BYTES = 1 << 22  # that a tile's buffer may have,
cdef Py_ssize_t SHORT_TILE_BYTES = 1 << 15  # and should, if tiles can have any length
# Rows of up to so many samples share the cost of a task, so many at a time.
cdef Py_ssize_t SHORT_ROW = 256, SHORT_ROWS_TOGETHER = 16

MOST_BLOCKS_IN_BATCH = MAX_BATCH


cdef const pc_core *functions_of(core) except NULL:
    return <const pc_core *>PyCapsule_GetPointer(core.functions, "packconv.core")


@cython.final
cdef class Convolution(Driver):
    """Has each block try the steps of a plan in turn. It holds no array of the caller's.

    With a `floor`, the blocks of every step but the last are checked against it. `key` is equal for
    drivers that prepare a kernel alike. A run's `log` is None, or zeros with room for a `LogEntry`
    for each row and each block of the last step.
    """

    cdef Step[MAX_STEPS] steps
    cdef int step_count, parts
    cdef Py_ssize_t taps, task, word, overlap, log_block
    cdef double row_cost
    cdef Floor floor
    cdef cnp.dtype dtype
    cdef object plan, strips, workers, key, line_starts
    cdef list tables, binders

    def __init__(self, cnp.dtype dtype not None, taps, plan, workers, floor, key):
        self.dtype, self.taps, self.plan, self.key = dtype, taps, plan, key
        self.task, self.row_cost, self.strips = plan.task, plan.steps[0].cost, plan.strips
        self.workers = workers if plan.steps[0].backend.built_in else 1
        self.parts = 2 if dtype.kind == b"c" else 1
        self.word = dtype.itemsize // self.parts
        self.log_block = plan.steps[len(plan.steps) - 1].block
        self.tables, self.binders, self.source = [], [], ROWS
        if plan.strips is not None:
            self.source, self.line_starts = StripSource(plan.strips), plan.strips.line_starts()
        if floor is not None:
            self.floor = Floor(floor.ratio, floor.smallest, floor.largest)

    def add_step(
        self, planned, core, *, last, rescale, rounding, casting, resolution, compander, gain_core
    ):
        """Add the next step to try. block/step.pxd explains the keywords.

        `core` is a NativeCore, or a function that makes a Python core from one kernel's bytes.
        """
        if self.step_count == MAX_STEPS:
            raise ValueError(f"a driver has at most {MAX_STEPS} steps")
        cdef Step *step = &self.steps[self.step_count]
        scheme = planned.scheme
        step.index, step.last, step.taps, step.word = self.step_count, last, self.taps, scheme.word
        step.block, step.batch, step.overlap = planned.block, planned.batch, planned.overlap
        step.slots = Slots(scheme.slots, scheme.symmetric, self.parts, 1, 0)
        step.signal_word, self.overlap = self.word, max(self.overlap, step.overlap)
        step.direct, step.rescale = planned.backend.method == "direct", rescale
        step.rounding, step.casting, step.resolution = rounding, casting, resolution
        step.most_summed = self.plan.most_summed or PY_SSIZE_T_MAX
        step.defers, step.finds_flat = self.plan.defers, self.plan.finds_flat
        step.core_kernel = step.gain_kernel = pc_kernel(
            scheme.core_taps(self.taps), 0, self.parts, NULL, NULL, NULL, should_stop, NULL,
            0, 0, NULL,
        )
        if planned.in_lines:
            step.core_kernel.lines = len(self.line_starts)
            step.core_kernel.line_taps = self.strips.line_taps
            step.core_kernel.line_starts = <const ptrdiff_t *>address(self.line_starts)
        table = gain_table = None
        if planned.backend.native:
            step.core, step.core_kernel.points, table = functions_of(core), core.points, core.table
            step.buffer_size = step.core.buffer_size(&step.core_kernel) * step.word
        else:
            step.bind = <PyObject *>core
            self.binders.append(core)
        if compander is not None:
            step.companded, step.compander = True, compander
        if gain_core is not None:
            step.gain_core, step.gain_kernel.points = functions_of(gain_core), gain_core.points
            gain_table = gain_core.table
        self.tables += table, gain_table
        self.step_count += 1

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        cdef Setting setting
        cdef Job job
        job.word, job.parts, job.setting = self.word, self.parts, &setting
        job.start, job.up, job.down = start, 1, 1
        job.before, job.after, job.pads = self.overlap, 0, False
        if not begin_job(&job, self, signal, target, sink):
            return NOT_RUN
        if self.strips is not None:
            kernels = kernels_of(self.strips.flattened(kernels.array, self.dtype))
        cdef PreparedKernels prepared = kernels.prepared_for(self.key, self.dtype, self.tables)
        self.source.lay_out(&job, signal, prepared.array, target)
        setting = Setting(strided(prepared.array), <PyObject *>prepared, prepared.keep(0), NULL, 0)
        if not setting.kept and self.is_worth_keeping(&job, kernels):
            setting.kept = prepared.keep(kernels.count * self.step_count)
            kernels.remember(self.key, prepared)
        if log is not None:
            setting.log, setting.log_stride = <LogEntry *>address(log), log.shape[1]
        return run_job(&job, self.workers, self.row_cost, not self.binders)

    cdef bint is_worth_keeping(self, const Job *job, Kernels kernels) noexcept:
        """Return whether the kernels are needed more than once, and are few enough to keep."""
        cdef Py_ssize_t size = self.steps[0].buffer_size or 16 * (self.taps + self.steps[0].block)
        cdef bint again = kernels.reused or kernels.count < job.grid.rows or job.outputs > self.task
        if kernels.count == 1:
            return again
        again |= job.outputs > self.steps[0].block  # rows may take turns
        return again and kernels.count <= min(MOST_KERNELS_KEPT, MOST_BYTES_KEPT // size)

    cdef void cut(self, Job *job) noexcept:
        cdef const Setting *setting = <const Setting *>job.setting
        cdef const Step *step = &self.steps[0]
        cdef Py_ssize_t sample = job.word * job.parts, rows = rows_to_read_once(job)
        cdef Py_ssize_t tile = min(step.block * step.batch, job.outputs)
        cdef bint buffered = job.gathers or job.scatters
        if not job.signal.row_stride and (job.shares or can_share(step)):
            rows = MOST_TOGETHER
        if job.outputs + self.overlap <= SHORT_ROW:
            rows = max(rows, SHORT_ROWS_TOGETHER)
        rows = min(rows, job.grid.inner.length, <Py_ssize_t>MOST_TOGETHER)
        # A plain direct sum gives an output the same bits in any block.
        cdef bint plain = step.last and not (step.companded or setting.log or job.needs_blocks)
        if buffered and plain and step.core != NULL and step.direct:
            tile = min(tile, max(SHORT_TILE_BYTES // (rows * sample), 8 * self.overlap, 512))
        if job.scatters or (job.gathers and job.signal.row_stride):
            rows = max(min(rows, TILE_BYTES // ((tile + self.overlap) * sample)), 1)
        if job.grid.inner.strides.kernel and not setting.kept and tile < job.outputs:
            rows = 1  # or each kernel would be prepared again for each tile
        job.task, job.tile = self.task, tile
        count_tasks(job, rows)
        if not buffered and job.grid.together == 1:
            job.tile = self.task

    cdef void *reserve(self, Worker *worker, Arena *arena) noexcept:
        cdef const Job *job = worker.job
        cdef const Setting *setting = <const Setting *>job.setting
        cdef PreparedKernels prepared = <PreparedKernels>setting.prepared
        cdef Workspace dry
        cdef void *own = carve(arena, sizeof(Workspace))
        cdef Workspace *work = <Workspace *>own if own else &dry
        cdef Py_ssize_t scratch = 0, window = 0, buffers = 0, count, size, index
        cdef const Step *step
        for index in range(self.step_count):
            step = &self.steps[index]
            count = min(step.block, job.outputs)
            scratch = max(scratch, step.buffer_size)
            window = max(window, (step.overlap + count) * job.parts * job.word)
            if not is_folded(step):
                buffers = max(buffers, step.batch * buffer_reals(step, count) * step.word + 64)
            if step.resolution:
                work.runs = carve(arena, flat_scratch(step + 1, step.taps + count))
                size = sparse_scratch(step + 1, step.taps + count)
                work.nonzero = carve(arena, size) if size else NULL
            work.own_kernels[index].bound = NULL
            if not setting.kept:
                window = max(window, kernel_scratch(step))
                memset(&work.own_kernels[index], 0, sizeof(PreparedKernel))
                work.own_kernels[index].data = carve(arena, step.buffer_size)
        work.scratch, work.window = carve(arena, scratch), carve(arena, window)
        work.buffers, work.results = carve(arena, buffers), carve(arena, buffers)
        work.states = <RowState *>carve(arena, job.grid.together * sizeof(RowState))
        work.shared = self.reserve_shared(job, arena)
        if not arena.start:
            return NULL
        work.poller, work.outcome, work.memory = &worker.poller, &worker.outcome, worker.memory
        work.floor, work.log_block, work.step_count = self.floor, self.log_block, self.step_count
        work.taps, work.kept = setting.taps, setting.prepared if setting.kept else NULL
        work.row.signal.size = work.row.out.size = job.word
        work.python_result = NULL
        memcpy(work.steps, self.steps, self.step_count * sizeof(Step))
        for index in range(self.step_count):
            work.steps[index].core_kernel.table = prepared.tables[2 * index]
            work.steps[index].gain_kernel.table = prepared.tables[2 * index + 1]
        choose_kernel(work, setting, 0, 0)
        if setting.kept and worker.poller.is_caller:  # once, before the threads would race to
            prepare_kept(work, &work.steps[0])
        return own

    cdef Shared *reserve_shared(self, const Job *job, Arena *arena) noexcept:
        if job.grid.together == 1 or job.signal.row_stride or not can_share(&self.steps[0]):
            return NULL
        cdef Shared *shared = <Shared *>carve(arena, sizeof(Shared))
        cdef int index, room = 1
        cdef char *data
        if self.steps[0].companded:
            room = min(job.grid.together // 2, <Py_ssize_t>MOST_SPECTRA)
        for index in range(room):
            data = carve(arena, self.steps[0].buffer_size)
            if shared:
                shared.spectra[index].data, shared.room = data, room
        return shared

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef Workspace *work = turn_to_row(worker, row)
        run_span(work, 0, work.row.start, work.row.start + worker.tile.outputs.length)

    cdef void finish(self, Worker *worker) noexcept:
        cdef Workspace *work = <Workspace *>worker.driver
        cdef int index
        Py_XDECREF(work.python_result)
        for index in range(self.step_count):
            Py_XDECREF(work.own_kernels[index].bound)
