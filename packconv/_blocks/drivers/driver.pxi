# What every driver does.

cimport numpy as cnp

from packconv._backends.runtime.memory cimport Arena
from packconv._blocks._engine cimport Kernels, Sink
from packconv._blocks.scheduler.job cimport Job, Worker


cdef class Driver:
    """Begins a run, and computes each row of a tile from its samples."""

    cdef void cut(self, Job *job) noexcept:
        """Choose the lengths of tasks and tiles, and call `count_tasks`."""

    cdef void *reserve(self, Worker *worker, Arena *arena) noexcept:
        return NULL

    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        """Fill that row of the tile's outputs."""

    cdef void finish(self, Worker *worker) noexcept:
        """Release one thread's state."""

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        """Give the sink the full convolution's outputs from `start` on, as many as `target` has.

        Returns an `Outcome`, which is 0 if there is nothing more to do.
        """
        raise NotImplementedError
