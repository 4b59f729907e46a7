# The driver that resamples, with a polyphase filter.

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer

from packconv._backends.cores cimport pc_phases, pc_polyphase
from packconv._backends.runtime.cancel cimport should_stop
from packconv._backends.runtime.memory cimport address
from packconv._blocks._engine cimport Driver, Kernels, Sink
from packconv._blocks.scheduler.job cimport NOT_RUN, Job, Tile, Worker
from packconv._blocks.scheduler.tasks cimport count_tasks, rows_to_read_once

from packconv._backends.isa import BUILDS

cdef enum:
    POLYPHASE_BYTES = 1 << 16  # of a tile's samples, or of its outputs
    POLYPHASE_PRODUCTS = 1 << 27  # in a tile, so that Ctrl-C is seen soon
    POLYPHASE_ROWS = 16


cdef class Polyphase(Driver):
    """Resamples: output i is sample ``start + i * down`` of the upsampled and filtered row.

    All arrays are real. The kernel is contiguous, a multiple of `up` long, and of the type to
    compute in. An output takes about `nanoseconds`.
    """

    cdef const pc_polyphase *core
    cdef Py_ssize_t up, down
    cdef double nanoseconds
    cdef object workers

    def __init__(self, word, up, down, nanoseconds, workers):
        capsule = BUILDS[word].POLYPHASE
        self.core = <const pc_polyphase *>PyCapsule_GetPointer(capsule, "packconv.polyphase")
        self.up, self.down, self.nanoseconds, self.workers = up, down, nanoseconds, workers
        self.source = ROWS

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        cdef Job job
        cdef pc_phases phases = pc_phases(
            self.up, self.down, kernels.taps // self.up, address(kernels.array), start % self.up,
            0, 0, 0, 0, NULL,
        )
        job.word, job.parts, job.setting = cnp.PyArray_ITEMSIZE(kernels.array), 1, &phases
        job.start, job.up, job.down = start, self.up, self.down
        job.before, job.after, job.pads = phases.taps - 1, 1, True  # the core reads one more
        if not begin_job(&job, self, signal, target, sink):
            return NOT_RUN
        self.source.lay_out(&job, signal, kernels.array, target)
        _bands = borrow(self.core.lay_out(&phases, job.outputs) * job.word, <char **>&phases.bands)
        with nogil:
            self.core.prepare(&phases)
        return run_job(&job, self.workers, self.nanoseconds * job.outputs, True)

    cdef void cut(self, Job *job) noexcept:
        cdef const pc_phases *phases = <const pc_phases *>job.setting
        cdef Py_ssize_t rows = min(rows_to_read_once(job), job.grid.inner.length)
        rows = min(rows, <Py_ssize_t>POLYPHASE_ROWS)
        cdef Py_ssize_t reals = max(POLYPHASE_BYTES // (rows * job.word), 4 * phases.taps)
        cdef Py_ssize_t outputs = reals * self.up // max(self.up, self.down)
        outputs = min(outputs, POLYPHASE_PRODUCTS // (rows * phases.taps))
        job.task = job.tile = min(max(outputs // phases.unit, 1) * phases.unit, job.outputs)
        count_tasks(job, rows)

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef const Tile *tile = &worker.tile
        if not should_stop(&worker.poller):
            self.core.apply(
                <const pc_phases *>worker.job.setting,
                (worker.job.start + tile.lo * self.down) % self.up,
                tile.samples.data + row * tile.samples.pitch,
                tile.outputs.data + row * tile.outputs.pitch, tile.outputs.length,
            )
