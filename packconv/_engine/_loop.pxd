"""The source, driver and sink that the parallel loop joins. Many runs may use each at once.

`reserve` carves one thread's state from an arena, and returns it. It is first called on an arena
with no memory, to learn the size, and must then write nothing.
"""

cimport numpy as cnp

from packconv._backends.runtime.cancel cimport Poller
from packconv._backends.runtime.memory cimport Arena
from packconv._backends.runtime.strided cimport Strided
from packconv._blocks.block.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._blocks.scheduler.job cimport Job, Worker
from packconv._blocks.simd.table cimport Gathered


cdef class Sink:
    cdef bint lay_out(self, Job *job) noexcept
    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept
    cdef void fill(self, Worker *worker) noexcept nogil
    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil
    cdef void take(
        self, Worker *worker, const Gathered *values, const Strided *places
    ) noexcept nogil
    cdef void finish(self, Worker *worker) noexcept

cdef class Source:
    cdef void lay_out(self, Job *job, cnp.ndarray signal, kernels, cnp.ndarray target) noexcept
    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept
    cdef void read(self, Worker *worker) noexcept nogil
    cdef void deliver(self, Worker *worker, Sink sink) noexcept nogil

cdef class Driver:
    cdef Source source
    cdef void cut(self, Job *job) noexcept
    cdef void *reserve(self, Worker *worker, Arena *arena) noexcept
    cdef void compute(self, Worker *worker, Py_ssize_t row) noexcept nogil
    cdef void finish(self, Worker *worker) noexcept
    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1

cdef class PreparedKernels:
    cdef cnp.ndarray array  # the caller's, in a type that can be gathered
    cdef const void *tables[2 * MAX_STEPS]
    cdef PreparedKernel *kept  # for each kernel, one entry for each step; or NULL
    cdef list owned
    cdef PreparedKernel *keep(self, Py_ssize_t count) except? NULL
    cdef prepare(self, const Step *step, const Strided *source, Poller *poller)

cdef class Kernels:
    cdef readonly cnp.ndarray array
    cdef readonly bint reused
    cdef readonly Py_ssize_t taps, count
    cdef dict prepared
    cdef void hold(self, cnp.ndarray array) noexcept
    cdef PreparedKernels prepared_for(self, key, cnp.dtype dtype, list tables)
    cdef remember(self, key, PreparedKernels kernels)

cdef Kernels kernels_of(cnp.ndarray array)
cpdef aligned_empty(tuple shape, cnp.dtype dtype)
