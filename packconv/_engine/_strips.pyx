"""The source for N-D arrays, which gives each strip as one row. strips.py explains strips."""

cimport numpy as cnp
from libc.math cimport sqrt
from libc.string cimport memset

from packconv._engine._dispatch cimport vectors_for
from packconv._engine._loop cimport Sink, Source
from packconv._engine.job cimport MAX_AXES, Axis, Job, Offsets, Tile, Worker
from packconv._engine.memory cimport Arena, address, reserve_bytes
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous
from packconv._packing._in_use cimport survey
from packconv._packing.loops cimport Reals

import numpy as np

cnp.import_array()

# As in strips.py. `depth` and `width` are a strip's samples and outputs.
ctypedef struct StripAxis:
    Py_ssize_t origin, pitch, count, depth, width

# Of the `pitch` places along an axis of a strip, lo .. hi - 1 are in the caller's array.
ctypedef struct Side:
    Py_ssize_t pitch, lo, hi, stride

# Where one strip lies in an array. `corner` is the point at index `lo` along every axis.
ctypedef struct Box:
    Strided corner
    int n_parts, ndim
    Side[MAX_AXES] sides

# An iterator over places first .. end - 1 of a strip, which `row` holds. `outer` and `inner` are
# the lines that it last found in the box: in the array, and in `row`.
ctypedef struct Walk:
    Reals row
    Py_ssize_t first, at, end
    Strided outer
    Contiguous inner


cdef bint next_lines(const Box *box, Walk *walk) noexcept nogil:
    """Advance to the box's next part of a line, or lines of a plane. Return False at the end."""
    cdef const Side *along = &box.sides[box.ndim - 1]
    cdef const Side *across = along - 1
    cdef Py_ssize_t column, line, rest, lo, hi, lines, index, sample = walk.row.size * box.n_parts
    cdef bint inside
    cdef int i
    while walk.at < walk.end:
        column, rest = walk.at % along.pitch, walk.at // along.pitch
        line, lines = rest % across.pitch, 1
        lo, hi = max(column, along.lo), min(column + walk.end - walk.at, along.hi)
        walk.outer, inside = box.corner, lo < hi
        for i in range(box.ndim - 2, -1, -1):
            index, rest = rest % box.sides[i].pitch, rest // box.sides[i].pitch
            inside = inside and box.sides[i].lo <= index < box.sides[i].hi
            if inside:
                walk.outer.data += (index - box.sides[i].lo) * box.sides[i].stride
        if inside:
            if not column:
                lines = max(min((walk.end - walk.at) // along.pitch, across.hi - line), 1)
            walk.outer.data += (lo - along.lo) * along.stride
            walk.outer.row_stride = across.stride
            walk.inner = Contiguous(
                walk.row.data + (walk.at - column + lo - walk.first) * sample, box.n_parts, lines,
                hi - lo, along.pitch * sample,
            )
        walk.at += lines * along.pitch - column
        if inside:
            return True
    return False


cdef inline Walk walk_along(Reals row, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    cdef Walk walk
    memset(&walk, 0, sizeof(Walk))
    walk.row, walk.first, walk.at, walk.end = row, first, first, first + count
    return walk


cdef double norm_in_strip(const void *worker, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    """Return the 2-norm of the kept outputs among `count` from `first`, or 0 if not finite."""
    cdef const Worker *own = <const Worker *>worker
    cdef const Box *box = <const Box *>own.source
    cdef Reals row = Reals(own.outputs + first * own.job.real_size * box.n_parts, own.job.real_size)
    cdef Walk walk = walk_along(row, own.tile.lo + first, count)
    cdef Py_ssize_t line
    cdef double energy = 0
    while next_lines(box, &walk):
        for line in range(walk.inner.rows):
            row.data = walk.inner.data + line * walk.inner.pitch
            energy += survey(row, walk.inner.length * box.n_parts).energy
    return sqrt(energy) if energy * 0 == 0 else 0


cdef class StripSource(Source):
    """Gathers each strip's lines end to end, and discards the outputs whose windows wrap."""

    cdef cnp.ndarray table
    cdef const StripAxis *axes
    cdef Py_ssize_t ndim, count, length, start, outputs

    def __init__(self, strips):
        axes = [(origin, pitch, count, own[0], own[3]) for origin, pitch, own, count in strips.axes]
        self.table, self.ndim, self.count = np.array(axes, np.intp), len(axes), strips.count
        self.axes = <const StripAxis *>address(self.table)
        self.length, _, self.start, self.outputs = strips.row

    cdef void lay_out(self, Job *job, cnp.ndarray signal, kernels, cnp.ndarray target) noexcept:
        job.length, job.start, job.outputs = self.length, self.start, self.outputs
        job.gathers = job.scatters = True
        job.grid.rows, job.grid.outer_count = self.count, 1
        job.grid.inner = Axis(1, Offsets(0, 0, 0, 0, 0))  # so that a tile has one strip
        job.grid.outer[0] = Axis(self.count, Offsets(0, 0, 0, 0, 1))

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return reserve_bytes(arena, sizeof(Box))  # of the tile's outputs

    cdef void locate(
        self, const Job *job, Py_ssize_t strip, Box *samples, Box *outputs
    ) noexcept nogil:
        cdef const StripAxis *axis
        cdef Py_ssize_t own, first, origin, stride, end, i
        samples.corner, outputs.corner = job.signal, job.target
        samples.n_parts = outputs.n_parts = job.n_parts
        samples.ndim = outputs.ndim = self.ndim
        for i in range(self.ndim - 1, -1, -1):
            axis, stride = &self.axes[i], cnp.PyArray_STRIDE(<cnp.ndarray>job.target_array, i)
            own, strip = strip % axis.count * axis.width, strip // axis.count
            first = min(own, cnp.PyArray_DIM(<cnp.ndarray>job.target_array, i) - axis.width)
            outputs.sides[i] = Side(axis.pitch, own - first, axis.width, stride)
            outputs.corner.data += own * stride
            origin = axis.origin + first
            stride = cnp.PyArray_STRIDE(<cnp.ndarray>job.signal_array, i)
            end = min(cnp.PyArray_DIM(<cnp.ndarray>job.signal_array, i) - origin, axis.depth)
            samples.sides[i] = Side(axis.pitch, max(-origin, 0), end, stride)
            samples.corner.data += max(origin, 0) * stride

    cdef void read(self, Worker *worker) noexcept nogil:
        """Gather the tile's samples from its strip, with zeros for places outside the array."""
        cdef const Job *job = worker.job
        cdef Tile *tile = &worker.tile
        cdef Py_ssize_t line, sample = job.real_size * job.n_parts, count = tile.end - tile.first
        cdef Walk walk = walk_along(Reals(worker.samples, job.real_size), tile.first, count)
        cdef char *filled = worker.samples
        cdef char *start
        cdef Box box
        self.locate(job, tile.first_row.row, &box, <Box *>worker.source)
        walk.at, walk.end = max(walk.at, 0), min(walk.end, job.length)
        while next_lines(&box, &walk):
            vectors_for(job.real_size).gather(&walk.outer, &walk.inner)
            for line in range(walk.inner.rows):
                start = walk.inner.data + line * walk.inner.pitch
                if filled < start:
                    memset(filled, 0, start - filled)
                filled = start + walk.inner.length * sample
        memset(filled, 0, worker.samples + count * sample - filled)
        tile.samples = Contiguous(worker.samples, job.n_parts, 1, count, 0)
        tile.places.data, tile.following.data, tile.norm_of_kept = NULL, NULL, norm_in_strip

    cdef void deliver(self, Worker *worker, Sink sink) noexcept nogil:
        cdef Reals row = Reals(worker.outputs, worker.job.real_size)
        cdef Walk walk = walk_along(row, worker.tile.lo, worker.tile.outputs.length)
        while next_lines(<const Box *>worker.source, &walk):
            sink.take(worker, &walk.inner, &walk.outer)
