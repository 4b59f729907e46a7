"""The one parallel loop, and the base classes of the three objects that it joins.

For each tile, a `Source` reads the samples, a `Driver` computes the outputs, and a `Sink` stores or
reduces them. _loop.pxd is the interface that the features' compiled code uses.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from cython.parallel cimport prange
from libc.string cimport memset

from packconv._backends.threads cimport (
    Cancellation, fetch_add, is_cancelled, is_set, now, pause, poller_for, raise_any_error,
    should_stop,
)
from packconv._engine._buffers cimport borrow
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._kernels cimport Kernels
from packconv._engine.arrays cimport strided
from packconv._engine.job cimport (
    DEFERRED, HAD_NONFINITE, NOT_RUN, OVERFLOWED, TOO_WIDE, Job, Tile, Worker, describe_rows,
    locate_group,
)
from packconv._engine.memory cimport Arena, aligned, reserve_bytes, unfence
from packconv._engine.openmp cimport (
    PC_OPENMP, omp_get_max_threads, pc_release_pool, pc_runtime_was_loaded, pc_threads_that_start,
)
from packconv._engine.strided cimport Strided, is_contiguous
from packconv._engine.vectors cimport Contiguous

import os
import re
import threading

from packconv._engine.affinity import affinity_kept

cnp.import_array()

cdef enum:
    STACK_BYTES = 24576  # which holds the buffers of a short call on the direct core
    BRIEF_NANOSECONDS = 3000  # less work does not repay releasing the GIL


class Outcome:
    """The bits of what `Driver.run` returns; see job.pxd."""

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
        worker.outputs = reserve_bytes(arena, (rows + 1) * job.pitch)
        worker.samples = worker.outputs + job.pitch if arena.start else NULL
    else:
        worker.samples = reserve_bytes(arena, job.gathers * signals * job.pitch)
        worker.outputs = reserve_bytes(arena, job.scatters * rows * job.pitch)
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
    reserve_bytes(&arena, sizeof(Worker))
    reserve(&first, &arena)
    arena.used *= threads
    reserve_bytes(&arena, threads * sizeof(Worker *))
    memory = None
    if is_brief and arena.used <= STACK_BYTES:
        arena.start = aligned(on_stack)
    else:
        memory = borrow(arena.used, &arena.start)
    arena.used, first.memory = 0, <PyObject *>memory
    cdef Worker **team = <Worker **>reserve_bytes(&arena, threads * sizeof(Worker *))
    for i in range(threads):
        team[i] = <Worker *>reserve_bytes(&arena, sizeof(Worker))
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


cdef class Source:
    """Gives each tile contiguous samples, and finds the places of its outputs."""

    cdef void lay_out(self, Job *job, cnp.ndarray signal, kernels, cnp.ndarray target) noexcept:
        """Fill in the job's grid of rows, and decide whether samples must be gathered."""
        job.gathers = job.pads or not is_contiguous(&job.signal, job.real_size, job.n_parts)
        describe_rows(&job.grid, signal, <cnp.ndarray>kernels, target, job.scatters)
        job.signal.row_stride = job.grid.inner.strides.signal
        job.target.row_stride = job.grid.inner.strides.target

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return NULL

    cdef void read(self, Worker *worker) noexcept nogil:
        """Fill in the source's fields of the tile. Samples are copied only if need be."""
        cdef const Job *job = worker.job
        cdef Tile *tile = &worker.tile
        cdef Py_ssize_t lo = max(tile.first, 0), count = min(tile.end, job.length) - lo, row
        cdef Py_ssize_t length = tile.end - tile.first, sample = job.real_size * job.n_parts
        cdef Strided rows = job.signal
        rows.data += tile.first_row.signal + lo * rows.stride if count > 0 else 0
        tile.places, tile.following.data, tile.norm_of_kept = job.target, NULL, NULL
        tile.places.data += tile.first_row.target + tile.lo * job.target.stride
        tile.samples = Contiguous(rows.data, job.n_parts, tile.rows, length, rows.row_stride)
        if count == length and is_contiguous(&rows, job.real_size, job.n_parts):
            return
        tile.samples.data, tile.samples.pitch = worker.samples, job.pitch if rows.row_stride else 0
        cdef Contiguous inside = Contiguous(
            worker.samples, job.n_parts, tile.rows if rows.row_stride else 1, count, job.pitch
        )
        cdef Py_ssize_t head = (lo - tile.first) * sample if count > 0 else 0
        cdef Py_ssize_t tail = head + max(count, 0) * sample
        for row in range(inside.rows if count < length else 0):
            memset(worker.samples + row * job.pitch, 0, head)
            memset(worker.samples + row * job.pitch + tail, 0, length * sample - tail)
        if count > 0:
            inside.data += head
            vectors_for(job.real_size).gather(&rows, &inside)
            tile.following = rows
            tile.following.data += (count - 1) * rows.stride

    cdef void deliver(self, Worker *worker, Sink sink) noexcept nogil:
        """Pass the tile's outputs to the sink, leaving out any that have no place in the target."""
        sink.take(worker, &worker.tile.outputs, &worker.tile.places)


ROWS = Source()


cdef class Driver:
    """Starts a run, and computes the outputs of each row of a tile from its samples."""

    cdef void cut(self, Job *job) noexcept:
        """Choose the lengths of tasks and tiles, and call `count_tasks`."""

    cdef void *reserve(self, Worker *worker, Arena *arena) noexcept:
        return NULL

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        """Compute the outputs of one row of the tile."""

    cdef void finish(self, Worker *worker) noexcept:
        """Release one thread's state."""

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        """Give the sink the full convolution's outputs from `start` on, as many as `target` has.

        Return the bits of `Outcome`, or 0 if the caller has nothing more to do.
        """
        raise NotImplementedError


cdef class Sink:
    """Has the driver compute the outputs of each tile, and then stores or reduces them."""

    cdef bint lay_out(self, Job *job) noexcept:
        """Record this sink's needs in the job. Return False if it cannot write to the target."""
        return True

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return NULL

    cdef void fill(self, Worker *worker) noexcept nogil:
        """Compute the tile's rows: straight into the target, unless the job scatters."""
        cdef const Job *job = worker.job
        cdef Tile *tile = &worker.tile
        cdef Py_ssize_t row
        tile.outputs = Contiguous(
            worker.outputs, job.n_parts, tile.rows, tile.hi - tile.lo, job.pitch
        )
        if not job.scatters:
            tile.outputs.data, tile.outputs.pitch = tile.places.data, tile.places.row_stride
        for row in range(tile.rows):
            self.fill_row(worker, row)
        if job.scatters and not is_cancelled(&worker.poller):
            (<Source>job.source).deliver(worker, self)

    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        (<Driver>worker.job.driver).compute(worker, row)

    cdef void take(
        self, Worker *worker, const Contiguous *values, const Strided *places
    ) noexcept nogil:
        """Receive some outputs, with their places in the target."""

    cdef void finish(self, Worker *worker) noexcept:
        """Collect one thread's results. Threads take turns here, after all have stopped."""


cdef class Store(Sink):
    """Writes every output to its place, in the target's type."""

    cdef bint lay_out(self, Job *job) noexcept:
        job.scatters = not is_contiguous(&job.target, job.real_size, job.n_parts)
        return job.target.element and job.target.n_parts == job.n_parts

    cdef void take(
        self, Worker *worker, const Contiguous *values, const Strided *places
    ) noexcept nogil:
        if vectors_for(worker.job.real_size).scatter(values, places):
            worker.outcome |= OVERFLOWED


cdef class NoSource(Source):
    cdef void read(self, Worker *worker) noexcept nogil:
        pass


cdef Source NO_SOURCE = NoSource()
cdef Driver NO_DRIVER = Driver()


cdef class Tasks(Sink):
    """Numbered tasks that read and write their own arrays, for work that is not cut into tiles."""

    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil:
        """Do one task. ``worker.sink`` is what `reserve` returned for this thread."""

    cdef void fill(self, Worker *worker) noexcept nogil:
        if not should_stop(&worker.poller):
            self.run_task(worker, worker.tile.lo)

    cdef int run(self, Py_ssize_t count, workers, double nanoseconds) except -1:
        """Do so many tasks, which take about `nanoseconds` in all, and return the outcome."""
        cdef Job job
        memset(&job, 0, sizeof(Job))
        job.source, job.driver = <PyObject *>NO_SOURCE, <PyObject *>NO_DRIVER
        job.sink, job.task, job.tile = <PyObject *>self, 1, 1
        job.grid.rows = job.grid.inner.length = job.grid.together = job.grid.groups = 1
        job.outputs = job.tasks = job.tasks_in_row = count
        return run_job(&job, workers, nanoseconds, True)


OPENMP = PC_OPENMP
# Less work than this, in nanoseconds, does not repay waking a thread.
_WORTH_A_THREAD = 200_000
# More threads only cost memory, and enough of them abort the OpenMP runtime.
_MAX_THREADS = max(64, os.cpu_count() or 1)

# Linux's flag for a process that was forked and has not started a program of its own.
_FORKED_WITHOUT_EXEC = 0x40


def _may_be_a_fork():
    try:
        with open("/proc/self/stat", "rb") as status:
            flags = int(status.read().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return True
    return not flags or bool(flags & _FORKED_WITHOUT_EXEC)  # some sandboxes report no flags


# GNU OpenMP hangs in a child that was forked after any library's parallel region, since it waits
# for threads that only the parent has. The fork may have come before this import.
_serial = not OPENMP or (pc_runtime_was_loaded() and _may_be_a_fork())
# Once a thread has used OpenMP, its `team` is the size of its last parallel region. OpenMP keeps
# that many threads for its next.
_caller = threading.local()


def _stack_bytes():
    """Return the stack that the environment asks for OpenMP's threads, or 0 for the default."""
    setting = os.environ.get("OMP_STACKSIZE") or os.environ.get("GOMP_STACKSIZE", "")
    size = re.fullmatch(r"\s*\+?([0-9]{1,20})\s*([bkmg]?)\s*", setting.lower())
    return min(int(size[1]) << 10 * "bkmg".index(size[2] or "k"), 2**62) if size else 0


_STACK_BYTES = _stack_bytes()


def _before_fork():
    """End OpenMP's thread pool, so that no library in the child waits for its threads."""
    if not _serial:  # else the pool may be dead already, and ending it would hang
        pc_release_pool()
        _caller.team = 1


def _go_serial():
    global _serial
    _serial = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_go_serial)


def thread_count(workers, double nanoseconds):
    """Return how many threads to use for work that takes one thread about `nanoseconds`."""
    if _serial:
        return 1
    if workers is None:
        worthwhile = int(nanoseconds // _WORTH_A_THREAD)
        return min(worthwhile, openmp_limit(), _MAX_THREADS) if worthwhile > 1 else 1
    return min(workers, _MAX_THREADS)


def openmp_limit():
    """Return how many threads OpenMP allows the calling thread to start."""
    if not hasattr(_caller, "team"):
        with affinity_kept():  # LLVM's runtime pins a thread that so much as asks
            omp_get_max_threads()
        _caller.team = 1
    return omp_get_max_threads()


cdef int start_team(int threads) except -1:
    """Have OpenMP start a team of up to so many `threads`, and return its size.

    OpenMP ends the process if it cannot start a thread, so new ones are tried first. One more is
    tried than is needed, since the system may still count a thread that has just ended.
    """
    cdef int _, team = getattr(_caller, "team", 1)
    cdef Py_ssize_t started = 0
    if threads > team:
        threads = team + max(pc_threads_that_start(threads - team + 1, _STACK_BYTES) - 1, 0)
        with affinity_kept():
            for _ in prange(threads, nogil=True, num_threads=threads):
                fetch_add(&started, 1)
    _caller.team = threads
    return threads
