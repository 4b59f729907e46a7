"""The driver: holds the steps of a plan, and runs them on rows with a team of threads."""

cimport cython
cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.ref cimport Py_XDECREF
from cython.parallel cimport prange
from libc.string cimport memset
from posix.time cimport nanosleep, timespec

from packconv._backends._cancel cimport Cancellation, now, poller_for, should_stop
from packconv._backends._memory cimport Arena, address, allocate, carve, unfence
from packconv._backends.cores cimport pc_core, pc_kernel
from packconv._blocks._block cimport MAX_BATCH
from packconv._blocks._kernels cimport Kernels, PreparedKernels, has_rows_of
from packconv._blocks._prepare cimport kernel_scratch
from packconv._blocks._row cimport is_folded, row_reals
from packconv._blocks._tasks cimport TaskQueue, run_tasks
from packconv._blocks.atomic cimport is_set
from packconv._blocks.step cimport MAX_STEPS, Step
from packconv._blocks.worker cimport Floor, LogEntry, Worker
from packconv._packing.loops cimport Reals, Slots

from packconv._blocks.threads import thread_count

cnp.import_array()

MOST_BLOCKS_IN_BATCH = MAX_BATCH
LOG_FIELDS = (
    "step", "count", "levels", "kernel_levels", "signal", "result", "bound", "unpacking_error",
    "summed",
)


cdef const pc_core *functions_of(core) except NULL:
    return <const pc_core *>PyCapsule_GetPointer(core.functions, "packconv.core")


cdef inline Py_ssize_t row_stride(cnp.ndarray rows) noexcept:
    """0 for one row, which serves all."""
    return rows.strides[0] if rows.ndim > 1 and rows.shape[0] > 1 else 0


cdef void give_buffers(Worker *worker, int steps, Arena *arena) noexcept:
    cdef Py_ssize_t scratch = 0, window = 0, rows = 0, count, index
    cdef Step *step
    for index in range(steps):
        step = &worker.steps[index]
        count = min(step.block, worker.stop - worker.start)
        scratch = max(scratch, step.buffer)
        window = max(window, (step.overlap + count) * step.slots.parts * worker.signal.size)
        if not is_folded(step):  # packing goes on to a whole vector
            rows = max(rows, step.batch * row_reals(step, count) * step.word + 64)
        if step.source.stride:
            window = max(window, kernel_scratch(step))
            step.kernel = &worker.row_kernels[index]
            step.kernel.data = carve(arena, step.buffer)
    worker.scratch = carve(arena, scratch)
    worker.window = carve(arena, window)
    worker.rows = carve(arena, rows)
    worker.results = carve(arena, rows)


cdef void wait_for_others(Worker *team, int threads, double began) noexcept nogil:
    """Go on looking for Ctrl-C while other threads finish the tasks of a long call."""
    cdef timespec pause = timespec(0, 500_000)
    cdef int i
    if now() - began > 0.1:
        for i in range(1, threads):
            while is_set(&team[i].busy) and not should_stop(&team[0].poller):
                nanosleep(&pause, NULL)


cdef void run_team(Worker *team, int threads, TaskQueue *tasks) noexcept:
    cdef double began
    cdef int i
    if threads == 1:  # never enters OpenMP, which is unusable after a fork
        with nogil:
            run_tasks(team, tasks)
        return
    began = now()
    for i in prange(threads, nogil=True, num_threads=threads, schedule="static", chunksize=1):
        run_tasks(team + i, tasks)
        if i == 0:
            wait_for_others(team, threads, began)


@cython.final
cdef class Driver:
    """Runs one plan. It holds no array, and may run on many threads at once.

    Parameters
    ----------
    dtype : dtype
        The floating type of the signal and the output.
    taps : int
        The kernel's length.
    plan : Plan
        `add_step` adds its steps.
    workers : int or None
        The keyword.
    floor : Floor or None
        Blocks of every step but the last are checked against it.
    key : hashable
        Equal for drivers whose steps prepare a kernel alike.
    """

    cdef Step[MAX_STEPS] steps
    cdef int step_count, parts
    cdef Py_ssize_t taps, task
    cdef double row_cost
    cdef Floor floor
    cdef cnp.dtype dtype
    cdef object workers, key
    cdef list tables, binders

    def __init__(self, cnp.dtype dtype not None, *, taps, plan, workers, floor, key):
        self.dtype, self.taps, self.key = dtype, taps, key
        self.task, self.row_cost = plan.task, plan.steps[0].cost
        self.workers = workers if plan.steps[0].backend.built_in else 1
        self.parts = 2 if dtype.kind == b"c" else 1
        self.tables, self.binders = [], []
        if floor is not None:
            self.floor = Floor(floor.ratio, floor.smallest, floor.largest)

    def add_step(
        self, planned, core, *, bint last, bint rescale, double rounding, double casting,
        double resolution, compander, gain_core,
    ):
        """Add the next step to try. Every block size is a multiple of the last step's.

        Parameters
        ----------
        planned : Step
        core : NativeCore or callable
            A callable makes a Python core from one kernel's bytes.
        last : bool
            Whether no later step can take over its blocks.
        rescale : bool
            Whether values may be scaled by powers of two to keep sums in range.
        rounding, casting : float
            A block's error is at most its 2-norm times ``rounding * gain + casting * norm``, of
            the kernel. On a direct core the gain is the 1-norm.
        resolution : float
            Unless it is 0, one more step follows, with the same block size. That sums the outputs
            whose products are all within this times the 2-norms of the block and the kernel.
        compander : dict or None
            The fields of ``Compander``, if the step compands.
        gain_core : NativeCore or None
            An FFT in float64, of over twice the kernel's length, to bound its gains with.
        """
        if self.step_count == MAX_STEPS:
            raise ValueError(f"a driver has at most {MAX_STEPS} steps")
        cdef Step *step = &self.steps[self.step_count]
        scheme = planned.scheme
        step.index, step.last, step.taps, step.word = self.step_count, last, self.taps, scheme.word
        step.block, step.batch, step.overlap = planned.block, planned.batch, planned.overlap
        step.slots = Slots(scheme.slots, scheme.symmetric, self.parts, 1, 0)
        step.direct, step.rescale = planned.backend.method == "direct", rescale
        step.rounding, step.casting, step.resolution = rounding, casting, resolution
        step.core_kernel = step.gain_kernel = pc_kernel(
            scheme.core_taps(self.taps), 0, self.parts, NULL, NULL, NULL, should_stop, NULL
        )
        table = gain_table = None
        if planned.backend.native:
            step.core, step.core_kernel.points, table = functions_of(core), core.points, core.table
            step.buffer = step.core.buffer_size(&step.core_kernel) * step.word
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

    def can_use(self, cnp.ndarray rows not None):
        """Whether an array can be the signal or the output as it is."""
        return rows.ndim <= 2 and has_rows_of(rows, self.dtype, 1)

    def run(
        self, cnp.ndarray signal not None, Kernels kernels not None, Py_ssize_t start,
        cnp.ndarray out not None, cnp.ndarray log,
    ):
        """Fill each row of `out` with the full convolution's outputs from `start` on.

        `log` is None, or zeros with ``LOG_FIELDS`` for each row and each block of the last step.
        Returns whether NaN or infinity was taken as zero, so that the result needs repair.
        """
        cdef PreparedKernels prepared = kernels.prepared_for(self.key, self.dtype, self.tables)
        cdef list errors = []
        cdef Cancellation cancellation = Cancellation(False, <PyObject *>errors)
        cdef Worker first
        cdef int i, index, threads = 1
        cdef Py_ssize_t count = out.shape[out.ndim - 1], rows = out.shape[0] if out.ndim > 1 else 1
        memset(&first, 0, sizeof(Worker))
        for index in range(self.step_count):
            first.steps[index] = self.steps[index]
            prepared.attach(&first.steps[index])
        first.poller = poller_for(&cancellation)
        first.signal = first.out = Reals(NULL, self.dtype.itemsize // self.parts)
        first.length, first.start, first.stop = signal.shape[signal.ndim - 1], start, start + count
        first.floor, first.log_block = self.floor, self.steps[self.step_count - 1].block
        if not prepared.source.stride:
            prepared.prepare_shared(&first.steps[0], &first.poller)

        cdef TaskQueue tasks
        memset(&tasks, 0, sizeof(TaskQueue))
        tasks.signal, tasks.signal_stride = address(signal), row_stride(signal)
        tasks.out, tasks.out_stride = address(out), row_stride(out)
        if log is not None:
            tasks.log, tasks.log_stride = <LogEntry *>address(log), log.shape[1]
        tasks.outputs, tasks.in_row = self.task, (count + self.task - 1) // self.task
        tasks.count = rows * tasks.in_row
        if tasks.count > 1:
            threads = min(thread_count(self.workers, self.row_cost * rows), tasks.count)
        tasks.at_once = tasks.count // (32 * threads) + 1

        cdef Arena arena = Arena(NULL, 0)  # a dry run, to learn the size
        carve(&arena, threads * sizeof(Worker))
        for _ in range(threads):
            give_buffers(&first, self.step_count, &arena)
        memory = allocate(arena.used, &arena.start)
        first.memory, arena.used = <PyObject *>memory, 0
        cdef Worker *team = <Worker *>carve(&arena, threads * sizeof(Worker))
        for i in range(threads):
            team[i] = first
            team[i].poller.is_caller = i == 0
            give_buffers(team + i, self.step_count, &arena)

        run_team(team, threads, &tasks)

        cdef bint had_nonfinite = False
        for i in range(threads):
            had_nonfinite |= team[i].had_nonfinite
            Py_XDECREF(team[i].python_result)
            for index in range(self.step_count):
                Py_XDECREF(team[i].row_kernels[index].bound)
        unfence(arena.start, arena.used)
        if errors:
            raise errors[0]
        return had_nonfinite
