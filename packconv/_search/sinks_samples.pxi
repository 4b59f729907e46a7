# The sink that takes a repeatable sample of scores: one window in each `stride`.

cimport cython
cimport numpy as cnp
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from packconv._backends.runtime.arrays cimport doubles_of, indices_of
from packconv._backends.runtime.cancel cimport should_stop
from packconv._backends.runtime.memory cimport Arena, carve
from packconv._blocks.find.bank cimport DOUBLE, Bank
from packconv._blocks.find.estimates cimport (
    Screened, estimate_scores, estimated_score, settle_for_estimate,
)
from packconv._blocks.find.ladder cimport is_too_short
from packconv._blocks.find.room cimport carve_screener
from packconv._blocks.find.scores cimport Score, Scorer
from packconv._blocks.find.screener cimport Screener, free_layers, lay_out_blocks
from packconv._blocks.scheduler.job cimport Worker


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
    """

    cdef object out, ends
    cdef double *values
    cdef const Py_ssize_t *end_of
    cdef Py_ssize_t stride, first_stratum, strata

    def __init__(self, cnp.ndarray out not None, ends, stride, first_stratum):
        self.out, self.values, self.strata = out, doubles_of(out, 3), out.shape[1]
        self.ends, self.end_of = ends, indices_of(ends, 1)
        self.stride, self.first_stratum = stride, first_stratum

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef void *kept = carve(arena, sizeof(Sampler))
        cdef Sampler sampler
        carve_screener(&sampler.screener, &sampler.screened, worker, arena, True)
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
        free_layers(&(<Sampler *>worker.sink).screener)

    cdef void sample(self, Worker *worker, Py_ssize_t template) noexcept nogil:
        """Sample the thread's range of windows: from float64's estimates, if that costs less."""
        cdef Sampler *sampler = <Sampler *>worker.sink
        cdef Scorer *scorer = <Scorer *>worker.driver
        cdef Screened *screened = &sampler.screened
        cdef Py_ssize_t lo = screened.lo, hi = screened.hi, stratum, at
        cdef int parts = worker.job.parts, part
        cdef Score score
        screened.word, screened.is_precise = 0, False
        if not is_too_short(sampler.screener.bank, hi - lo, self.stride):
            estimate_scores(&sampler.screener, DOUBLE, template, screened)
        for stratum in range(lo // self.stride, (hi - 1) // self.stride + 1):
            score = estimated_score(screened, sampled_window(stratum, self.stride))
            if not lo <= score.index < hi or score.low == score.high or should_stop(&worker.poller):
                continue
            if screened.is_precise:
                settle_for_estimate(screened, parts, &score)
            elif not scorer.compute(scorer, template, &score):
                continue
            at = (template * self.strata + stratum - self.first_stratum) * parts
            for part in range(parts):
                self.values[at + part] = score.value[part]
