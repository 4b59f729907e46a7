"""Lists the peaks of templates' scores in an N-D array. images.py says how they become matches.

The estimates of _coefficients/_tiles.pyx only rule windows out. A window that may reach the
threshold, and that no neighbour is sure to beat, is summed directly, and so is any neighbour that
might beat it.
"""

cimport cython
cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.math cimport fabs, hypot, isnan
from libc.string cimport memcpy, memset

from packconv._backends.threads cimport cancel, should_stop
from packconv._coefficients._tiles cimport Scoring, TileScores
from packconv._engine.arrays cimport doubles_of, indices_of
from packconv._engine.job cimport Worker
from packconv._engine.memory cimport Arena, reserve_bytes

import numpy as np

cnp.import_array()

ctypedef struct Peak:
    Py_ssize_t template, tile, window
    double height

PEAK = np.dtype([("template", np.intp), ("tile", np.intp), ("window", np.intp), ("height", float)])

# One thread's state.
ctypedef struct Listing:
    Peak *peaks
    Py_ssize_t count, room
    double *best  # for each template, a heap of the heights of its best peaks, with the least first
    double *heights  # for each window, if it `is_known`
    char *is_known


cdef inline double real_at(const char *array, Py_ssize_t i, Py_ssize_t real_size) noexcept nogil:
    return (<const float *>array)[i] if real_size == 4 else (<const double *>array)[i]


cdef inline double bound(
    const Scoring *state, Py_ssize_t window, double unit, Py_ssize_t real_size
) noexcept nogil:
    """Return the most that a window's height can be, or the least if the `unit` is negated."""
    cdef double error = real_at(state.errors, window, real_size) * unit
    return real_at(state.scores, window, real_size) + error


cdef void settle(double *value, bint divides) noexcept nogil:
    """Make a coefficient within rounding of 1 equal to it, and a sum that overflowed 0."""
    cdef double size = hypot(value[0], value[1]) if value[1] else fabs(value[0])
    if isnan(value[0]) or isnan(value[1]):
        value[0] = value[1] = 0
    elif divides and size > 1 - 1e-14:
        value[0], value[1] = value[0] / size, value[1] / size


cdef void replace_least(double *heap, Py_ssize_t size, double value) noexcept nogil:
    cdef Py_ssize_t at = 0, child = 1
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[at], at, child = heap[child], child, 2 * child + 1
    heap[at] = value


@cython.final
cdef class PeakTiles(TileScores):
    cdef bint absolute
    cdef const double *thresholds
    cdef const Py_ssize_t *edges  # for each window, two bits for each axis: whether it is at an end
    cdef const Py_ssize_t *neighbours  # for each, its offset and the edges beyond which it lies
    cdef Py_ssize_t kept, neighbour_count
    cdef list lists

    def list_peaks(self, thresholds, Py_ssize_t kept, absolute, edges, neighbours, workers):
        """Return the peaks that reach their thresholds, as records of type PEAK in any order.

        If `kept` is not 0, a peak may be left out once its template has that many higher ones.
        """
        self.thresholds, self.kept, self.absolute = doubles_of(thresholds, 1), kept, absolute
        self.edges, self.neighbours = indices_of(edges, 1), indices_of(neighbours, 2)
        self.neighbour_count, self.lists = len(neighbours), []
        self.run_tiles(workers)
        return np.frombuffer(b"".join(self.lists), PEAK)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef Scoring *state = self.reserve_scoring(worker, arena)
        cdef Py_ssize_t each = max(self.kept, 1), i
        cdef Listing listing = Listing(
            NULL, 0, 0, <double *>reserve_bytes(arena, 8 * self.count * each),
            <double *>reserve_bytes(arena, 8 * self.windows), reserve_bytes(arena, self.windows),
        )
        cdef void *own = reserve_bytes(arena, sizeof(Listing))
        if state:
            state.own = memcpy(own, &listing, sizeof(Listing))
            for i in range(self.count * each):
                listing.best[i] = self.thresholds[i // each]
        return state

    cdef void finish(self, Worker *worker) noexcept:
        cdef Listing *listing = <Listing *>(<Scoring *>worker.sink).own
        try:
            self.lists.append(
                PyBytes_FromStringAndSize(<char *>listing.peaks, listing.count * sizeof(Peak))
            )
        except MemoryError as error:
            cancel(&worker.poller, error)
        PyMem_RawFree(listing.peaks)

    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil:
        cdef Scoring *state = <Scoring *>worker.sink
        cdef Listing *listing = <Listing *>state.own
        cdef char *imaginary = state.scores + self.pitch * self.narrow.real_size
        cdef Py_ssize_t template, window
        cdef double *best
        self.begin_tile(state, task)
        for template in range(self.count):
            best, window = listing.best + template * max(self.kept, 1), -1
            self.estimate(state, template)
            if self.absolute:
                self.loops.take_magnitudes(
                    state.scores, imaginary if self.parts == 2 else NULL, self.windows
                )
            memset(listing.is_known, 0, self.windows)
            while not should_stop(&worker.poller):
                window = self.next_candidate(state, template, best[0], window + 1)
                if window == self.windows:
                    break
                if self.is_peak(state, template, window, best[0]):
                    self.add(state, Peak(template, task, window, listing.heights[window]))
                    if self.kept:
                        replace_least(best, self.kept, listing.heights[window])

    cdef Py_ssize_t next_candidate(
        self, Scoring *state, Py_ssize_t template, double threshold, Py_ssize_t window
    ) noexcept nogil:
        """Return the next window that the estimates do not rule out, or else `windows`."""
        cdef double unit = state.units[template], high
        cdef Py_ssize_t size = self.narrow.real_size, other, i
        while True:
            window = self.loops.next_candidate(
                state.scores, state.errors, unit, threshold, window, self.windows
            )
            if window == self.windows:
                return window
            high = bound(state, window, unit, size)
            for i in range(self.neighbour_count):
                other = window + self.neighbours[2 * i]
                if not self.is_window[window] or (
                    not self.edges[window] & self.neighbours[2 * i + 1]
                    and bound(state, other, -unit, size) > high
                ):
                    break
            else:
                if self.owns(state, window, self.ndim):
                    return window
            window += 1

    cdef bint is_peak(
        self, Scoring *state, Py_ssize_t template, Py_ssize_t window, double threshold
    ) noexcept nogil:
        cdef double height = self.height(state, template, window), high
        cdef Py_ssize_t size = self.narrow.real_size, other, i
        if height < threshold:
            return False
        for i in range(self.neighbour_count):
            if not self.edges[window] & self.neighbours[2 * i + 1]:
                other = window + self.neighbours[2 * i]
                high = bound(state, other, state.units[template], size)
                if not high <= height and self.height(state, template, other) > height:
                    return False
        return True

    cdef double height(self, Scoring *state, Py_ssize_t template, Py_ssize_t window) noexcept nogil:
        """Return the true height of a window. It has no error only if it is flat or in a gap."""
        cdef Listing *listing = <Listing *>state.own
        cdef double[2] value = [0, 0]
        if not listing.is_known[window]:
            if real_at(state.errors, window, self.narrow.real_size):
                self.score(state, template, self.corner_of(state, window), value)
                settle(value, self.divides)
            listing.heights[window] = hypot(value[0], value[1]) if self.absolute else value[0]
            listing.is_known[window] = True
        return listing.heights[window]

    cdef void add(self, Scoring *state, Peak peak) noexcept nogil:
        cdef Listing *listing = <Listing *>state.own
        cdef void *larger
        if listing.count == listing.room:
            larger = PyMem_RawRealloc(listing.peaks, (2 * listing.room + 64) * sizeof(Peak))
            if not larger:
                with gil:
                    cancel(&state.worker.poller, MemoryError("too many peaks; raise threshold"))
                return
            listing.peaks, listing.room = <Peak *>larger, 2 * listing.room + 64
        listing.peaks[listing.count] = peak
        listing.count += 1


@cython.final
cdef class WindowScores(TileScores):
    """The true scores of some windows."""

    cdef const Py_ssize_t *wanted
    cdef double *values

    def scores(self, wanted, workers):
        """Return as a complex number the score of each row of `wanted`: a template and an index."""
        values = np.empty((len(wanted), 2))
        self.wanted, self.values = indices_of(wanted, 2), doubles_of(values, 2)
        self.run(len(wanted), workers, 0.4 * len(wanted) * self.planes * self.size)
        return values.view(complex)[:, 0]

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return self.reserve_scoring(worker, arena)

    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil:
        cdef Scoring *state = <Scoring *>worker.sink
        cdef const Py_ssize_t *row = self.wanted + task * (self.ndim + 1)
        cdef const char *corner = self.window_sheets.lines.data
        cdef Py_ssize_t axis
        if not state.prepared:
            self.read_templates(state, 0)
        for axis in range(self.ndim):
            corner += row[1 + axis] * self.strides[axis]
        self.score(state, row[0], corner, self.values + 2 * task)
        settle(self.values + 2 * task, self.divides)


def suppress(indices, order, distances, Py_ssize_t top):
    """Return the numbers of the peaks that are taken in that `order`, up to `top` of them.

    One is dropped if a peak that was taken is nearer than `distances` on every axis. The rows of
    `indices` must be sorted by their first column.
    """
    cdef const Py_ssize_t *index = indices_of(indices, 2)
    cdef const Py_ssize_t *distance = indices_of(distances, 1)
    cdef const Py_ssize_t *turns = indices_of(order, 1)
    cdef Py_ssize_t count = len(order), ndim = len(distances), peak, other, step, axis
    cdef const Py_ssize_t *own
    cdef bytearray flags = bytearray(count)
    cdef char *is_dropped = flags
    cdef list taken = []
    for peak in turns[:count]:
        if is_dropped[peak]:
            continue
        taken.append(peak)
        if len(taken) == top:
            break
        PyErr_CheckSignals()
        own = index + peak * ndim
        for step in range(-1, 2, 2):
            other = peak + step
            while 0 <= other < count and abs(index[other * ndim] - own[0]) < distance[0]:
                for axis in range(1, ndim):
                    if abs(index[other * ndim + axis] - own[axis]) >= distance[axis]:
                        break
                else:
                    is_dropped[other] = True
                other += step
    return np.array(taken, np.intp)
