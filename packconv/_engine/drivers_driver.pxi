# The base class of drivers.

cimport numpy as cnp

from packconv._backends.runtime.memory cimport Arena
from packconv._blocks._engine cimport Kernels, Sink
from packconv._blocks.scheduler.job cimport Job, Worker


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
