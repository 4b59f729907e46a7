"""The drivers whose cores read and write the caller's images, or interleaved channels, in place.

To the parallel loop an image is one row, and each line of its outputs is one output. Likewise the
channels are one row, and each frame of their outputs is one output.
"""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport isfinite

from packconv._backends.cores cimport (
    PC_DIRECT_RUN, PC_IMAGE_LINES, pc_frames, pc_image, pc_image_core, pc_interleaved_core, pc_side,
)
from packconv._backends.threads cimport should_stop
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._kernels cimport Kernels
from packconv._engine._loop cimport ROWS, Driver, Sink, begin_job, run_job
from packconv._engine.arrays cimport indices_of, strided
from packconv._engine.job cimport NOT_RUN, Job, Tile, Worker, count_tasks
from packconv._engine.memory cimport address
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous
from packconv._packing._in_use cimport survey
from packconv._packing.loops cimport Reals

from packconv._backends.isa import CORES

cnp.import_array()

cdef pc_side side_of(extent, cnp.ndarray beyond) except *:
    length, taps, start, outputs = extent
    return pc_side(length, taps, start, outputs, <const ptrdiff_t *>indices_of(beyond, 1))


cdef class ImageDriver(Driver):
    """Convolves the last two axes, whose `extents` and `beyond` are as in cores.h.

    The kernel is finite, flipped, contiguous and of the type to compute in. It runs only if the
    lines of the signal and of the target are so too. An image takes about `nanoseconds`.
    """

    cdef const pc_image_core *core
    cdef pc_image image
    cdef double nanoseconds
    cdef object workers, beyond

    def __init__(self, real_size, extents, beyond, fill, nanoseconds, workers):
        capsule = CORES[real_size].IMAGE
        self.core = <const pc_image_core *>PyCapsule_GetPointer(capsule, "packconv.image")
        self.image.down = side_of(extents[0], beyond[0])
        self.image.across = side_of(extents[1], beyond[1])
        self.image.fill, self.nanoseconds, self.workers = fill, nanoseconds, workers
        self.source, self.beyond = ROWS, beyond

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        cdef pc_image image = self.image
        cdef Job job
        job.real_size, job.n_parts, job.setting = cnp.PyArray_ITEMSIZE(kernels.array), 1, &image
        job.start, job.up, job.down, job.before, job.after, job.pads = 0, 1, 1, 0, 0, False
        image.kernel = address(kernels.array)
        image.src_pitch = signal.strides[signal.ndim - 2] // job.real_size
        image.dst_pitch = target.strides[target.ndim - 2] // job.real_size
        cdef bint is_usable = cnp.PyArray_ISALIGNED(signal) and cnp.PyArray_ISALIGNED(target)
        signal, target = signal[..., 0, :], target[..., 0, :]
        if not (is_usable and begin_job(&job, self, signal, target, sink)):
            return NOT_RUN
        self.source.lay_out(&job, signal, kernels.array.ravel(), target)
        if job.gathers or job.scatters:
            return NOT_RUN
        job.length = job.outputs = image.down.outputs
        return run_job(&job, self.workers, self.nanoseconds, True)

    cdef void cut(self, Job *job) noexcept:
        job.task = job.tile = PC_IMAGE_LINES
        count_tasks(job, 1)

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef const Job *job = worker.job
        cdef const Tile *tile = &worker.tile
        if not should_stop(&worker.poller):
            self.core.apply(
                <const pc_image *>job.setting, job.signal.data + tile.first_row.signal,
                job.target.data + tile.first_row.target, tile.lo, tile.hi,
            )


cdef Py_ssize_t INTERLEAVED_TASK = 1 << 17  # reals


cdef inline bint is_interleaved(cnp.ndarray rows, Py_ssize_t real_size) noexcept:
    """Return whether the last two axes, of channels and of time, are whole frames end to end."""
    cdef int channel = rows.ndim - 2
    return (
        channel >= 0 and rows.strides[channel] == real_size and cnp.PyArray_ISALIGNED(rows)
        and rows.strides[channel + 1] == real_size * rows.shape[channel]
    )


cdef class InterleavedDriver(Driver):
    """Convolves real rows with one finite kernel of so many `taps`, if they are interleaved.

    The signal and the target must be of the type to compute in. A row takes about `nanoseconds`.
    """

    cdef const pc_interleaved_core *core
    cdef Py_ssize_t real_size, taps
    cdef double nanoseconds
    cdef object workers

    def __init__(self, real_size, taps, nanoseconds, workers):
        if taps > PC_DIRECT_RUN:
            raise ValueError(f"the interleaved core takes at most {PC_DIRECT_RUN} taps")
        capsule = CORES[real_size].INTERLEAVED
        self.core = <pc_interleaved_core *>PyCapsule_GetPointer(capsule, "packconv.interleaved")
        self.real_size, self.taps, self.nanoseconds = real_size, taps, nanoseconds
        self.workers = workers
        self.source = ROWS

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        if not (is_interleaved(signal, self.real_size) and is_interleaved(target, self.real_size)):
            return NOT_RUN
        cdef double[PC_DIRECT_RUN] room
        cdef Strided given = strided(kernels.array)
        cdef Contiguous taps = Contiguous(<char *>&room[0], 1, 1, self.taps, 0)
        cdef pc_frames frames = pc_frames(
            target.shape[target.ndim - 2], signal.shape[signal.ndim - 1], self.taps, taps.data
        )
        cdef Py_ssize_t outputs = target.shape[target.ndim - 1]
        if not given.element:
            return NOT_RUN
        vectors_for(self.real_size).gather(&given, &taps)
        if not isfinite(survey(Reals(taps.data, self.real_size), self.taps).peak):
            return NOT_RUN
        cdef Job job
        job.real_size, job.n_parts, job.setting = self.real_size, 1, &frames
        job.start, job.up, job.down, job.before, job.after, job.pads = start, 1, 1, 0, 0, False
        signal, target = signal[..., 0], target[..., 0]
        if not begin_job(&job, self, signal, target, sink):
            return NOT_RUN
        self.source.lay_out(&job, signal, kernels.array, target)
        if job.gathers or job.scatters:
            return NOT_RUN
        job.length, job.outputs = 0, outputs
        return run_job(&job, self.workers, self.nanoseconds * frames.channels, True)

    cdef void cut(self, Job *job) noexcept:
        job.task = job.tile = INTERLEAVED_TASK // (<const pc_frames *>job.setting).channels + 1
        count_tasks(job, 1)

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef const Job *job = worker.job
        cdef const pc_frames *frames = <const pc_frames *>job.setting
        cdef const Tile *tile = &worker.tile
        if not should_stop(&worker.poller):
            self.core.apply(
                frames, job.signal.data + tile.first_row.signal,
                job.target.data + tile.first_row.target + tile.lo * frames.channels * job.real_size,
                job.start + tile.lo, job.start + tile.hi,
            )
