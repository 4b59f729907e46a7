"""The driver: holds the steps of a plan, and runs them on rows."""

cimport cython
cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.string cimport memset

from packconv._backends._cancel cimport Cancellation, poller_for, should_stop
from packconv._backends._memory cimport address
from packconv._backends.cores cimport pc_core, pc_kernel
from packconv._blocks._block cimport MAX_BATCH
from packconv._blocks._cutting cimport cut_into_tasks
from packconv._blocks._grid cimport Axis, Offsets, lay_out_grid, strided
from packconv._blocks._kernels cimport Kernels, PreparedKernels, kernels_of
from packconv._blocks._strips cimport StripGrid, lay_out_strips
from packconv._blocks._tasks cimport TaskQueue, choose_kernel
from packconv._blocks._team cimport run_team
from packconv._blocks.step cimport MAX_STEPS, Step
from packconv._blocks.vectors cimport Element, Vectors, is_contiguous
from packconv._blocks.worker cimport (
    DEFERRED, HAD_NONFINITE, NOT_RUN, OVERFLOWED, TOO_WIDE, Floor, LogEntry, Worker,
)
from packconv._packing.loops cimport Reals, Slots

from packconv._backends.isa import build_of
from packconv._blocks.threads import thread_count

cnp.import_array()

cdef double BRIEF_NANOSECONDS = 3000  # less work does not repay releasing the GIL
cdef Py_ssize_t MOST_KERNELS_KEPT = 256, MOST_BYTES_KEPT = 1 << 24

MOST_BLOCKS_IN_BATCH = MAX_BATCH
LOG_FIELDS = (
    "step", "count", "levels", "kernel_levels", "signal", "result", "bound", "unpacking_error",
    "summed",
)


class Outcome:
    """The bits of what `Driver.run` returns; see worker.pxd."""

    had_nonfinite, too_wide, overflowed, not_run = HAD_NONFINITE, TOO_WIDE, OVERFLOWED, NOT_RUN
    deferred = DEFERRED


cdef const pc_core *functions_of(core) except NULL:
    return <const pc_core *>PyCapsule_GetPointer(core.functions, "packconv.core")


@cython.final
cdef class Driver:
    """Runs one plan. It holds no array, and may run on many threads at once.

    Parameters
    ----------
    dtype : dtype
        The floating type to compute in.
    taps : int
        The kernel's length.
    plan : Plan
        `add_step` adds its steps.
    workers : int or None
        The keyword.
    floor : Floor or None
        Blocks of every step but the last are checked against it.
    normalize : bool
        Whether the outputs are Pearson's coefficients; see _pearson.pyx.
    exact_product : float
        For integer outputs: the most that a sample times a tap may be.
    key : hashable
        Equal for drivers whose steps prepare a kernel alike.
    """

    cdef Step[MAX_STEPS] steps
    cdef int step_count, parts
    cdef Py_ssize_t taps, task, word, lead, log_block, most_summed
    cdef double row_cost, exact_product
    cdef bint normalize, finds_flat
    cdef const Vectors *vectors
    cdef Floor floor
    cdef cnp.dtype dtype
    cdef object workers, key, strips
    cdef cnp.ndarray line_starts
    cdef list tables, binders

    def __init__(
        self, cnp.dtype dtype not None, *, taps, plan, workers, floor, normalize, exact_product, key
    ):
        self.dtype, self.taps, self.key = dtype, taps, key
        self.task, self.row_cost = plan.task, plan.steps[0].cost
        self.workers = workers if plan.steps[0].backend.built_in else 1
        self.parts = 2 if dtype.kind == b"c" else 1
        self.word = dtype.itemsize // self.parts
        self.log_block = plan.steps[len(plan.steps) - 1].block
        self.most_summed, self.finds_flat = plan.most_summed or PY_SSIZE_T_MAX, plan.finds_flat
        self.normalize, self.exact_product = normalize, exact_product
        self.tables, self.binders, self.strips = [], [], plan.strips
        if plan.strips is not None:
            self.line_starts = plan.strips.line_starts()
        capsule = build_of("_blocks._vectors", self.word).VECTORS
        self.vectors = <const Vectors *>PyCapsule_GetPointer(capsule, "packconv.vectors")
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
            whose products are all within this times the 2-norms of the block and the kernel,
            and those whose windows hold one repeated value.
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
        step.vectors, step.signal_word = self.vectors, self.word
        self.lead = max(self.lead, step.overlap)
        step.direct, step.rescale = planned.backend.method == "direct", rescale
        step.rounding, step.casting, step.resolution = rounding, casting, resolution
        step.most_summed, step.finds_flat = self.most_summed, self.finds_flat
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

    cdef keep_kernels(self, TaskQueue *tasks, Kernels kernels, PreparedKernels prepared):
        """Kernels that are needed more than once are prepared once, if they are not too many."""
        cdef Py_ssize_t size = self.steps[0].buffer or 16 * (self.taps + self.steps[0].block)
        cdef Py_ssize_t outputs = tasks.stop - tasks.start
        cdef bint again = kernels.reused or kernels.count < tasks.grid.rows or outputs > self.task
        if kernels.count > 1:  # rows may take turns
            again |= outputs > self.steps[0].block
            again &= kernels.count <= MOST_KERNELS_KEPT and kernels.count * size <= MOST_BYTES_KEPT
        if again and not prepared.kept:
            prepared.keep(kernels.count * self.step_count)
            kernels.remember(self.key, prepared)
        tasks.kept = prepared.kept

    cdef void find_rows(
        self, TaskQueue *tasks, cnp.ndarray signal, cnp.ndarray taps, Py_ssize_t start,
        cnp.ndarray out,
    ) noexcept:
        tasks.strips, tasks.length = NULL, signal.shape[signal.ndim - 1]
        tasks.start, tasks.stop = start, start + out.shape[out.ndim - 1]
        tasks.gathers = self.normalize or not is_contiguous(&tasks.signal, self.word, self.parts)
        tasks.scatters = not is_contiguous(&tasks.out, self.word, self.parts)
        lay_out_grid(&tasks.grid, signal, taps, out, tasks.scatters)
        tasks.signal.row_stride = tasks.grid.inner.strides.signal
        tasks.out.row_stride = tasks.grid.inner.strides.out

    cdef find_strips(self, TaskQueue *tasks, StripGrid *grid, cnp.ndarray signal, cnp.ndarray out):
        lay_out_strips(grid, self.strips.axes, signal, out, self.parts)
        tasks.length, _, tasks.start, outputs = self.strips.row
        tasks.strips, tasks.stop = grid, tasks.start + outputs
        tasks.gathers = tasks.scatters = True
        tasks.grid.rows, tasks.grid.outer_count = self.strips.count, 0
        tasks.grid.inner = Axis(tasks.grid.rows, Offsets(0, 0, 0, 0, 1))

    def run(
        self, cnp.ndarray signal not None, Kernels kernels not None, Py_ssize_t start,
        cnp.ndarray out not None, cnp.ndarray log,
    ):
        """Fill each row of `out` with the full convolution's outputs from `start` on.

        `log` is None, or zeros with ``LOG_FIELDS`` for each row and each block of the last step.
        If the plan has strips, they say which outputs of the N-D convolution those are.
        Returns an `Outcome`, which is 0 if there is nothing more to do.
        """
        cdef TaskQueue tasks
        tasks.signal, tasks.out = strided(signal), strided(out)
        if not (tasks.signal.element and tasks.out.element and tasks.out.parts == self.parts):
            return NOT_RUN
        cdef StripGrid strips
        if self.strips is not None:
            kernels = kernels_of(self.strips.flattened(kernels.array, self.dtype))
        cdef PreparedKernels prepared = kernels.prepared_for(self.key, self.dtype, self.tables)
        tasks.taps, tasks.log = strided(prepared.array), NULL
        tasks.step_count, tasks.lead, tasks.normalize = self.step_count, self.lead, self.normalize
        tasks.exact_product = self.exact_product if tasks.out.element < Element.FLOAT32 else 0
        if log is not None:
            tasks.log, tasks.log_stride = <LogEntry *>address(log), log.shape[1]
        if self.strips is None:
            self.find_rows(&tasks, signal, prepared.array, start, out)
        else:
            self.find_strips(&tasks, &strips, signal, out)
        self.keep_kernels(&tasks, kernels, prepared)
        cut_into_tasks(&tasks, &self.steps[0], self.task)

        cdef list errors = []
        cdef Cancellation cancellation = Cancellation(False, <PyObject *>errors)
        cdef Worker first
        cdef int index, threads = 1
        memset(&first, 0, <char *>first.steps - <char *>&first)
        for index in range(self.step_count):
            first.steps[index] = self.steps[index]
            first.steps[index].core_kernel.table = prepared.tables[2 * index]
            first.steps[index].gain_kernel.table = prepared.tables[2 * index + 1]
        first.poller, first.taps = poller_for(&cancellation), tasks.taps
        first.signal = first.out = Reals(NULL, self.word)
        first.floor, first.log_block = self.floor, self.log_block
        first.precise_step = self.step_count - 1 if self.steps[0].companded else 0
        if tasks.kept:
            first.kept = <PyObject *>prepared
            choose_kernel(&first, &tasks, 0, 0)
            prepared.prepare(&first.steps[0], &first.taps, &first.poller)
        if tasks.count > 1:
            threads = min(thread_count(self.workers, self.row_cost * tasks.grid.rows), tasks.count)
        tasks.is_brief = tasks.count == 1 and not self.binders and (
            self.row_cost * tasks.grid.rows < BRIEF_NANOSECONDS
        )
        outcome = run_team(&first, threads, &tasks)
        if errors:
            raise errors[0]
        return outcome
