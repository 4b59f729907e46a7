# The base class of sinks. Most need to override only `take`.

from packconv._backends.runtime.cancel cimport is_cancelled
from packconv._backends.runtime.memory cimport Arena
from packconv._backends.runtime.strided cimport Strided
from packconv._blocks._engine cimport Driver, Source
from packconv._blocks.scheduler.job cimport Job, Tile, Worker
from packconv._blocks.simd.table cimport Gathered


cdef class Sink:
    """Has the driver compute the outputs of each tile, and then stores or reduces them."""

    cdef bint lay_out(self, Job *job) noexcept:
        """Record this sink's needs in the job. Return False if it cannot write to the target."""
        return True

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return NULL

    cdef void fill(self, Worker *worker) noexcept nogil:
        """Compute the tile's rows: straight into the target, unless the job scatters."""
        cdef const Job *job = worker.job
        cdef Tile *tile = &worker.tile
        cdef Py_ssize_t row
        tile.outputs = Gathered(worker.outputs, job.parts, tile.rows, tile.hi - tile.lo, job.pitch)
        if not job.scatters:
            tile.outputs.data, tile.outputs.pitch = tile.places.data, tile.places.row_stride
        for row in range(tile.rows):
            self.fill_row(worker, row)
        if job.scatters and not is_cancelled(&worker.poller):
            (<Source>job.source).deliver(worker, self)

    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        (<Driver>worker.job.driver).compute(worker, row)

    cdef void take(
        self, Worker *worker, const Gathered *values, const Strided *places
    ) noexcept nogil:
        """Receive some outputs, with their places in the target."""

    cdef void finish(self, Worker *worker) noexcept:
        """Collect one thread's results. Threads take turns here, after all have stopped."""
