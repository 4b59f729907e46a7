"""The driver that resamples, with a polyphase filter."""

cimport cython
cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport isfinite
from libc.string cimport memset

from packconv._backends.cores cimport pc_phases, pc_polyphase
from packconv._backends.threads cimport should_stop
from packconv._engine._buffers cimport borrow
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._kernels cimport Kernels, PreparedKernels
from packconv._engine._loop cimport ROWS, Driver, Sink, begin_job, run_job
from packconv._engine.arrays cimport parts_of, strided
from packconv._engine.job cimport (
    HAD_NONFINITE, NOT_RUN, Job, Tile, Worker, count_tasks, rows_to_read_once,
)
from packconv._engine.memory cimport aligned
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous
from packconv._packing._in_use cimport survey
from packconv._packing.loops cimport Reals

from packconv._backends.isa import CORES

cnp.import_array()

cdef enum:
    POLYPHASE_BYTES = 1 << 16  # of a tile's samples, or of its outputs
    POLYPHASE_PRODUCTS = 1 << 27  # in a tile, so that Ctrl-C is seen soon
    POLYPHASE_ROWS = 16


@cython.final
cdef class Polyphase(Driver):
    """Resamples: output i is sample ``start + i * down`` of the upsampled and filtered row.

    `up` and `down` are coprime, and `dtype` is the one kernel's type to compute in. The target is
    complex if the kernel or the signal is. An output takes about `nanoseconds`. A kernel that is
    not finite gives `Outcome.had_nonfinite` and no outputs: it would meet the zeros past the ends.
    """

    cdef const pc_polyphase *core
    cdef Py_ssize_t up, down, inverse, real_size
    cdef int n_parts
    cdef double nanoseconds
    cdef object dtype, workers, key

    def __init__(self, cnp.dtype dtype not None, up, down, nanoseconds, workers):
        self.n_parts = 2 if dtype.kind == b"c" else 1
        self.dtype, self.real_size = dtype, dtype.itemsize // self.n_parts
        self.key = f"{dtype} {up} {down}"
        capsule = CORES[self.real_size].POLYPHASE
        self.core = <const pc_polyphase *>PyCapsule_GetPointer(capsule, "packconv.polyphase")
        self.up, self.down, self.nanoseconds, self.workers = up, down, nanoseconds, workers
        self.source, self.inverse = ROWS, pow(down, -1, up)

    cdef int prepare(self, PreparedKernels prepared, Py_ssize_t outputs) except -1:
        """Make the `pc_phases` the first of the kernel's tables, if the kernel is finite."""
        cdef Py_ssize_t length = prepared.array.shape[0], sample = self.real_size * self.n_parts
        cdef Py_ssize_t each = (length - 1) // self.up + 1
        cdef pc_phases phases = pc_phases(
            self.up, self.down, each, self.n_parts, NULL,
            each * self.up if length >= self.up else length + 1, 0, 0, 0, 0, 0, NULL,
        )
        cdef Py_ssize_t bands = self.core.lay_out(&phases, outputs) * self.real_size
        cdef Py_ssize_t padded = phases.length * sample
        cdef char *room
        prepared.owned.append(borrow(sizeof(pc_phases) + 64 + bands + padded, &room))
        phases.bands = aligned(room + sizeof(pc_phases))
        cdef Contiguous taps = Contiguous(<char *>phases.bands + bands, self.n_parts, 1, length, 0)
        cdef Strided source = strided(prepared.array)
        phases.kernel = taps.data
        with nogil:
            memset(taps.data + length * sample, 0, padded - length * sample)
            vectors_for(self.real_size).gather(&source, &taps)
            if isfinite(survey(Reals(taps.data, self.real_size), length * self.n_parts).peak):
                self.core.prepare(&phases)
                (<pc_phases *>room)[0], prepared.tables[0] = phases, room
        return 0

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        cdef Py_ssize_t outputs = target.shape[target.ndim - 1]
        cdef PreparedKernels prepared = kernels.prepared_for(self.key, self.dtype, [])
        if not prepared.owned:
            self.prepare(prepared, PY_SSIZE_T_MAX if kernels.reused else outputs)
            if kernels.reused:
                kernels.remember(self.key, prepared)
        cdef const pc_phases *phases = <const pc_phases *>prepared.tables[0]
        if not phases:
            return HAD_NONFINITE
        if cnp.PyArray_ISCOMPLEX(target) and self.n_parts == 1:  # each part is a real row
            if strided(signal).n_parts == 1 or not strided(signal).element:
                return NOT_RUN
            signal, target = parts_of(signal), parts_of(target)
        cdef Job job
        job.real_size, job.n_parts, job.setting = self.real_size, self.n_parts, phases
        job.start, job.up, job.down, job.pads = start, self.up, self.down, True
        job.before, job.after = phases.taps - 1 + phases.margin, phases.margin
        if not begin_job(&job, self, signal, target, sink):
            return NOT_RUN
        self.source.lay_out(&job, signal, prepared.array, target)
        return run_job(&job, self.workers, self.nanoseconds * job.outputs, True)

    cdef void cut(self, Job *job) noexcept:
        cdef const pc_phases *phases = <const pc_phases *>job.setting
        cdef Py_ssize_t rows = min(rows_to_read_once(job), job.grid.inner.length)
        rows = min(rows, <Py_ssize_t>POLYPHASE_ROWS)
        cdef Py_ssize_t samples = POLYPHASE_BYTES // (rows * job.real_size * job.n_parts)
        cdef Py_ssize_t outputs = max(samples, 4 * phases.taps) * self.up // max(self.up, self.down)
        outputs = min(
            outputs, POLYPHASE_PRODUCTS // (rows * phases.taps * job.n_parts * job.n_parts)
        )
        job.task = job.tile = min(max(outputs // phases.unit, 1) * phases.unit, job.outputs)
        count_tasks(job, rows)

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef const pc_phases *phases = <const pc_phases *>worker.job.setting
        cdef const Tile *tile = &worker.tile
        cdef Py_ssize_t phase = (worker.job.start + tile.lo * self.down) % self.up
        cdef Py_ssize_t margin = phases.margin * self.real_size * self.n_parts
        if not should_stop(&worker.poller):
            self.core.apply(
                phases, phase * self.inverse % self.up,  # the output of a period with that phase
                tile.samples.data + row * tile.samples.pitch + margin,
                tile.outputs.data + row * tile.outputs.pitch, tile.outputs.length,
            )
