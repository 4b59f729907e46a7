# The plain sink.

from packconv._backends.runtime.strided cimport Strided, is_contiguous
from packconv._blocks._engine cimport Sink
from packconv._blocks.scheduler.job cimport OVERFLOWED, Job, Worker
from packconv._blocks.simd.table cimport Gathered, vectors_for


cdef class Store(Sink):
    """Writes every output to its place, in the target's type."""

    cdef bint lay_out(self, Job *job) noexcept:
        job.scatters = not is_contiguous(&job.target, job.word, job.parts)
        return job.target.element and job.target.parts == job.parts

    cdef void take(
        self, Worker *worker, const Gathered *values, const Strided *places
    ) noexcept nogil:
        if vectors_for(worker.job.word).scatter(values, places):
            worker.outcome |= OVERFLOWED
