"""The driver of a convolution, which drivers.py makes from a plan.

`run_span` computes a range of outputs block by block. A block that fails its step falls back to the
next, and outputs that are too quiet for an FFT are summed directly.
"""

cimport cython
cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.pyport cimport PY_SSIZE_T_MAX
from cpython.ref cimport Py_XDECREF
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from packconv._backends.cores cimport functions_of, pc_kernel
from packconv._backends.threads cimport cancel, is_cancelled, is_set, should_stop
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._kernels cimport (
    Kernels, PreparedKernels, kernel_scratch, kernels_of, prepare_kernel,
)
from packconv._engine._loop cimport ROWS, Driver, Sink, begin_job, run_job
from packconv._engine.arrays cimport strided
from packconv._engine.block cimport attempt, buffer_reals, can_share, is_folded
from packconv._engine.flat cimport (
    FlatSearch, begin_flat_search, flat_scratch, next_flat, repeat_output,
)
from packconv._engine.job cimport (
    DEFERRED, MAX_TOGETHER, NOT_RUN, Job, Worker, count_tasks, rows_to_read_once,
)
from packconv._engine.memory cimport Arena, address, reserve_bytes
from packconv._engine.quiet cimport (
    begin_search, gather_nonzero, list_nonzero, next_unresolved, scatter_nonzero, sparse_scratch,
    take_stretches, trimmed,
)
from packconv._engine.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._engine.workspace cimport (
    MAX_BATCH, MAX_SPECTRA, Floor, LogEntry, QuietStretches, RowState, Setting, Shared, Span,
    Workspace, blocks_in, choose_kernel, output_at, select_row,
)
from packconv._packing.loops cimport Slots

from packconv._engine._strips import StripSource

cnp.import_array()

cdef enum:
    # A step that fails a whole batch skips this many batches, and four times as many after each
    # further failure.
    FIRST_SKIPS = 11
    MAX_SKIPS = 64
    # In a strip, so many outputs are gathered at a time, or summed plainly where that is too dense.
    GATHERED = 1024
    DENSE = 128

# The repair of one block's quiet outputs. Costs count outputs of plain sums.
ctypedef struct RepairBudget:
    Span rest  # from the first quiet output to the block's end
    double spent
    double scattering  # the cost of doing that to all of `rest`; negative until it is listed
    Py_ssize_t summed


cdef inline void prepare_kept(Workspace *work, const Step *step) noexcept with gil:
    try:
        (<PreparedKernels>work.kept).prepare(step, &work.taps, work.poller)
    except BaseException as error:
        cancel(work.poller, error)


cdef inline void defer(Workspace *work, const Step *step, Span span) noexcept nogil:
    """Fill outputs with NaN, which tells the solver to compute them."""
    cdef Py_ssize_t size = work.row.out.size * step.slots.n_parts
    memset(output_at(work, step, span.lo), 0xFF, (span.hi - span.lo) * size)
    work.outcome[0] |= DEFERRED


cdef inline void sum_or_defer(
    Workspace *work, const Step *step, RepairBudget *repair, Span span
) noexcept nogil:
    """Sum a span with the next step, unless the block cannot afford that."""
    if span.lo < span.hi and repair.spent + (span.hi - span.lo) > step.max_summed:
        if step.defers:
            defer(work, step, span)
        return
    repair.spent += span.hi - span.lo
    repair.summed += span.hi - span.lo
    run_span(work, step.index + 1, span.lo, span.hi)


cdef inline bint sum_in_strip(
    Workspace *work, const Step *step, RepairBudget *repair, Span span
) noexcept nogil:
    """Sum a span, skipping zeros. Return True if that has finished the whole block.

    Once the spans so far show that the rest would cost more, the block's samples are scattered.
    """
    cdef Py_ssize_t end, done
    if repair.scattering < 0:
        run_span(work, step.index + 1, 0, 0)  # which prepares its kernel
        repair.rest.lo = span.lo
        if not is_cancelled(work.poller):
            repair.scattering = list_nonzero(work, step + 1, repair.rest)
    while span.lo < span.hi and not should_stop(work.poller):
        done = max(span.lo - repair.rest.lo, (repair.rest.hi - repair.rest.lo) // 8)
        if repair.scattering < min(
            repair.spent * (repair.rest.hi - repair.rest.lo) / (done + 1), step.max_summed
        ):
            scatter_nonzero(work, step + 1, Span(span.lo, repair.rest.hi))
            repair.summed += repair.rest.hi - span.lo
            return True
        done, end = span.lo, span.hi
        if repair.spent < step.max_summed:
            end = min(span.lo + GATHERED, span.hi)
            done = gather_nonzero(work, step + 1, Span(span.lo, end), &repair.spent)
            end = min(done + DENSE, end)
        repair.summed += done - span.lo
        sum_or_defer(work, step, repair, Span(done, end))
        span.lo = end
    return False


cdef inline void sum_quiet_outputs(
    Workspace *work, const Step *step, Span block, QuietStretches quiet
) noexcept nogil:
    """Redo with the next step, a direct sum, the outputs that were too quiet for this one."""
    cdef LogEntry *log = work.row.log
    cdef Span marked, found
    cdef RepairBudget repair = RepairBudget(block, 0, -1, 0)
    work.row.log = NULL  # redone outputs are logged as part of their block
    while quiet.bits:
        marked = take_stretches(&quiet, block)
        begin_search(work, step, marked, quiet.limit)
        found = next_unresolved(work, marked, marked.lo) if marked.lo < marked.hi else marked
        while found.lo < found.hi:
            if not work.nonzero:
                sum_or_defer(work, step, &repair, found)
            elif sum_in_strip(work, step, &repair, trimmed(work, step, found)):
                quiet.bits = 0
                break
            found = next_unresolved(work, marked, found.hi)
    if log:
        log[(block.lo - work.row.start) // work.log_block].summed += repair.summed
    work.row.log = log


cdef inline void sum_flat_windows(Workspace *work, const Step *step, Span block) noexcept nogil:
    """Redo the outputs of the block's flat windows with the next step, a direct sum."""
    cdef LogEntry *log = work.row.log
    cdef FlatSearch search
    if not (step.finds_flat and begin_flat_search(&search, work, step + 1, block)):
        return
    work.row.log = NULL
    cdef Span flat = next_flat(&search)
    while flat.lo < flat.hi and not is_cancelled(work.poller):
        if search.first.known < 0:
            run_span(work, step.index + 1, flat.lo, flat.lo + 1)
            search.first.known = flat.lo
        search.second.known = search.first.known  # for the windows that begin a line further on
        repeat_output(work, search.samples.size, search.first.known, flat)
        flat = next_flat(&search)
    work.row.log = log


cdef void run_span(Workspace *work, int index, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Compute outputs lo .. hi - 1 with step `index` or, where that fails, later ones."""
    index %= MAX_STEPS  # changes nothing, but shows GCC that the recursion ends
    cdef const Step *step = &work.steps[index]
    cdef Py_ssize_t end, b, blocks, passed
    cdef RowState *state = work.row.state
    cdef int skips
    cdef uint64_t failed
    cdef QuietStretches[MAX_BATCH] quiet
    cdef Span block
    if not is_set(&step.kernel.ready):
        if work.kept:
            prepare_kept(work, step)
        else:
            prepare_kernel(step, &work.taps, step.kernel, work.window, work.poller)
    while lo < hi and not should_stop(work.poller):
        end = min(hi, lo + step.block * step.batch)
        if state.skips[index]:
            state.skips[index] -= 1
            run_span(work, index + 1, lo, end)
        else:
            failed = attempt(work, step, lo, end, quiet)
            passed = blocks = blocks_in(step, end - lo)
            for b in range(blocks):
                block = Span(lo + b * step.block, min(end, lo + (b + 1) * step.block))
                if failed >> b & 1 and not step.last:
                    passed -= 1
                    run_span(work, index + 1, block.lo, block.hi)
                elif step.resolution and quiet[b].limit > 0 and not is_cancelled(work.poller):
                    sum_quiet_outputs(work, step, block, quiet[b])
                    sum_flat_windows(work, step, block)
            if passed or work.floor.ratio == 0:
                state.last_skips[index] = 0
            else:
                skips = min(max(4 * state.last_skips[index], <int>FIRST_SKIPS), <int>MAX_SKIPS)
                state.skips[index] = state.last_skips[index] = skips
        lo = end


cdef Py_ssize_t MAX_KERNELS_KEPT = 256, MAX_BYTES_KEPT = 1 << 24
cdef Py_ssize_t TILE_BYTES = 1 << 22  # that a tile's buffer may have,
cdef Py_ssize_t SHORT_TILE_BYTES = 1 << 15  # and should, if tiles can have any length
# Rows of up to so many samples share the cost of a task, so many at a time.
cdef Py_ssize_t SHORT_ROW = 256, SHORT_ROWS_TOGETHER = 16

MAX_BLOCKS_IN_BATCH = MAX_BATCH


@cython.final
cdef class Convolution(Driver):
    """Has each block try the steps of a plan in turn. It holds no array of the caller's.

    With a `floor`, the blocks of every step but the last are checked against it. `key` is equal for
    drivers that prepare a kernel alike. A run's `log` is None, or zeros with room for a `LogEntry`
    for each row and each block of the last step.
    """

    cdef Step[MAX_STEPS] steps
    cdef int step_count, n_parts
    cdef Py_ssize_t taps, task, real_size, overlap, log_block
    cdef double row_cost
    cdef Floor floor
    cdef cnp.dtype dtype
    cdef object plan, strips, workers, key, line_starts
    cdef list tables, binders

    def __init__(self, cnp.dtype dtype not None, taps, plan, workers, floor, key):
        self.dtype, self.taps, self.plan, self.key = dtype, taps, plan, key
        self.task, self.row_cost, self.strips = plan.task, plan.steps[0].cost, plan.strips
        self.workers = workers if plan.steps[0].backend.built_in else 1
        self.n_parts = 2 if dtype.kind == b"c" else 1
        self.real_size = dtype.itemsize // self.n_parts
        self.log_block = plan.steps[len(plan.steps) - 1].block
        self.tables, self.binders, self.source = [], [], ROWS
        if plan.strips is not None:
            self.source, self.line_starts = StripSource(plan.strips), plan.strips.line_starts()
        if floor is not None:
            self.floor = Floor(floor.ratio, floor.smallest, floor.largest)

    def add_step(
        self, planned, core, *, last, rescale, rounding, casting, resolution, compander, gain_core
    ):
        """Add the next step to try. step.pxd explains the keywords.

        `core` is a NativeCore, or a function that makes a Python core from one kernel's bytes.
        """
        if self.step_count == MAX_STEPS:
            raise ValueError(f"a driver has at most {MAX_STEPS} steps")
        cdef Step *step = &self.steps[self.step_count]
        scheme = planned.scheme
        step.index, step.last, step.taps = self.step_count, last, self.taps
        step.real_size = scheme.real_size
        step.block, step.batch, step.overlap = planned.block, planned.batch, planned.overlap
        step.slots = Slots(scheme.slots, scheme.symmetric, self.n_parts, 1, 0)
        step.signal_real_size, self.overlap = self.real_size, max(self.overlap, step.overlap)
        step.direct, step.rescale = planned.backend.method == "direct", rescale
        step.rounding, step.casting, step.resolution = rounding, casting, resolution
        step.max_summed = self.plan.max_summed or PY_SSIZE_T_MAX
        step.defers, step.finds_flat = self.plan.defers, self.plan.finds_flat
        step.core_kernel = step.gain_kernel = pc_kernel(
            scheme.core_taps(self.taps), 0, self.n_parts, NULL, NULL, NULL, should_stop, NULL,
            0, 0, NULL,
        )
        if planned.in_lines:
            step.core_kernel.lines = len(self.line_starts)
            step.core_kernel.line_taps = self.strips.line_taps
            step.core_kernel.line_starts = <const ptrdiff_t *>address(self.line_starts)
        table = gain_table = None
        if planned.backend.native:
            step.core, step.core_kernel.points, table = functions_of(core), core.points, core.table
            step.buffer_size = step.core.buffer_size(&step.core_kernel) * step.real_size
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
        job.real_size, job.n_parts, job.setting = self.real_size, self.n_parts, &setting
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
        return again and kernels.count <= min(MAX_KERNELS_KEPT, MAX_BYTES_KEPT // size)

    cdef void cut(self, Job *job) noexcept:
        cdef const Setting *setting = <const Setting *>job.setting
        cdef const Step *step = &self.steps[0]
        cdef Py_ssize_t sample = job.real_size * job.n_parts, rows = rows_to_read_once(job)
        cdef Py_ssize_t tile = min(step.block * step.batch, job.outputs)
        cdef bint buffered = job.gathers or job.scatters
        if not job.signal.row_stride and (job.shares or can_share(step)):
            rows = MAX_TOGETHER
        if job.outputs + self.overlap <= SHORT_ROW:
            rows = max(rows, SHORT_ROWS_TOGETHER)
        rows = min(rows, job.grid.inner.length, <Py_ssize_t>MAX_TOGETHER)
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
        cdef void *own = reserve_bytes(arena, sizeof(Workspace))
        cdef Workspace *work = <Workspace *>own if own else &dry
        cdef Py_ssize_t scratch = 0, window = 0, buffers = 0, count, size, index
        cdef const Step *step
        for index in range(self.step_count):
            step = &self.steps[index]
            count = min(step.block, job.outputs)
            scratch = max(scratch, step.buffer_size)
            window = max(window, (step.overlap + count) * job.n_parts * job.real_size)
            if not is_folded(step):
                buffers = max(buffers, step.batch * buffer_reals(step, count) * step.real_size + 64)
            if step.resolution:
                work.runs = reserve_bytes(arena, flat_scratch(step + 1, step.taps + count))
                size = sparse_scratch(step + 1, step.taps + count)
                work.nonzero = reserve_bytes(arena, size) if size else NULL
            work.own_kernels[index].bound = NULL
            if not setting.kept:
                window = max(window, kernel_scratch(step))
                memset(&work.own_kernels[index], 0, sizeof(PreparedKernel))
                work.own_kernels[index].data = reserve_bytes(arena, step.buffer_size)
        work.scratch, work.window = reserve_bytes(arena, scratch), reserve_bytes(arena, window)
        work.buffers, work.results = reserve_bytes(arena, buffers), reserve_bytes(arena, buffers)
        work.states = <RowState *>reserve_bytes(arena, job.grid.together * sizeof(RowState))
        work.shared = self.reserve_shared(job, arena)
        if not arena.start:
            return NULL
        work.poller, work.outcome, work.memory = &worker.poller, &worker.outcome, worker.memory
        work.floor, work.log_block, work.step_count = self.floor, self.log_block, self.step_count
        work.taps, work.kept = setting.taps, setting.prepared if setting.kept else NULL
        work.row.signal.size = work.row.out.size = job.real_size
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
        cdef Shared *shared = <Shared *>reserve_bytes(arena, sizeof(Shared))
        cdef int index, room = 1
        cdef char *data
        if self.steps[0].companded:
            room = min(job.grid.together // 2, <Py_ssize_t>MAX_SPECTRA)
        for index in range(room):
            data = reserve_bytes(arena, self.steps[0].buffer_size)
            if shared:
                shared.spectra[index].data, shared.room = data, room
        return shared

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef Workspace *work = select_row(worker, row)
        run_span(work, 0, work.row.start, work.row.start + worker.tile.outputs.length)

    cdef void finish(self, Worker *worker) noexcept:
        cdef Workspace *work = <Workspace *>worker.driver
        cdef int index
        Py_XDECREF(work.python_result)
        for index in range(self.step_count):
            Py_XDECREF(work.own_kernels[index].bound)


cdef inline bint is_plain_row(cnp.ndarray row, int type_num, int step) noexcept:
    return (
        row.ndim == 1 and row.descr.type_num == type_num and cnp.PyArray_ISBEHAVED_RO(row)
        and row.strides[0] == step * cnp.PyArray_ITEMSIZE(row)
    )


cdef class DotProducts(Driver):
    """Computes each output in place, if the arrays are contiguous rows of one real type.

    The kernel must lie backwards in memory, as that of a correlation does.
    """

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        cdef cnp.ndarray kernel = kernels.array
        cdef int type_num = target.descr.type_num
        if not (
            type_num in (cnp.NPY_FLOAT32, cnp.NPY_FLOAT64) and is_plain_row(target, type_num, 1)
            and is_plain_row(signal, type_num, 1) and is_plain_row(kernel, type_num, -1)
        ):
            return NOT_RUN
        cdef Py_ssize_t real_size = signal.strides[0], last, first, end
        cdef double total
        with nogil:
            for last in range(start, start + target.shape[0]):  # the sample under the first tap
                first, end = max(last - kernel.shape[0] + 1, 0), min(last + 1, signal.shape[0])
                total = vectors_for(real_size).dot(
                    signal.data + first * real_size, kernel.data - (last - first) * real_size,
                    end - first
                )
                if real_size == 8:
                    (<double *>target.data)[last - start] = total
                else:
                    (<float *>target.data)[last - start] = <float>total
        return 0
