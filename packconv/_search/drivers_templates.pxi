# The driver of a search. It gives a sink the exact score of any window of a tile.
#
# The signal has the axes (legs, 1, channels, samples). The target has (legs, batches, channels,
# windows), and strides of 0 on the last two. A task takes one batch of templates along one leg.

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from cpython.object cimport PyObject
from libc.string cimport memset

from packconv._backends.runtime.arrays cimport doubles_of, indices_of
from packconv._backends.runtime.memory cimport Arena, carve
from packconv._blocks._engine cimport Driver, Kernels, Sink
from packconv._blocks.find.bank cimport PACKED, SCREENS, Bank, Screen, Spectrum
from packconv._blocks.find.scores cimport Memo, Scorer, begin_tile, compute_score
from packconv._blocks.scheduler.job cimport NOT_RUN, Job, Worker
from packconv._blocks.scheduler.tasks cimport count_tasks


# The templates first .. end - 1, and the windows lo .. hi - 1 of one leg of the signal.
ctypedef struct Batch:
    Py_ssize_t leg, first, end, lo, hi


@cython.final
cdef class TemplateDriver(Driver):
    """Holds templates of one length and a plan for them. _filters/search/bank.py makes it."""

    cdef Bank bank
    cdef Py_ssize_t tile
    cdef object workers
    cdef list owned

    def __init__(self, templates, plan, python_core, workers):
        cdef Bank *bank = &self.bank
        rows = templates.rows.view("d")
        self.source, self.workers, self.tile = ROWS, workers, plan.tile
        self.owned = [templates, python_core]
        bank.templates, bank.channels, bank.taps = templates.rows.shape
        bank.parts, bank.absolute = rows.shape[2] // bank.taps, templates.absolute
        bank.centres, bank.normalizes = templates.normalize is True, bool(templates.normalize)
        bank.rows, bank.scales = doubles_of(rows, 3), doubles_of(templates.scales, 2)
        bank.norms, bank.weights = doubles_of(templates.norms, 2), doubles_of(templates.weights, 2)
        bank.offsets = indices_of(templates.offsets, 2)
        self.owned += templates.weights.sum(1), templates.offsets.min(0)
        bank.totals, bank.least_offsets = doubles_of(self.owned[2], 1), indices_of(self.owned[3], 1)
        bank.reach, bank.spread = templates.reach, templates.spread
        bank.size, bank.hop, bank.segment = plan.size, plan.hop, plan.segment
        bank.sum_nanoseconds, bank.python_core = plan.sum_nanoseconds, <PyObject *>python_core
        for index, screen in enumerate(plan.screens):
            if screen is not None:
                self.add_screen(&bank.screens[<int>index], screen)
        if bank.screens[<int>PACKED].slots:
            bank.base, bank.signal_norm, bank.template_norm, slack = plan.levels
            bank.least_threshold = slack * bank.normalizes

    cdef int add_screen(self, Screen *screen, planned) except -1:
        screen.slots, screen.word = planned.scheme.slots, planned.scheme.word
        screen.rounding, screen.nanoseconds = planned.rounding, planned.nanoseconds
        if planned.core is None:
            return 0
        table = planned.core.table()
        self.owned.append(table)
        screen.core, screen.table = functions_of(planned.core), <void *><size_t>table.address
        cdef Py_ssize_t rows = self.bank.templates * self.bank.channels
        screen.spectra = <Spectrum *>PyMem_RawCalloc(rows, sizeof(Spectrum))
        if not screen.spectra:
            raise MemoryError("no memory for the templates")
        return 0

    def __dealloc__(self):
        cdef Py_ssize_t index, row
        cdef Spectrum *spectra
        for index in range(SCREENS):
            spectra = self.bank.screens[index].spectra
            for row in range(self.bank.templates * self.bank.channels if spectra else 0):
                PyMem_RawFree(spectra[row].memory)
            PyMem_RawFree(spectra)

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        """Score the windows from sample `start` on. It needs no `kernels` and no `log`."""
        cdef Job job
        job.word, job.parts, job.setting = 8, self.bank.parts, &self.bank
        job.start, job.up, job.down = start, 1, 1
        job.before, job.after, job.pads = 1, self.bank.reach, True  # peaks need their neighbours
        if not begin_job(&job, self, signal, target, sink):
            return NOT_RUN
        self.source.lay_out(&job, signal, target, target)
        return run_job(&job, self.workers, 1e9, False)

    cdef void cut(self, Job *job) noexcept:
        job.task, job.tile = job.outputs, min(self.tile, job.outputs)
        count_tasks(job, 1)

    cdef void *reserve(self, Worker *worker, Arena *arena) noexcept:
        cdef Scorer *scorer = <Scorer *>carve(arena, sizeof(Scorer))
        cdef Memo *memos = <Memo *>carve(arena, self.bank.channels * sizeof(Memo))
        if scorer:
            scorer.bank, scorer.sums, scorer.unavoidable = &self.bank, 0, 0
            scorer.compute = compute_score
            scorer.memos = <Memo *>memset(memos, 0, self.bank.channels * sizeof(Memo))
        return scorer


cdef class TemplateSink(Sink):
    """A sink of a `TemplateDriver`. Leg k begins at window ``first + k * step`` of the signal."""

    cdef Py_ssize_t first, step

    def move_to(self, Py_ssize_t first, Py_ssize_t step):
        self.first, self.step = first, step

    cdef bint lay_out(self, Job *job) noexcept:
        job.scatters = False
        return True

    cdef Batch begin(self, Worker *worker) noexcept nogil:
        """Turn the thread's scorer to the tile, and return what is to be scored."""
        cdef const Bank *bank = <const Bank *>worker.job.setting
        cdef Py_ssize_t batches = cnp.PyArray_DIM(<cnp.ndarray>worker.job.target_array, 1)
        cdef Py_ssize_t task = worker.tile.first_row.row // bank.channels, batch = task % batches
        cdef Py_ssize_t leg = task // batches, lo = self.first + leg * self.step + worker.tile.lo
        begin_tile(<Scorer *>worker.driver, worker.tile.samples, lo - 1)
        return Batch(
            leg, bank.templates * batch // batches, bank.templates * (batch + 1) // batches,
            lo, lo + worker.tile.hi - worker.tile.lo,
        )
