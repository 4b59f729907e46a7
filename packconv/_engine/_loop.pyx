"""The one parallel loop. For each tile, a source reads its samples and a sink has them computed.

The rest of this binary is included at the end. That is also where a new part is registered.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from cython.parallel cimport prange

from packconv._backends.runtime.arrays cimport strided
from packconv._backends.runtime.atomic cimport fetch_add, is_set
from packconv._backends.runtime.cancel cimport (
    Cancellation, is_cancelled, now, pause, poller_for, raise_any_error, should_stop,
)
from packconv._backends.runtime.memory cimport Arena, aligned, carve, unfence
from packconv._blocks.scheduler.grid cimport locate_group
from packconv._blocks.scheduler.job cimport (
    DEFERRED, HAD_NONFINITE, NOT_RUN, OVERFLOWED, TOO_WIDE, Job, Tile, Worker,
)
from packconv._blocks.simd.table cimport vectors_in_use
from packconv._packing.dispatch cimport loops_in_use

from packconv._backends.isa import BUILDS

cnp.import_array()

cdef enum:
    STACK_BYTES = 24576  # which holds the buffers of a short call on the direct core
    BRIEF_NANOSECONDS = 3000  # less work does not repay releasing the GIL

for _word, _build in BUILDS.items():
    loops_in_use[_word == 8] = PyCapsule_GetPointer(_build.LOOPS, "packconv.loops")
    vectors_in_use[_word == 8] = PyCapsule_GetPointer(_build.VECTORS, "packconv.vectors")


class Outcome:
    """The bits of what `Driver.run` returns; see scheduler/job.pxd."""

    had_nonfinite, too_wide, overflowed = HAD_NONFINITE, TOO_WIDE, OVERFLOWED
    not_run, deferred = NOT_RUN, DEFERRED


cdef void run_task(Worker *worker, Py_ssize_t task) noexcept nogil:
    cdef const Job *job = worker.job
    cdef Tile *tile = &worker.tile
    tile.lo, tile.begins_task = 0, True
    if job.tasks_in_row > 1:
        task, tile.lo = task // job.tasks_in_row, task % job.tasks_in_row * job.task
    cdef Py_ssize_t end = min(tile.lo + job.task, job.outputs)
    tile.rows = locate_group(&job.grid, task, &tile.first_row)
    while tile.lo < end and not is_cancelled(&worker.poller):
        tile.hi = min(tile.lo + job.tile, end)
        tile.first, tile.end = job.start + tile.lo * job.down, job.start + (tile.hi - 1) * job.down
        if job.up > 1:
            tile.first, tile.end = tile.first // job.up, tile.end // job.up
        tile.first, tile.end = tile.first - job.before, tile.end + 1 + job.after
        if not job.pads:
            tile.first, tile.end = max(tile.first, 0), min(tile.end, job.length)
        (<Source>job.source).read(worker)
        (<Sink>job.sink).fill(worker)
        tile.lo, tile.begins_task = tile.hi, False


cdef void run_tasks(Worker *worker) noexcept nogil:
    cdef Job *job = worker.job
    cdef Py_ssize_t task = 0, end = 0
    worker.busy = True
    while not is_cancelled(&worker.poller):
        if task == end:
            task = fetch_add(&job.taken, job.at_once)
            end = task + job.at_once
        if task >= job.tasks:
            break
        run_task(worker, task)
        task += 1
    worker.busy = False


cdef void run_threads(Worker **team, int threads) noexcept nogil:
    """Run the tasks. In a long run, the caller looks for Ctrl-C until the others are done."""
    cdef double began = now()
    cdef int i, other
    for i in prange(threads, num_threads=threads, schedule="static", chunksize=1):
        run_tasks(team[i])
        for other in range(1, threads if i == 0 and now() - began > 0.1 else 1):
            while is_set(&team[other].busy) and not should_stop(&team[0].poller):
                pause()


cdef void reserve(Worker *worker, Arena *arena) noexcept:
    cdef const Job *job = worker.job
    cdef Py_ssize_t rows = job.grid.together, signals = rows if job.signal.row_stride else 1
    if job.gathers and job.scatters and job.signal.row_stride:
        # Each row's outputs take the place of the previous row's samples.
        worker.outputs = carve(arena, (rows + 1) * job.pitch)
        worker.samples = worker.outputs + job.pitch if arena.start else NULL
    else:
        worker.samples = carve(arena, job.gathers * signals * job.pitch)
        worker.outputs = carve(arena, job.scatters * rows * job.pitch)
    worker.source = (<Source>job.source).reserve(worker, arena)
    worker.driver = (<Driver>job.driver).reserve(worker, arena)
    worker.sink = (<Sink>job.sink).reserve(worker, arena)


cdef bint begin_job(
    Job *job, Driver driver, cnp.ndarray signal, cnp.ndarray target, Sink sink
) noexcept:
    """Lay out the rest of a job whose driver has said which samples an output needs.

    Returns False if an array is of a type that cannot be converted.
    """
    job.source, job.driver = <PyObject *>driver.source, <PyObject *>driver
    job.sink = <PyObject *>sink
    job.signal_array, job.target_array = <PyObject *>signal, <PyObject *>target
    job.signal, job.target = strided(signal), strided(target)
    job.length, job.outputs = signal.shape[signal.ndim - 1], target.shape[target.ndim - 1]
    job.scatters, job.needs_blocks, job.shares, job.taken = True, False, False, 0
    return job.signal.element and sink.lay_out(job)


cdef int run_job(Job *job, workers, double row_nanoseconds, bint is_native) except -1:
    """Run a job whose source has laid it out, and return the outcome."""
    cdef char[STACK_BYTES + 64] on_stack
    cdef Cancellation cancellation = Cancellation(False, False, NULL)
    cdef double nanoseconds = row_nanoseconds * job.grid.rows
    (<Driver>job.driver).cut(job)
    cdef bint is_brief = job.tasks == 1 and is_native and nanoseconds < BRIEF_NANOSECONDS
    cdef int i, threads = 1
    if job.tasks > 1:
        threads = min(thread_count(workers, nanoseconds), job.tasks)
        threads = start_team(threads) if threads > 1 else 1
    job.at_once = job.tasks // (32 * threads) + 1 if threads > 1 else job.tasks

    cdef Worker first
    first.job, first.poller, first.busy, first.outcome = job, poller_for(&cancellation), False, 0
    cdef Arena arena = Arena(NULL, 0)  # a dry run, to learn the size
    carve(&arena, sizeof(Worker))
    reserve(&first, &arena)
    arena.used *= threads
    carve(&arena, threads * sizeof(Worker *))
    memory = None
    if is_brief and arena.used <= STACK_BYTES:
        arena.start = aligned(on_stack)
    else:
        memory = borrow(arena.used, &arena.start)
    arena.used, first.memory = 0, <PyObject *>memory
    cdef Worker **team = <Worker **>carve(&arena, threads * sizeof(Worker *))
    for i in range(threads):
        team[i] = <Worker *>carve(&arena, sizeof(Worker))
        team[i][0] = first
        team[i].poller.is_caller = i == 0
        reserve(team[i], &arena)

    if is_brief:
        run_tasks(team[0])
    else:
        with nogil:
            if threads == 1:  # never enters OpenMP, which is unusable after a fork
                run_tasks(team[0])
            else:
                run_threads(team, threads)

    for i in range(threads):
        (<Driver>job.driver).finish(team[i])
        (<Sink>job.sink).finish(team[i])
        first.outcome |= team[i].outcome
    unfence(arena.start, arena.used)
    raise_any_error(&cancellation)
    return first.outcome


include "../_backends/runtime/pool.pxi"
include "../_backends/runtime/results.pxi"
include "scheduler/threads.pxi"

include "sources/rows.pxi"
include "sources/strips.pxi"

include "drivers/driver.pxi"
include "drivers/kernels.pxi"
include "drivers/convolution.pxi"
include "drivers/dot.pxi"
include "drivers/image.pxi"
include "drivers/integers.pxi"
include "drivers/interleaved.pxi"
include "drivers/polyphase.pxi"

include "sinks/sink.pxi"
include "sinks/store.pxi"
include "sinks/integers.pxi"
include "sinks/coefficients.pxi"
include "sinks/strip_coefficients.pxi"

include "drivers/templates.pxi"
include "sinks/matches.pxi"
include "sinks/samples.pxi"
