# The plain source: the rows of an array of any type and layout.

cimport numpy as cnp
from libc.string cimport memset

from packconv._backends.runtime.memory cimport Arena
from packconv._backends.runtime.strided cimport Strided, is_contiguous
from packconv._blocks._engine cimport Sink
from packconv._blocks.scheduler.grid cimport lay_out_grid
from packconv._blocks.scheduler.job cimport Job, Tile, Worker
from packconv._blocks.simd.table cimport Gathered, vectors_for


cdef class Source:
    """Gives each tile contiguous samples, and finds the places of its outputs."""

    cdef void lay_out(self, Job *job, cnp.ndarray signal, kernels, cnp.ndarray target) noexcept:
        """Fill in the job's grid of rows, and decide whether samples must be gathered."""
        job.gathers = job.pads or not is_contiguous(&job.signal, job.word, job.parts)
        lay_out_grid(&job.grid, signal, <cnp.ndarray>kernels, target, job.scatters)
        job.signal.row_stride = job.grid.inner.strides.signal
        job.target.row_stride = job.grid.inner.strides.target

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return NULL

    cdef void read(self, Worker *worker) noexcept nogil:
        """Fill in the source's fields of the tile. Samples are copied only if need be."""
        cdef const Job *job = worker.job
        cdef Tile *tile = &worker.tile
        cdef Py_ssize_t lo = max(tile.first, 0), count = min(tile.end, job.length) - lo, row
        cdef Py_ssize_t length = tile.end - tile.first, sample = job.word * job.parts
        cdef Strided rows = job.signal
        rows.data += tile.first_row.signal + lo * rows.stride if count > 0 else 0
        tile.places, tile.following.data, tile.norm_of_kept = job.target, NULL, NULL
        tile.places.data += tile.first_row.target + tile.lo * job.target.stride
        tile.samples = Gathered(rows.data, job.parts, tile.rows, length, rows.row_stride)
        if count == length and is_contiguous(&rows, job.word, job.parts):
            return
        tile.samples.data, tile.samples.pitch = worker.samples, job.pitch if rows.row_stride else 0
        cdef Gathered inside = Gathered(
            worker.samples, job.parts, tile.rows if rows.row_stride else 1, count, job.pitch
        )
        cdef Py_ssize_t head = (lo - tile.first) * sample if count > 0 else 0
        cdef Py_ssize_t tail = head + max(count, 0) * sample
        for row in range(inside.rows if count < length else 0):
            memset(worker.samples + row * job.pitch, 0, head)
            memset(worker.samples + row * job.pitch + tail, 0, length * sample - tail)
        if count > 0:
            inside.data += head
            vectors_for(job.word).gather(&rows, &inside)
            tile.following = rows
            tile.following.data += (count - 1) * rows.stride

    cdef void deliver(self, Worker *worker, Sink sink) noexcept nogil:
        """Pass the tile's outputs to the sink, leaving out any that have no place in the target."""
        sink.take(worker, &worker.tile.outputs, &worker.tile.places)


cdef Source ROWS = Source()
