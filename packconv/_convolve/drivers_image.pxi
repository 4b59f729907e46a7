# The driver for a small kernel on images, whose core reads and writes them in place.
#
# To the parallel loop an image is one row, and each line of its outputs is one output.

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer

from packconv._backends.cores cimport PC_IMAGE_LINES, pc_image, pc_image_core, pc_side
from packconv._backends.runtime.arrays cimport indices_of
from packconv._backends.runtime.cancel cimport should_stop
from packconv._backends.runtime.memory cimport address
from packconv._blocks._engine cimport Driver, Kernels, Sink
from packconv._blocks.scheduler.job cimport NOT_RUN, Job, Tile, Worker
from packconv._blocks.scheduler.tasks cimport count_tasks

from packconv._backends.isa import BUILDS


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

    def __init__(self, word, extents, beyond, fill, nanoseconds, workers):
        capsule = BUILDS[word].IMAGE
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
        job.word, job.parts, job.setting = cnp.PyArray_ITEMSIZE(kernels.array), 1, &image
        job.start, job.up, job.down, job.before, job.after, job.pads = 0, 1, 1, 0, 0, False
        image.kernel = address(kernels.array)
        image.src_pitch = signal.strides[signal.ndim - 2] // job.word
        image.dst_pitch = target.strides[target.ndim - 2] // job.word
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
