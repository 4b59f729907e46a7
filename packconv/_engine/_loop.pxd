"""The engine's interface for a feature's compiled code. _loop.pyx documents each name.

A driver's `run` fills in the first fields of a Job, and calls `begin_job`, its source's `lay_out`
and `run_job`. Many runs may use one source, driver or sink at once.

`reserve` takes one thread's state from an arena, and returns it. It is first called on an arena
with no memory, to learn the size, and must then write nothing.
"""

cimport numpy as cnp

from packconv._engine._kernels cimport Kernels
from packconv._engine.job cimport Job, Worker
from packconv._engine.memory cimport Arena
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous


cdef class Sink:
    cdef bint lay_out(self, Job *job) noexcept
    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept
    cdef void fill(self, Worker *worker) noexcept nogil
    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil
    cdef void take(
        self, Worker *worker, const Contiguous *values, const Strided *places
    ) noexcept nogil
    cdef void finish(self, Worker *worker) noexcept

cdef class Store(Sink):
    pass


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

cdef class Tasks(Sink):
    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil
    cdef int run(self, Py_ssize_t count, workers, double nanoseconds) except -1

cdef Source ROWS

cdef bint begin_job(
    Job *job, Driver driver, cnp.ndarray signal, cnp.ndarray target, Sink sink
) noexcept
cdef int run_job(Job *job, workers, double row_nanoseconds, bint is_native) except -1
