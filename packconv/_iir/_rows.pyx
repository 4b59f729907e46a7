"""Shares out the rows of a recursive filter among threads, a vector's lanes at a time."""

cimport cython
cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer

from packconv._backends.threads cimport should_stop
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._loop cimport Tasks
from packconv._engine.arrays cimport data_of, strided
from packconv._engine.job cimport Worker
from packconv._engine.memory cimport Arena, reserve_bytes
from packconv._engine.strided cimport Strided, is_contiguous
from packconv._engine.vectors cimport Contiguous
from packconv._iir.recursion cimport MAX_STATES, Recursion, Rows, Sections

from packconv._backends import isa

cnp.import_array()

cdef enum:
    TILE = 1 << 14  # bytes of input that are filtered at a time
    TASK = 1 << 14  # the least samples in a task

STATES_LIMIT = MAX_STATES
_BUILDS = isa.builds_of("packconv._iir._recursion")


@cython.final
cdef class RowFilter(Tasks):
    """A filter with at most STATES_LIMIT states, for one caller at a time.

    The `coefficients` are as in recursion.pxd, and have the type to compute in.
    """

    cdef Sections sections
    cdef Recursion recursion
    cdef Strided x
    cdef Rows rows  # all of them
    cdef Py_ssize_t real_size, lanes, group
    cdef cnp.ndarray coefficients
    cdef object workers

    def __init__(self, cnp.ndarray coefficients not None, bint is_sos, workers):
        self.coefficients, self.workers = coefficients, workers
        self.real_size = cnp.PyArray_ITEMSIZE(coefficients)
        self.lanes = isa.VECTOR_BYTES // self.real_size
        self.sections = Sections(
            data_of(coefficients, cnp.PyArray_TYPE(coefficients), 2), coefficients.shape[0],
            coefficients.shape[1] // 2 - 1, is_sos,
        )
        loops = _BUILDS[self.real_size].LOOPS
        self.recursion = (<Recursion *>PyCapsule_GetPointer(loops, "packconv.loops"))[0]

    def apply(self, cnp.ndarray x not None, cnp.ndarray y not None, cnp.ndarray states not None):
        """Filter each row of x into that of y, which is contiguous, and update its `states`."""
        cdef Py_ssize_t count = x.shape[0], length = x.shape[1]
        self.x = strided(x)
        self.x.row_stride = x.strides[0]
        self.rows = Rows(
            NULL, <char *>cnp.PyArray_DATA(y),
            <char *>data_of(states, cnp.PyArray_TYPE(self.coefficients), 2), 0, y.strides[0], count,
            length,
        )
        self.group = self.lanes * (TASK // (self.lanes * length + 1) + 1)
        self.run((count + self.group - 1) // self.group, self.workers, count * length)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return reserve_bytes(arena, TILE)

    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t first = task * self.group, end = min(first + self.group, self.rows.count)
        while first < end:
            self.filter_rows(worker, first, min(self.lanes, end - first))
            first += self.lanes

    cdef void filter_rows(self, Worker *worker, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t size = self.real_size, pitch = TILE // (self.lanes if count > 1 else 1)
        cdef Contiguous tile = Contiguous(<char *>worker.sink, 1, count, 0, pitch)
        cdef Strided source = self.x
        cdef Rows rows = self.rows
        cdef Py_ssize_t left = rows.length
        source.data += first * source.row_stride
        rows.y += first * rows.y_pitch
        rows.states += first * self.sections.count * self.sections.order * size
        while left and not should_stop(&worker.poller):
            if is_contiguous(&source, size, 1):
                rows.x, rows.x_pitch, rows.length = source.data, source.row_stride, min(left, TASK)
            else:
                rows.length = tile.length = min(left, pitch // size)
                rows.x, rows.x_pitch = tile.data, pitch
                vectors_for(size).gather(&source, &tile)
            rows.count = count
            self.recursion(&self.sections, &rows)
            source.data += rows.length * source.stride
            rows.y += rows.length * size
            left -= rows.length
