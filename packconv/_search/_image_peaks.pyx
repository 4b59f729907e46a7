"""Lists the windows of an N-D array that may be peaks, and picks the matches among them.

The estimates of _coefficients/_tiles.pyx only rule windows out. A *candidate* is a window that may
reach the threshold, and that no neighbour is sure to beat. Candidates are tried from the highest
bound down, so most of those near a match are dropped before they need a direct sum.
"""

cimport cython
cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.math cimport INFINITY, NAN, fabs, hypot, isfinite, isnan
from libc.stdlib cimport llabs
from libc.string cimport memcpy

from packconv._backends.threads cimport cancel, should_stop
from packconv._coefficients._tiles cimport Scoring, TileScores
from packconv._engine.arrays cimport doubles_of, indices_of
from packconv._engine.job cimport Worker
from packconv._engine.memory cimport Arena, allocate, reserve_bytes, unfence

from heapq import heappop, heappush

import numpy as np

cnp.import_array()

ctypedef struct Candidate:
    Py_ssize_t template, place  # the latter counts all of the array's windows, in order
    double high

CANDIDATE = np.dtype([("template", np.intp), ("place", np.intp), ("high", float)])

# One thread's list.
ctypedef struct Listing:
    Candidate *items
    Py_ssize_t count, room
    double *best  # for each template, a heap of the best lower bounds, with the least first


cdef inline double bound(
    const Scoring *state, Py_ssize_t window, double unit, Py_ssize_t real_size
) noexcept nogil:
    """Return the most that a window's height can be, or the least if the `unit` is negated."""
    if real_size == 4:
        return (<float *>state.scores)[window] + (<float *>state.errors)[window] * unit
    return (<double *>state.scores)[window] + (<double *>state.errors)[window] * unit


cdef void replace_least(double *heap, Py_ssize_t size, double value) noexcept nogil:
    cdef Py_ssize_t at = 0, child = 1
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[at], at, child = heap[child], child, 2 * child + 1
    heap[at] = value


@cython.final
cdef class CandidateTiles(TileScores):
    cdef bint absolute
    cdef double *thresholds
    cdef const Py_ssize_t *counts  # of windows, along each axis
    cdef const Py_ssize_t *edges  # for each window, two bits for each axis: whether it is at an end
    cdef const Py_ssize_t *neighbours  # for each, its offset and the edges beyond which it lies
    cdef Py_ssize_t kept, neighbour_count
    cdef list lists

    def list_candidates(self, thresholds, kept, absolute, counts, edges, neighbours, workers):
        """Return the candidates as records of type CANDIDATE, in any order.

        If `kept` is not 0, each threshold is raised to a height that so many are sure to reach.
        """
        self.thresholds, self.kept, self.absolute = doubles_of(thresholds, 1), kept, absolute
        self.edges, self.neighbours = indices_of(edges, 1), indices_of(neighbours, 2)
        self.counts, self.neighbour_count, self.lists = indices_of(counts, 1), len(neighbours), []
        self.run_tiles(workers)
        return np.frombuffer(b"".join(self.lists), CANDIDATE)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef Scoring *state = self.reserve_scoring(worker, arena)
        cdef Py_ssize_t each = max(self.kept, 1), i
        cdef Listing listing = Listing(
            NULL, 0, 0, <double *>reserve_bytes(arena, 8 * self.count * each)
        )
        cdef void *own = reserve_bytes(arena, sizeof(Listing))
        if state:
            state.own = memcpy(own, &listing, sizeof(Listing))
            for i in range(self.count * each):
                listing.best[i] = self.thresholds[i // each]
        return state

    cdef void finish(self, Worker *worker) noexcept:
        cdef Listing *listing = <Listing *>(<Scoring *>worker.sink).own
        cdef Py_ssize_t i
        for i in range(self.count if self.kept else 0):
            self.thresholds[i] = max(self.thresholds[i], listing.best[i * self.kept])
        try:
            self.lists.append(
                PyBytes_FromStringAndSize(<char *>listing.items, listing.count * sizeof(Candidate))
            )
        except MemoryError as error:
            cancel(&worker.poller, error)
        PyMem_RawFree(listing.items)

    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil:
        cdef Scoring *state = <Scoring *>worker.sink
        cdef Py_ssize_t size = self.narrow.real_size, template, window
        cdef char *imaginary = state.scores + self.pitch * size if self.parts == 2 else NULL
        cdef double *best
        cdef double unit
        self.begin_tile(state, task)
        for template in range(self.count):
            if should_stop(&worker.poller):
                return
            best, window = (<Listing *>state.own).best + template * max(self.kept, 1), -1
            unit = state.units[template]
            self.estimate(state, template)
            if self.absolute:
                self.loops.take_magnitudes(state.scores, imaginary, self.windows)
            while True:
                window = self.loops.next_candidate(
                    state.scores, state.errors, unit, best[0], window + 1, self.windows
                )
                if window == self.windows:
                    break
                if self.is_candidate(state, window, unit):
                    self.add(state, template, window, bound(state, window, unit, size))
                    if self.kept and best[0] < bound(state, window, -unit, size) < INFINITY:
                        replace_least(best, self.kept, bound(state, window, -unit, size))

    cdef bint is_candidate(self, Scoring *state, Py_ssize_t window, double unit) noexcept nogil:
        cdef Py_ssize_t size = self.narrow.real_size, i
        cdef double high = bound(state, window, unit, size)
        if not self.is_window[window]:
            return False
        for i in range(self.neighbour_count):
            if not self.edges[window] & self.neighbours[2 * i + 1]:
                if bound(state, window + self.neighbours[2 * i], -unit, size) > high:
                    return False
        return self.owns(state, window, self.ndim)

    cdef void add(
        self, Scoring *state, Py_ssize_t template, Py_ssize_t window, double high
    ) noexcept nogil:
        cdef Listing *listing = <Listing *>state.own
        cdef Py_ssize_t place = 0, axis
        cdef void *larger
        if listing.count == listing.room:
            larger = PyMem_RawRealloc(listing.items, (2 * listing.room + 64) * sizeof(Candidate))
            if not larger:
                with gil:
                    cancel(&state.worker.poller, MemoryError("too many peaks; raise threshold"))
                return
            listing.items, listing.room = <Candidate *>larger, 2 * listing.room + 64
        for axis in range(self.ndim):
            place = place * self.counts[axis] + state.origin[axis] + window // self.steps[axis]
            window %= self.steps[axis]
        listing.items[listing.count] = Candidate(template, place, high)
        listing.count += 1


@cython.final
cdef class Neighbourhoods:
    """Knows which of some points lie near one that was taken: nearer than `distances` on all axes.

    The rows of `indices` must be sorted by their first column.
    """

    cdef const Py_ssize_t *indices
    cdef const Py_ssize_t *distances
    cdef Py_ssize_t count, ndim
    cdef char *is_dropped
    cdef object owned

    def __init__(self, indices, distances):
        self.owned = indices, distances, bytearray(len(indices))
        self.indices, self.distances = indices_of(indices, 2), indices_of(distances, 1)
        self.count, self.ndim, self.is_dropped = len(indices), len(distances), self.owned[2]

    cpdef bint take(self, Py_ssize_t point):
        """Take a point and return True, unless it is near one that was taken before."""
        cdef const Py_ssize_t *own = self.indices + point * self.ndim
        cdef const Py_ssize_t *other
        cdef Py_ssize_t step, at, axis
        if self.is_dropped[point]:
            return False
        for step in range(-1, 2, 2):
            at = point + step
            while 0 <= at < self.count:
                other = self.indices + at * self.ndim
                if llabs(other[0] - own[0]) >= self.distances[0]:
                    break
                for axis in range(1, self.ndim):
                    if llabs(other[axis] - own[axis]) >= self.distances[axis]:
                        break
                else:
                    self.is_dropped[at] = True
                at += step
        return True


def _from_the_highest(highs):
    """Return a stable order. NumPy's own is five times as slow as these two sorts."""
    order = np.argsort(-highs)
    ranks = np.cumsum(highs[order] != np.roll(highs[order], 1))
    return np.sort(ranks * len(highs) + order) % max(len(highs), 1)


@cython.final
cdef class MatchPicker(TileScores):
    """Scores windows directly, for one caller at a time."""

    cdef Scoring *state
    cdef bint absolute
    cdef const Py_ssize_t *counts  # of windows, along each axis
    cdef const Py_ssize_t *moves  # to each neighbour: first a step back and forth along each axis
    cdef Py_ssize_t move_count
    cdef object held

    def __init__(self, planes, tiling, absolute, counts, moves):
        TileScores.__init__(self, planes, tiling, 0)
        cdef Arena arena = Arena(NULL, 0)
        self.reserve_templates(&arena)
        self.held, arena.used = (counts, moves, allocate(arena.used, &arena.start)), 0
        self.state, self.absolute = self.reserve_templates(&arena), absolute
        unfence(arena.start, arena.used)
        self.counts, self.moves = indices_of(counts, 1), indices_of(moves, 2)
        self.move_count = len(moves)
        self.read_templates(self.state, 0)

    cdef double height(
        self, Py_ssize_t template, const Py_ssize_t *index, const Py_ssize_t *move, double *value
    ) noexcept nogil:
        """Return the height of the window at `index`, or a `move` from it; NaN beyond the ends."""
        cdef const char *corner = self.window_sheets.lines.data
        cdef Py_ssize_t axis, at
        for axis in range(self.ndim):
            at = index[axis] + (move[axis] if move else 0)
            if not 0 <= at < self.counts[axis]:
                return NAN
            corner += at * self.strides[axis]
        self.score(self.state, template, corner, value)
        cdef double size = hypot(value[0], value[1]) if self.parts == 2 else fabs(value[0])
        if isnan(value[0]) or isnan(value[1]):  # channels overflowed with opposite signs
            size = value[0] = value[1] = 0
        if self.divides and size > 1 - 1e-14:
            value[0], value[1], size = value[0] / size, value[1] / size, 1
        return size if self.absolute else value[0]

    cdef list fractions(self, Py_ssize_t template, const Py_ssize_t *index, double height):
        """Return a parabola's vertex along each axis, or None if a neighbour is higher."""
        cdef double[2] value
        cdef double rise = 0, fall, vertex
        cdef list vertices = []
        cdef Py_ssize_t move
        for move in range(self.move_count):
            fall = height - self.height(template, index, self.moves + move * self.ndim, value)
            if fall < 0:
                return None
            if move % 2 and move < 2 * self.ndim:
                vertex = (rise - fall) / (rise + fall) / 2
                vertices.append(vertex if isfinite(vertex) else 0)
            rise = fall
        return vertices

    def pick(
        self, Py_ssize_t template, Neighbourhoods points not None, highs, double threshold, top
    ):
        """Return a template's matches, as the number of a point, a height, a score and fractions.

        The points are its candidates, in the array's order. Of equals, the first is the better.
        """
        order = _from_the_highest(highs)
        cdef const Py_ssize_t *turns = indices_of(order, 1)
        cdef const double *bounds = doubles_of(highs, 1)
        cdef Py_ssize_t turn, point = 0, best
        cdef list matches = [], scored = []
        cdef double[2] value
        cdef double height
        for turn in range(points.count + 1):
            if turn < points.count:
                point = turns[turn]
                if points.is_dropped[point]:
                    continue
            while scored and (turn == points.count or scored[0] < (-bounds[point], point)):
                PyErr_CheckSignals()
                lowered, best, score = heappop(scored)
                if points.is_dropped[best]:
                    continue
                vertices = self.fractions(template, points.indices + best * self.ndim, -lowered)
                if vertices is not None and points.take(best):
                    matches.append((best, -lowered, score, vertices))
                    if len(matches) == top:
                        return matches
            if turn < points.count and not points.is_dropped[point]:
                PyErr_CheckSignals()
                height = self.height(template, points.indices + point * self.ndim, NULL, value)
                if height >= threshold:
                    heappush(scored, (-height, point, complex(value[0], value[1])))
        return matches
