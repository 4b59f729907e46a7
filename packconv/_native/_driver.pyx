"""Tier 1: overlap-save over rows and blocks, for every scheme and backend.

A call is cut into tasks, stretches of one row that a thread computes from left to right.
Each block tries the stages in turn. All that one block passes to the next stays inside
its task, and tasks do not depend on the thread count, so neither does the result.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.ref cimport Py_XDECREF
from cython.parallel cimport prange
from libc.stdint cimport uint64_t
from libc.string cimport memset
from posix.time cimport nanosleep, timespec

from packconv._native._block cimport MAX_BATCH, attempt
from packconv._native._memory cimport Arena, address, aligned_bytes, carve, unfence
from packconv._native._quiet cimport Span, begin_search, next_unresolved, take_stretches
from packconv._native._row cimport is_folded, row_reals
from packconv._native._stage cimport Prepared, Recipe, Stage, kernel_scratch, prepare_kernel
from packconv._native._watch cimport Alarm, Watch, now, ring, should_stop, watching
from packconv._native.atomic cimport fetch_add, is_set
from packconv._native.dispatch cimport Reals
from packconv._native.worker cimport Entry, Floor, Quiet, Rung, Worker, blocks_in

cnp.import_array()

cdef enum:
    MAX_STAGES = 4
    # A stage that fails a whole batch rests for this many batches, and four times as long
    # after each further failure.
    FIRST_REST = 11
    LONGEST_REST = 64

MOST_BLOCKS_IN_BATCH = MAX_BATCH
LOG_FIELDS = (
    "stage", "count", "levels", "kernel_levels", "signal", "result", "bound", "unpacking_error",
    "summed",
)

ctypedef struct Thread:
    Worker worker
    bint busy
    Py_ssize_t row
    Rung[MAX_STAGES] rungs
    Prepared[MAX_STAGES] kernels  # this row's, where each row has its own
    Py_ssize_t[MAX_STAGES] rest, next_rest

ctypedef struct Job:
    char *signal
    char *out
    Entry *log
    Py_ssize_t signal_stride, out_stride, log_stride, task, tasks_in_row, tasks
    Py_ssize_t taken, helping  # tasks given out so far, and how many a thread takes at once


cdef void ready_shared(const Recipe *recipe, Watch *watch) noexcept with gil:
    try:
        (<Stage>recipe.owner).make_ready(watch)
    except BaseException as error:
        ring(watch.alarm, error)


cdef void sum_quiet_outputs(Thread *t, int index, Span block, Quiet quiet) noexcept nogil:
    """Have the next stage redo the outputs of a block that stage `index` has not resolved."""
    cdef Worker *w = &t.worker
    cdef const Recipe *recipe = t.rungs[index].recipe
    cdef Entry *log = w.log
    cdef Span marked, found
    w.log = NULL  # they remain a part of their block
    while quiet.bits:
        marked = take_stretches(&quiet, block)
        begin_search(w, recipe, t.row, marked, quiet.limit)
        found.hi = marked.lo
        while found.hi < marked.hi:
            found = next_unresolved(w, recipe.loops, marked, found.hi)
            if found.lo < found.hi:
                run_span(t, index + 1, found.lo, found.hi)
                if log:
                    log[(block.lo - w.start) // w.log_block].summed += found.hi - found.lo
    w.log = log


cdef void run_span(Thread *t, int index, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Compute outputs lo .. hi - 1 with stage `index` or, where that fails, later ones."""
    cdef Worker *w = &t.worker
    index %= MAX_STAGES  # it is less, but GCC cannot tell where the recursion ends
    cdef const Rung *rung = &t.rungs[index]
    cdef Py_ssize_t end, b, blocks, passed
    cdef uint64_t failed
    cdef Quiet[MAX_BATCH] quiet
    cdef Span block
    if not is_set(&rung.kernel.ready):
        if rung.recipe.kernel_stride:
            prepare_kernel(rung.recipe, t.row, &t.kernels[index], w.window, &w.watch)
        else:
            ready_shared(rung.recipe, &w.watch)
    while lo < hi and not should_stop(&w.watch):
        end = min(hi, lo + rung.block * rung.batch)
        if t.rest[index]:
            t.rest[index] -= 1
            run_span(t, index + 1, lo, end)
        else:
            failed = attempt(w, rung, lo, end, quiet)
            passed = blocks = blocks_in(rung, end - lo)
            for b in range(blocks):
                block = Span(lo + b * rung.block, min(end, lo + (b + 1) * rung.block))
                if failed >> b & 1 and not rung.last:
                    passed -= 1
                    run_span(t, index + 1, block.lo, block.hi)
                elif rung.recipe.resolution and quiet[b].limit > 0 and not w.watch.alarm.rung:
                    sum_quiet_outputs(t, index, block, quiet[b])
            if passed or w.floor.ratio == 0:
                t.next_rest[index] = FIRST_REST
            else:
                t.rest[index] = t.next_rest[index]
                t.next_rest[index] = min(4 * t.rest[index], <Py_ssize_t>LONGEST_REST)
        lo = end


cdef void run_task(Thread *t, const Job *job, Py_ssize_t task) noexcept nogil:
    cdef Worker *w = &t.worker
    cdef Py_ssize_t row = task // job.tasks_in_row
    cdef Py_ssize_t lo = w.start + task % job.tasks_in_row * job.task
    cdef int index
    for index in range(MAX_STAGES):
        t.rest[index] = 0
        t.next_rest[index] = FIRST_REST
        t.kernels[index].ready &= row == t.row
    if row != t.row and t.rungs[0].recipe.kernel_stride:
        w.search.witnesses = 0
    t.row = row
    w.extreme = False
    w.signal.data = job.signal + row * job.signal_stride
    w.out.data = job.out + row * job.out_stride
    if job.log:
        w.log = job.log + row * job.log_stride
    run_span(t, 0, lo, min(lo + job.task, w.stop))


cdef void run_tasks(Thread *t, Job *job) noexcept nogil:
    cdef Py_ssize_t task = 0, end = 0
    t.busy = True
    while not t.worker.watch.alarm.rung:
        if task == end:
            task = fetch_add(&job.taken, job.helping)
            end = task + job.helping
        if task >= job.tasks:
            break
        run_task(t, job, task)
        task += 1
    t.busy = False


cdef void keep_watch(Thread *threads, int count, double began) noexcept nogil:
    """Go on looking for Ctrl-C while other threads finish the tasks of a long call."""
    cdef timespec pause = timespec(0, 500_000)
    cdef int i
    if now() - began > 0.1:
        for i in range(1, count):
            while is_set(&threads[i].busy) and not should_stop(&threads[0].worker.watch):
                nanosleep(&pause, NULL)


cdef void lay_out(Thread *t, int stages, Arena *arena) noexcept:
    """Give a thread its buffers."""
    cdef Py_ssize_t scratch = 0, window = 0, rows = 0, count, index
    cdef const Recipe *r
    cdef Worker *w = &t.worker
    for index in range(stages):
        r = t.rungs[index].recipe
        count = min(t.rungs[index].block, w.stop - w.start)
        scratch = max(scratch, r.buffer)
        window = max(window, (r.lead + count) * r.slots.parts * w.signal.size)
        if not is_folded(r):  # packing goes on to a whole vector
            rows = max(rows, t.rungs[index].batch * row_reals(r, count) * r.word + 64)
        if r.kernel_stride:
            window = max(window, kernel_scratch(r))
            t.kernels[index].data = carve(arena, r.buffer)
            t.rungs[index].kernel = &t.kernels[index]
    w.scratch = carve(arena, scratch)
    w.window = carve(arena, window)
    w.rows = carve(arena, rows)
    w.results = carve(arena, rows)


def are_plain_rows(signal, kernel):
    """Whether both are 1-D arrays of one type, laid out as `run` needs."""
    return (
        cnp.PyArray_CheckExact(signal) and cnp.PyArray_CheckExact(kernel)
        and cnp.PyArray_NDIM(signal) == cnp.PyArray_NDIM(kernel) == 1
        and cnp.PyArray_TYPE(signal) == cnp.PyArray_TYPE(kernel)
        and cnp.PyArray_ISCARRAY_RO(signal) and cnp.PyArray_ISCARRAY_RO(kernel)
    )


def run(
    list stages, cnp.ndarray signal, cnp.ndarray out, Py_ssize_t start, Py_ssize_t task,
    int workers, floor=None, cnp.ndarray log=None, kernel=None,
):
    """Fill each row of `out` with the full convolution's outputs from `start` on.

    Parameters
    ----------
    stages : list of (Stage, int, int)
        In the order to try them, each with its outputs per block and blocks per batch.
        Every block size is a multiple of the last stage's. A stage with a resolution counts
        as the last, and one more follows it with the same block size, to sum directly.
    signal, out : ndarray
        One row or several, of one floating type, aligned, each row contiguous.
    task : int
        Outputs in a task, a multiple of the last stage's block size.
    floor : (float, float, float), optional
        Blocks of every stage but the last are checked against it; see ``Floor``.
    log : ndarray, optional
        Zeros, with ``LOG_FIELDS`` for each row and each block of the last stage.
    kernel : ndarray, optional
        For stages that hold none yet.

    Returns
    -------
    bool
        Whether NaN or infinity was taken as zero, so that the result needs repair.
    """
    cdef list errors = [], kept = []
    cdef int axis = out.ndim - 1
    cdef Alarm alarm = Alarm(False, <PyObject *>errors)
    cdef Thread first
    cdef Worker *w = &first.worker
    cdef Stage stage
    cdef int i, index, count = len(stages)
    cdef Py_ssize_t block = 1, batch
    cdef bint last
    if not 0 < count <= MAX_STAGES:
        raise ValueError(f"stages must hold 1 to {MAX_STAGES} stages")
    memset(&first, 0, sizeof(Thread))
    for i in range(count):
        stage, block, batch = stages[i]
        if kernel is not None:
            stage = stage.holding(kernel)
            kept.append(stage)
        last = i == count - 1 or stage.recipe.resolution != 0
        first.rungs[i] = Rung(&stage.recipe, &stage.recipe.shared, i, last, block, batch)
    w.watch = watching(&alarm, True)
    w.signal = w.out = Reals(NULL, cnp.PyArray_ITEMSIZE(out) // stage.recipe.slots.parts)
    w.length, w.start, w.stop = signal.shape[axis], start, start + out.shape[axis]
    w.log_block = block
    if floor is not None:
        w.floor = Floor(floor[0], floor[1], floor[2])

    cdef Job job = Job(
        address(signal), address(out), NULL, signal.strides[0], out.strides[0], 0, task,
        (out.shape[axis] + task - 1) // task, 0, 0, 0,
    )
    if log is not None:
        job.log, job.log_stride = <Entry *>address(log), log.shape[1]
    job.tasks = (out.shape[0] if axis else 1) * job.tasks_in_row
    workers = <int>max(1, min(workers, job.tasks))
    job.helping = job.tasks // (32 * workers) + 1

    if not first.rungs[0].recipe.kernel_stride:
        (<Stage>first.rungs[0].recipe.owner).make_ready(&w.watch)
    cdef Arena arena = Arena(NULL, 0)  # a dry run, to learn the size
    carve(&arena, workers * sizeof(Thread))
    for _ in range(workers):
        lay_out(&first, count, &arena)
    memory = aligned_bytes(arena.used)
    w.memory = <PyObject *>memory
    arena = Arena(address(memory), 0)
    cdef Thread *threads = <Thread *>carve(&arena, workers * sizeof(Thread))
    for i in range(workers):
        threads[i] = first
        threads[i].worker.watch.caller = i == 0
        lay_out(threads + i, count, &arena)

    cdef double began
    if workers == 1:  # never enters OpenMP, which is unusable after a fork
        with nogil:
            run_tasks(threads, &job)
    else:
        began = now()
        for i in prange(workers, nogil=True, num_threads=workers, schedule="static", chunksize=1):
            run_tasks(threads + i, &job)
            if i == 0:
                keep_watch(threads, workers, began)

    cdef bint spoilt = False
    for i in range(workers):
        spoilt |= threads[i].worker.spoilt
        Py_XDECREF(threads[i].worker.held)
        for index in range(count):
            Py_XDECREF(threads[i].kernels[index].bound)
    unfence(arena.start, arena.used)
    if errors:
        raise errors[0]
    return spoilt
