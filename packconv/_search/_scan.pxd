"""The classes of _scan.pyx that the summed screen uses too."""

from packconv._engine._loop cimport Driver, Sink
from packconv._engine.job cimport Worker
from packconv._search.peaks cimport Track
from packconv._search.scores cimport STAGES, Bank, Screen

# The templates first .. end - 1, and the windows lo .. hi - 1 of one section of the signal.
ctypedef struct Batch:
    Py_ssize_t section, first, end, lo, hi


cdef class TemplateDriver(Driver):
    cdef Bank bank
    cdef Py_ssize_t tile
    cdef object workers
    cdef list owned
    cdef int add_screen(self, Screen *screen, planned) except -1

cdef class TemplateSink(Sink):
    cdef Py_ssize_t first, step
    cdef Batch begin(self, Worker *worker) noexcept nogil

cdef class MatchSink(TemplateSink):
    cdef Track *tracks
    cdef Py_ssize_t templates, count, distance
    cdef bint is_dense
    cdef object arrays
    cdef const double *threshold_of
    cdef const double *full_of
    cdef const Py_ssize_t *end_of
    cdef Py_ssize_t[STAGES] tally
    cdef readonly Py_ssize_t sums  # how many windows of channels were summed directly
