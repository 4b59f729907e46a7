"""Gives each thread of a run its buffers, and runs them."""

from cpython.object cimport PyObject
from cpython.ref cimport Py_XDECREF
from cython.parallel cimport prange

from packconv._backends._cancel cimport now, pause, should_stop
from packconv._backends._memory cimport Arena, borrow, carve, unfence
from packconv._blocks._cutting cimport shares_spectra
from packconv._blocks._flat cimport flat_scratch
from packconv._blocks._pearson cimport pearson_scratch
from packconv._blocks._prepare cimport kernel_scratch
from packconv._blocks._row cimport is_folded, row_reals
from packconv._blocks._tasks cimport choose_kernel, run_tasks
from packconv._blocks.atomic cimport is_set
from packconv._blocks.step cimport Step

cdef enum:
    STACK_BYTES = 12288


cdef void give_buffers(Worker *worker, const TaskQueue *tasks, Arena *arena) noexcept:
    cdef Py_ssize_t scratch = 0, window = 0, rows = 0, together = tasks.grid.together, count, index
    cdef Step *step
    for index in range(tasks.step_count):
        step = &worker.steps[index]
        count = min(step.block, tasks.stop - tasks.start)
        scratch = max(scratch, step.buffer)
        window = max(window, (step.overlap + count) * step.slots.parts * worker.signal.size)
        if not is_folded(step):  # packing goes on to a whole vector
            rows = max(rows, step.batch * row_reals(step, count) * step.word + 64)
        if step.resolution:
            worker.runs = carve(arena, flat_scratch(step + 1, step.taps + count))
        if not tasks.kept:
            window = max(window, kernel_scratch(step))
            worker.own_kernels[index].data = carve(arena, step.buffer)
    worker.scratch = carve(arena, scratch)
    worker.window = carve(arena, window)
    worker.rows = carve(arena, rows)
    worker.results = carve(arena, rows)
    step = &worker.steps[0]
    if tasks.gathers and tasks.scatters and tasks.signal.row_stride:
        # Each row's outputs take the place of the previous row's samples.
        worker.outputs = carve(arena, (together + 1) * tasks.pitch)
        worker.samples = worker.outputs + tasks.pitch if arena.start else NULL
    else:
        count = together if tasks.signal.row_stride else 1
        worker.samples = carve(arena, tasks.gathers * count * tasks.pitch)
        worker.outputs = carve(arena, tasks.scatters * together * tasks.pitch)
    if tasks.normalize:
        worker.statistics = carve(arena, pearson_scratch(step, tasks.lead, tasks.piece))
    if together > 1 and shares_spectra(tasks, step):
        worker.spectrum = carve(arena, step.buffer)


cdef void wait_for_others(Worker *team, int threads, double began) noexcept nogil:
    """Go on looking for Ctrl-C while other threads finish the tasks of a long call."""
    cdef int i
    if now() - began > 0.1:
        for i in range(1, threads):
            while is_set(&team[i].busy) and not should_stop(&team[0].poller):
                pause()


cdef void run_threads(Worker *team, int threads, TaskQueue *tasks) noexcept:
    cdef double began
    cdef int i
    if tasks.is_brief:
        run_tasks(team, tasks)
        return
    if threads == 1:  # never enters OpenMP, which is unusable after a fork
        with nogil:
            run_tasks(team, tasks)
        return
    began = now()
    for i in prange(threads, nogil=True, num_threads=threads, schedule="static", chunksize=1):
        run_tasks(team + i, tasks)
        if i == 0:
            wait_for_others(team, threads, began)


cdef int run_team(Worker *first, int threads, TaskQueue *tasks) except -1:
    """Run the tasks on `first` or on copies of it, and return the outcome."""
    cdef Arena arena = Arena(NULL, 0)  # a dry run, to learn the size
    cdef char[STACK_BYTES + 64] on_stack
    cdef Worker *team = first
    cdef int i, index, outcome = 0
    give_buffers(first, tasks, &arena)
    arena.used *= threads
    if threads > 1:
        carve(&arena, threads * sizeof(Worker))
    if tasks.is_brief and arena.used <= STACK_BYTES:
        arena.start = on_stack + -<size_t>on_stack % 64
    else:
        memory = borrow(arena.used, &arena.start)
        first.memory = <PyObject *>memory
    arena.used = 0
    if threads > 1:
        team = <Worker *>carve(&arena, threads * sizeof(Worker))
    for i in range(threads):
        if threads > 1:
            team[i] = first[0]
        team[i].poller.is_caller = i == 0
        give_buffers(team + i, tasks, &arena)
        choose_kernel(team + i, tasks, 0, 0)
    tasks.taken = 0
    tasks.at_once = tasks.count // (32 * threads) + 1 if threads > 1 else tasks.count

    run_threads(team, threads, tasks)

    for i in range(threads):
        outcome |= team[i].outcome
        Py_XDECREF(team[i].python_result)
        for index in range(tasks.step_count):
            Py_XDECREF(team[i].own_kernels[index].bound)
    unfence(arena.start, arena.used)
    return outcome
