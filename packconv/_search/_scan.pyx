# The sink of a search. It writes no score, and keeps each template's matches.

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.string cimport memcpy, memset

from packconv._backends.runtime.arrays cimport doubles_of, indices_of
from packconv._backends.runtime.cancel cimport should_stop
from packconv._backends.runtime.memory cimport Arena, address, carve
from packconv._blocks.find.bank cimport SCREENS
from packconv._blocks.find.ladder cimport Ladder, search_tile
from packconv._blocks.find.picker cimport turn_to
from packconv._blocks.find.products cimport Ahead
from packconv._blocks.find.room cimport carve_screener
from packconv._blocks.find.scores cimport Scorer
from packconv._blocks.find.screener cimport free_layers, lay_out_blocks
from packconv._blocks.find.track cimport Peak, Peaks, Track, push
from packconv._blocks.scheduler.job cimport Job, Tile, Worker

import numpy


cdef int load_peaks(
    Track *tracks, cnp.ndarray counts, cnp.ndarray records, bint plateaus
) except -1:
    cdef const Peak *peak = <const Peak *>address(records)
    cdef Peaks *peaks
    cdef Py_ssize_t i
    for i in range(counts.shape[0]):
        peaks = &tracks[i].plateau if plateaus else &tracks[i].peaks
        peaks.count = 0
        while peaks.count < indices_of(counts, 1)[i]:
            if not push(peaks, peak):
                raise MemoryError("no memory for the peaks of a search")
            peak += 1
    return 0


cdef inline Peaks peaks_of(const Track *track, int kind) noexcept:
    """Return a view of a track's waiting peaks, its plateau or its matches, for `kind` 0 to 2."""
    cdef Py_ssize_t waiting = track.peaks.count - track.matches
    if kind == 0 and waiting:
        return Peaks(&track.peaks.items[track.matches], waiting, 0)
    if kind == 0:
        return Peaks(NULL, 0, 0)
    return track.plateau if kind == 1 else Peaks(track.peaks.items, track.matches, 0)


cdef tuple unload_peaks(const Track *tracks, Py_ssize_t templates, dtype, int kind):
    counts = numpy.empty(templates, numpy.intp)
    cdef Py_ssize_t *count = indices_of(counts, 1)
    cdef Py_ssize_t total = 0, i
    for i in range(templates):
        count[i] = peaks_of(&tracks[i], kind).count
        total += count[i]
    records = numpy.empty(total, dtype)
    cdef Peak *to = <Peak *>address(records)
    for i in range(templates):
        if count[i]:
            memcpy(to, peaks_of(&tracks[i], kind).items, count[i] * sizeof(Peak))
            to += count[i]
    return counts, records


cdef inline Ahead next_samples(const Worker *worker) noexcept nogil:
    """Return the samples that the next tile adds, if they are of one channel and lie close."""
    cdef const Job *job = worker.job
    cdef const Tile *tile = &worker.tile
    cdef Py_ssize_t count = min(job.tile, job.length - tile.end)
    if tile.rows > 1 or count <= 0 or not 0 < job.signal.stride <= 16:
        return Ahead(NULL, 0)
    cdef const char *row = job.signal.data + tile.first_row.signal
    return Ahead(row + tile.end * job.signal.stride, count * job.signal.stride)


@cython.final
cdef class MatchSink(TemplateSink):
    """Keeps a track for each template on each of some legs, over any number of runs.

    `thresholds` and `ends` have a value for each template; an end is its number of windows.
    """

    cdef Track *tracks
    cdef Py_ssize_t templates, count, distance
    cdef bint is_dense
    cdef object thresholds, ends
    cdef const double *threshold_of
    cdef const Py_ssize_t *end_of
    cdef Py_ssize_t[SCREENS + 1] tally
    cdef readonly Py_ssize_t sums  # how many windows of channels were summed directly

    def __init__(self, legs, thresholds, ends, distance, is_dense):
        self.thresholds, self.ends = thresholds, ends
        self.threshold_of, self.end_of = doubles_of(thresholds, 1), indices_of(ends, 1)
        self.templates, self.distance, self.is_dense = len(ends), distance, is_dense
        self.tracks = <Track *>PyMem_RawCalloc(legs * self.templates, sizeof(Track))
        if not self.tracks:
            raise MemoryError("no memory for a search")
        self.count = legs * self.templates

    def __dealloc__(self):
        cdef Py_ssize_t index
        for index in range(self.count):
            PyMem_RawFree(self.tracks[index].peaks.items)
            PyMem_RawFree(self.tracks[index].plateau.items)
        PyMem_RawFree(self.tracks)

    def load(self, Py_ssize_t leg, cnp.ndarray credits, waiting, plateaus):
        """Start a leg afresh from its tracks' state. Peaks are given as `unload` returns them."""
        cdef Track *tracks = &self.tracks[leg * self.templates]
        cdef Py_ssize_t i
        for i in range(self.templates):
            memcpy(tracks[i].credits, indices_of(credits, 2) + i * SCREENS, sizeof(tracks.credits))
            tracks[i].matches = 0
        load_peaks(tracks, waiting[0], waiting[1], False)
        load_peaks(tracks, plateaus[0], plateaus[1], True)

    def unload(self, Py_ssize_t leg, dtype):
        """Return a leg's credits, waiting peaks, plateaus and matches.

        Each of the last three is a count for each template, and then the peaks of all.
        """
        cdef Track *tracks = &self.tracks[leg * self.templates]
        cdef Py_ssize_t i
        credits = numpy.empty((self.templates, SCREENS), numpy.intp)
        for i in range(self.templates):
            memcpy(indices_of(credits, 2) + i * SCREENS, tracks[i].credits, sizeof(tracks.credits))
        return credits, *[unload_peaks(tracks, self.templates, dtype, kind) for kind in range(3)]

    @property
    def windows(self):
        """How many windows of templates each screen has finished, and then exact sums alone."""
        return [self.tally[screen] for screen in range(SCREENS + 1)]

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef void *kept = carve(arena, sizeof(Ladder))
        cdef Ladder ladder
        memset(&ladder, 0, sizeof(Ladder))
        carve_screener(&ladder.screener, &ladder.picker.screened, worker, arena, self.is_dense)
        ladder.picker.poller = ladder.screener.multiplier.poller
        ladder.picker.scorer = <Scorer *>worker.driver
        ladder.picker.distance, ladder.picker.is_dense = self.distance, self.is_dense
        return memcpy(kept, &ladder, sizeof(Ladder)) if kept else NULL

    cdef void fill(self, Worker *worker) noexcept nogil:
        cdef Ladder *ladder = <Ladder *>worker.sink
        cdef Batch batch = self.begin(worker)
        cdef Track *tracks = &self.tracks[batch.leg * self.templates]
        cdef Py_ssize_t template, end
        lay_out_blocks(&ladder.screener, ladder.picker.scorer, batch.lo, batch.hi)
        ladder.screener.multiplier.following = next_samples(worker)
        ladder.tiles = batch.lo // worker.job.tile
        for template in range(batch.first, batch.end):
            end = self.end_of[template]
            if batch.lo < end and not should_stop(&worker.poller):
                turn_to(&ladder.picker, template, &tracks[template])
                ladder.picker.threshold, ladder.picker.end = self.threshold_of[template], end
                search_tile(ladder, batch.lo, min(batch.hi, end))

    cdef void finish(self, Worker *worker) noexcept:
        cdef int screen
        free_layers(&(<Ladder *>worker.sink).screener)
        self.sums += (<Scorer *>worker.driver).sums
        for screen in range(SCREENS + 1):
            self.tally[screen] += (<Ladder *>worker.sink).windows[screen]
