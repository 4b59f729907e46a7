"""The driver of a search, and its sinks. One keeps the matches, and one takes a sample of scores.

The driver gives a sink the exact score of any window of a tile, and the sink asks only for those
that its screens cannot rule out. No array of all the scores is ever written.

The signal has the axes (sections, 1, channels, samples). The target has (sections, batches,
channels, windows), and strides of 0 on the last two. A task takes one batch of templates along one
section.
"""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from cpython.object cimport PyObject
from libc.math cimport sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from packconv._backends.cores cimport functions_of
from packconv._backends.threads cimport should_stop
from packconv._engine._kernels cimport Kernels
from packconv._engine._loop cimport ROWS, Driver, Sink, begin_job, run_job
from packconv._engine.arrays cimport doubles_of, indices_of
from packconv._engine.job cimport NOT_RUN, Job, Tile, Worker, count_tasks
from packconv._engine.memory cimport Arena, address, allocate, reserve_bytes
from packconv._search.cascade cimport Cascade, is_too_short, search_tile
from packconv._search.masks cimport Mask
from packconv._search.peaks cimport Peak, PeakList, Track, push, select_template
from packconv._search.products cimport Ahead
from packconv._search.scores cimport (
    DOUBLE, PACKED, SCREENS, SINGLE, STAGES, Bank, Score, Scorer, Screen, Spectrum, begin_tile,
    compute_score, reserve_scorer,
)
from packconv._search.screens cimport (
    Screened, Screener, estimate_scores, estimated_score, free_subsets, lay_out_blocks, real_at,
    reserve_screener, settle_for_estimate,
)

import numpy

cnp.import_array()


cdef class TemplateDriver(Driver):
    """Holds templates of one length and a plan for them. bank.py makes it."""

    def __init__(self, templates, plan, python_core, workers, kept_rows):
        cdef Bank *bank = &self.bank
        rows = templates.rows.view("d")
        self.source, self.workers, self.tile = ROWS, workers, plan.tile
        self.owned = [templates, python_core]
        bank.templates, bank.terms, bank.taps = templates.rows.shape
        bank.n_parts, bank.absolute = rows.shape[2] // bank.taps, templates.absolute
        bank.centres, bank.normalizes = templates.centres, bool(templates.normalize)
        bank.is_joint, bank.compute = templates.normalize == "joint", compute_score
        bank.kept_rows = kept_rows
        bank.rows, bank.scales = doubles_of(rows, 3), doubles_of(templates.scales, 2)
        bank.norms, bank.weights = doubles_of(templates.norms, 2), doubles_of(templates.weights, 2)
        bank.offsets = indices_of(templates.offsets, 2)
        channels, masks = templates.channels, templates.masks
        self.owned += templates.totals, numpy.linalg.norm(templates.weights, axis=1)
        bank.totals, bank.weight_norms = doubles_of(self.owned[2], 1), doubles_of(self.owned[3], 1)
        bank.channels, bank.signal_rows = len(channels.used), indices_of(channels.used, 1)
        bank.channel_of = indices_of(channels.of_rows, 2)
        bank.min_offsets = indices_of(channels.min_offsets, 1)
        bank.mask_of, bank.has_masks = indices_of(masks.of_rows, 2), len(masks.runs) > 1
        self.owned.append(allocate(len(masks.runs) * sizeof(Mask), <char **>&bank.masks))
        for index, runs in enumerate(masks.runs):
            (<Mask *>bank.masks)[<Py_ssize_t>index] = Mask(
                indices_of(runs, 2), len(runs), sum(runs[:, 1].tolist())
            )
        bank.reach, bank.spread = templates.reach, templates.spread
        bank.size, bank.hop, bank.segment = plan.size, plan.hop, plan.segment
        bank.sum_nanoseconds, bank.python_core = plan.sum_nanoseconds, <PyObject *>python_core
        for index, screen in enumerate(plan.screens):
            if screen is not None:
                self.add_screen(&bank.screens[<int>index], screen)
        if bank.screens[<int>PACKED].slots:
            bank.base, bank.signal_norm, bank.template_norm, slack = plan.levels
            bank.min_threshold = slack * bank.normalizes

    cdef int add_screen(self, Screen *screen, planned) except -1:
        screen.slots, screen.real_size = planned.scheme.slots, planned.scheme.real_size
        screen.rounding, screen.nanoseconds = planned.rounding, planned.nanoseconds
        if planned.core is None:
            return 0
        table = planned.core.table()
        self.owned.append(table)
        screen.core, screen.table = functions_of(planned.core), <void *><size_t>table.address
        cdef Py_ssize_t rows = self.bank.templates * self.bank.terms
        screen.spectra = <Spectrum *>PyMem_RawCalloc(rows, sizeof(Spectrum))
        if not screen.spectra:
            raise MemoryError("no memory for the templates")
        return 0

    def __dealloc__(self):
        cdef Py_ssize_t index, row
        cdef Spectrum *spectra
        for index in range(SCREENS):
            spectra = self.bank.screens[index].spectra
            for row in range(self.bank.templates * self.bank.terms if spectra else 0):
                PyMem_RawFree(spectra[row].memory)
            PyMem_RawFree(spectra)

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        """Score the windows from sample `start` on. It needs no `kernels` and no `log`."""
        cdef Job job
        job.real_size, job.n_parts, job.setting = 8, self.bank.n_parts, &self.bank
        job.start, job.up, job.down = start, 1, 1
        job.before, job.after, job.pads = 1, self.bank.reach, True  # peaks need their neighbours
        if not begin_job(&job, self, signal, target, sink):
            return NOT_RUN
        self.source.lay_out(&job, signal, target, target)
        return run_job(&job, self.workers, 1e9, False)

    cdef void cut(self, Job *job) noexcept:
        job.task, job.tile = job.outputs, min(self.tile, job.outputs)
        count_tasks(job, 1)

    cdef void *reserve(self, Worker *worker, Arena *arena) noexcept:
        return reserve_scorer(&self.bank, arena)


cdef class TemplateSink(Sink):
    """A sink of a `TemplateDriver`. Section k begins at window ``first + k * step``."""

    def move_to(self, Py_ssize_t first, Py_ssize_t step):
        self.first, self.step = first, step

    cdef bint lay_out(self, Job *job) noexcept:
        job.scatters = False
        return True

    cdef Batch begin(self, Worker *worker) noexcept nogil:
        """Point the thread's scorer at the tile, and return which templates and windows it has."""
        cdef const Bank *bank = <const Bank *>worker.job.setting
        cdef Py_ssize_t batches = cnp.PyArray_DIM(<cnp.ndarray>worker.job.target_array, 1)
        cdef Py_ssize_t task = worker.tile.first_row.row // bank.channels, batch = task % batches
        cdef Py_ssize_t section = task // batches
        cdef Py_ssize_t lo = self.first + section * self.step + worker.tile.lo
        begin_tile(<Scorer *>worker.driver, worker.tile.samples, lo - 1)
        return Batch(
            section, bank.templates * batch // batches, bank.templates * (batch + 1) // batches,
            lo, lo + worker.tile.hi - worker.tile.lo,
        )


cdef int load_peaks(
    Track *tracks, cnp.ndarray counts, cnp.ndarray records, bint plateaus
) except -1:
    cdef const Peak *peak = <const Peak *>address(records)
    cdef PeakList *peaks
    cdef Py_ssize_t i
    for i in range(counts.shape[0]):
        peaks = &tracks[i].plateau if plateaus else &tracks[i].peaks
        peaks.count = 0
        while peaks.count < indices_of(counts, 1)[i]:
            if not push(peaks, peak):
                raise MemoryError("no memory for the peaks of a search")
            peak += 1
    return 0


cdef inline PeakList peaks_of(const Track *track, int kind) noexcept:
    """Return a view of a track's waiting peaks, its plateau or its matches, for `kind` 0 to 2."""
    cdef Py_ssize_t waiting = track.peaks.count - track.matches
    if kind == 0 and waiting:
        return PeakList(&track.peaks.items[track.matches], waiting, 0)
    if kind == 0:
        return PeakList(NULL, 0, 0)
    return track.plateau if kind == 1 else PeakList(track.peaks.items, track.matches, 0)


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


cdef class MatchSink(TemplateSink):
    """Collects the matches, in a `Track` for each template and section, over any number of runs.

    `thresholds`, `fulls` and `ends` have a value for each template. The first two are as in a
    `Picker`, and an end is the template's number of windows.
    """

    def __init__(self, sections, thresholds, fulls, ends, distance, is_dense):
        self.arrays, self.full_of = (thresholds, fulls, ends), doubles_of(fulls, 1)
        self.threshold_of, self.end_of = doubles_of(thresholds, 1), indices_of(ends, 1)
        self.templates, self.distance, self.is_dense = len(ends), distance, is_dense
        self.tracks = <Track *>PyMem_RawCalloc(sections * self.templates, sizeof(Track))
        if not self.tracks:
            raise MemoryError("no memory for a search")
        self.count = sections * self.templates

    def __dealloc__(self):
        cdef Py_ssize_t index
        for index in range(self.count):
            PyMem_RawFree(self.tracks[index].peaks.items)
            PyMem_RawFree(self.tracks[index].plateau.items)
        PyMem_RawFree(self.tracks)

    def load(self, Py_ssize_t section, cnp.ndarray success_counts, waiting, plateaus):
        """Restart a section from its tracks' state, with peaks as `unload` returns them."""
        cdef Track *tracks = &self.tracks[section * self.templates]
        cdef Py_ssize_t i
        for i in range(self.templates):
            memcpy(
                tracks[i].success_counts, indices_of(success_counts, 2) + i * STAGES,
                sizeof(tracks.success_counts)
            )
            tracks[i].matches = tracks[i].searched = 0
        load_peaks(tracks, waiting[0], waiting[1], False)
        load_peaks(tracks, plateaus[0], plateaus[1], True)

    def unload(self, Py_ssize_t section, dtype):
        """Return a section's counts of successes, waiting peaks, plateaus and matches.

        Each of the last three is a count for each template, and then the peaks of all.
        """
        cdef Track *tracks = &self.tracks[section * self.templates]
        cdef Py_ssize_t i
        success_counts = numpy.empty((self.templates, STAGES), numpy.intp)
        for i in range(self.templates):
            memcpy(
                indices_of(success_counts, 2) + i * STAGES, tracks[i].success_counts,
                sizeof(tracks.success_counts)
            )
        peaks = [unload_peaks(tracks, self.templates, dtype, kind) for kind in range(3)]
        return (success_counts, *peaks)

    @property
    def windows(self):
        """How many windows of templates each stage has finished; see scores.pxd."""
        return [self.tally[screen] for screen in range(STAGES)]

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef void *kept = reserve_bytes(arena, sizeof(Cascade))
        cdef Cascade cascade
        memset(&cascade, 0, sizeof(Cascade))
        reserve_screener(&cascade.screener, &cascade.picker.screened, worker, arena, self.is_dense)
        cascade.picker.poller = cascade.screener.correlator.poller
        cascade.picker.scorer = <Scorer *>worker.driver
        cascade.picker.distance, cascade.picker.is_dense = self.distance, self.is_dense
        return memcpy(kept, &cascade, sizeof(Cascade)) if kept else NULL

    cdef void fill(self, Worker *worker) noexcept nogil:
        cdef Cascade *cascade = <Cascade *>worker.sink
        cdef Batch batch = self.begin(worker)
        cdef Track *tracks = &self.tracks[batch.section * self.templates]
        cdef Py_ssize_t template, lo, end
        lay_out_blocks(&cascade.screener, cascade.picker.scorer, batch.lo, batch.hi)
        cascade.screener.correlator.following = next_samples(worker)
        cascade.tiles = batch.lo // worker.job.tile
        for template in range(batch.first, batch.end):
            lo, end = max(batch.lo, tracks[template].searched), self.end_of[template]
            if lo < min(batch.hi, end) and not should_stop(&worker.poller):
                select_template(&cascade.picker, template, &tracks[template])
                cascade.picker.threshold, cascade.picker.end = self.threshold_of[template], end
                cascade.picker.full = self.full_of[template]
                search_tile(cascade, lo, min(batch.hi, end))

    cdef void finish(self, Worker *worker) noexcept:
        cdef int screen
        free_subsets(&(<Cascade *>worker.sink).screener)
        self.sums += (<Scorer *>worker.driver).sums
        for screen in range(STAGES):
            self.tally[screen] += (<Cascade *>worker.sink).windows[screen]


ctypedef struct Sampler:
    Screener screener
    Screened screened


cdef inline Py_ssize_t sampled_window(Py_ssize_t stratum, Py_ssize_t stride) noexcept nogil:
    """Return a window of the stratum, by a hash, so that no period of the signal is favoured."""
    cdef uint64_t mixed = <uint64_t>(stratum + 1) * 0x9E3779B97F4A7C15ULL
    mixed = (mixed ^ mixed >> 31) * 0xBF58476D1CE4E5B9ULL
    return stratum * stride + <Py_ssize_t>((mixed >> 24) % <uint64_t>stride)


@cython.final
cdef class SampleSink(TemplateSink):
    """Writes to `out`, of shape (templates, strata, parts), and skips the windows in gaps.

    The first stratum of `out` is the signal's `first_stratum`. `ends` is as for a `MatchSink`.
    If it `divides`, each score is divided by its scorer's `live`.
    """

    cdef object out, ends
    cdef double *values
    cdef const Py_ssize_t *end_of
    cdef Py_ssize_t stride, first_stratum, strata
    cdef bint divides

    def __init__(self, cnp.ndarray out not None, ends, stride, first_stratum, divides):
        self.out, self.values, self.strata = out, doubles_of(out, 3), out.shape[1]
        self.ends, self.end_of = ends, indices_of(ends, 1)
        self.stride, self.first_stratum, self.divides = stride, first_stratum, divides

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef void *kept = reserve_bytes(arena, sizeof(Sampler))
        cdef Sampler sampler
        reserve_screener(&sampler.screener, &sampler.screened, worker, arena, True)
        sampler.screened.full = self.divides  # so that the estimates have `live` too
        return memcpy(kept, &sampler, sizeof(Sampler)) if kept else NULL

    cdef void fill(self, Worker *worker) noexcept nogil:
        cdef Sampler *sampler = <Sampler *>worker.sink
        cdef const Bank *bank = sampler.screener.bank
        cdef Batch batch = self.begin(worker)
        cdef Py_ssize_t template, hi, step = batch.hi - batch.lo if bank.spread else bank.hop
        lay_out_blocks(&sampler.screener, <Scorer *>worker.driver, batch.lo, batch.hi)
        for template in range(batch.first, batch.end):
            sampler.screened.hi, hi = batch.lo, min(batch.hi, self.end_of[template])
            while sampler.screened.hi < hi:
                sampler.screened.lo = sampler.screened.hi
                sampler.screened.hi = min(sampler.screened.lo + step, hi)
                self.sample(worker, template)

    cdef void finish(self, Worker *worker) noexcept:
        free_subsets(&(<Sampler *>worker.sink).screener)

    cdef void sample(self, Worker *worker, Py_ssize_t template) noexcept nogil:
        """Sample the thread's range of windows, by the cheapest way that is close enough."""
        cdef Sampler *sampler = <Sampler *>worker.sink
        cdef Scorer *scorer = <Scorer *>worker.driver
        cdef const Bank *bank = scorer.bank
        cdef Screened *screened = &sampler.screened
        cdef Py_ssize_t lo = screened.lo, hi = screened.hi, stratum, at, loose = 0
        cdef int n_parts = worker.job.n_parts, part
        cdef double live, width = 0.01 / sqrt(bank.taps * bank.terms)  # beside any deviation
        cdef Score score
        screened.real_size, screened.is_precise = 0, False
        if not is_too_short(bank, hi - lo, self.stride):
            if self.stride > 1 and bank.normalizes and bank.screens[<int>SINGLE].slots:
                estimate_scores(&sampler.screener, SINGLE, template, screened)
            for at in range((hi - lo + 63) // 64):
                score = estimated_score(screened, lo + 64 * at)
                loose += not score.high - score.low < width
            if 640 * loose > hi - lo:
                estimate_scores(&sampler.screener, DOUBLE, template, screened)
        for stratum in range(lo // self.stride, (hi - 1) // self.stride + 1):
            score = estimated_score(screened, sampled_window(stratum, self.stride))
            if not lo <= score.index < hi or score.low == score.high or should_stop(&worker.poller):
                continue
            if screened.is_precise or (bank.normalizes and score.high - score.low < width):
                settle_for_estimate(screened, n_parts, &score)
                live = 1
                if screened.estimates.live:
                    live = real_at(screened, screened.estimates.live, score.index - lo)
            elif bank.compute(scorer, template, &score):
                live = scorer.live if self.divides else 1
            else:
                continue
            at = (template * self.strata + stratum - self.first_stratum) * n_parts
            for part in range(n_parts):
                self.values[at + part] = score.value[part] / live
