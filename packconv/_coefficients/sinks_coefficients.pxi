# The sink for Pearson's coefficient of a template with each window, or for their cosine, which
# removes no means. It builds on store.pxi.
#
# The kernel is the template reversed, with a mean of 0 and a 2-norm of 1. A stretch of windows is
# centred and convolved with it, and each product is divided by its window's spread. A window that
# is too quiet beside its stretch is done again, in a shorter stretch or by itself.

from libc.math cimport INFINITY, NAN, isfinite, isnan, sqrt
from libc.string cimport memcpy, memset

from packconv._backends.runtime.cancel cimport is_cancelled, should_stop
from packconv._backends.runtime.memory cimport Arena, carve
from packconv._backends.runtime.strided cimport is_contiguous
from packconv._blocks.block.fallback cimport run_span
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport Workspace
from packconv._blocks.drivers.turns cimport turn_to_row
from packconv._blocks.scheduler.job cimport Job, Tile, Worker
from packconv._blocks.simd.table cimport Gathered, Windows, vectors_for
from packconv._packing.dispatch cimport convert, survey, unit_scale
from packconv._packing.loops cimport Reals

# A window is too quiet if its spread is less than this share of its stretch's. The first keeps the
# FFT's error near 1e-10; the second keeps a packing's no more than four times its usual size.
cdef double QUIET = 1e-5, QUIET_IF_COMPANDED = 0.25
cdef double USUAL_CREST = 6  # beyond this, it is the peak that sets the noise of companding
cdef Py_ssize_t STRETCH_COST = 64  # of starting a stretch, in samples of a window matched alone

# A run of neighbouring windows, with the statistics that do not depend on the template.
ctypedef struct Stretch:
    Windows windows
    double *centred  # the samples, zero-padded so that `lead` precede the first window's last
    double *variances
    double *gains  # their inverse roots
    double least  # of the variances
    double energy  # of `centred`
    double peak  # of `centred`; NaN until it is needed

# One thread's state. The templates of a bank share `whole`, so a repair works on a copy.
ctypedef struct Matching:
    Stretch whole, repaired
    Py_ssize_t lead
    double *sums
    float *narrow  # the target of `whole`, if it is of real float32 and not yet written


cdef void fill_gaps(const double *x, double *y, Py_ssize_t n, int parts) noexcept nogil:
    """Copy the samples, with a finite neighbour in place of each value that is not finite."""
    cdef double[2] latest = [0, 0]
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        if isfinite(x[i]):
            latest[i & (parts - 1)] = x[i]
    for i in range(n):
        if isfinite(x[i]):
            latest[i & (parts - 1)] = x[i]
        y[i] = latest[i & (parts - 1)]


cdef void match_alone(
    const Windows *windows, Py_ssize_t window, const double *kernel, double *out
) noexcept nogil:
    """Write to `out` the coefficient of one finite, non-flat window, by direct sums."""
    cdef Py_ssize_t taps = windows.taps, parts = windows.parts
    cdef const double *x = windows.samples + window * parts
    cdef double scale = unit_scale(x, taps * parts), energy = 0, pivot, mean, value
    cdef double[2] product = [0, 0]
    cdef const double *tap
    cdef Py_ssize_t i
    cdef int part
    for part in range(parts):
        mean, pivot = 0, x[part] * scale if windows.centres else 0
        for i in range(taps if windows.centres else 0):
            mean += x[i * parts + part] * scale - pivot
        mean /= taps
        for i in range(taps):
            value = x[i * parts + part] * scale - pivot - mean
            tap = kernel + (taps - 1 - i) * parts
            energy += value * value
            product[part] += value * tap[0]
            if parts == 2:
                product[1 - part] += -value * tap[1] if part else value * tap[1]
    value = sqrt(max(energy, product[0] * product[0] + product[1] * product[1]))
    for part in range(parts):
        out[part] = product[part] / value if value else 0


cdef void settle_flat(const Stretch *stretch, double *out) noexcept nogil:
    """Set each flat window's coefficient to 0, and its variance to NaN so it is not redone."""
    cdef const double *x = stretch.windows.samples
    cdef Py_ssize_t taps = stretch.windows.taps, parts = stretch.windows.parts, i, equal = 0
    for i in range(stretch.windows.count + taps - 1):
        if i and x[i * parts] == x[(i - 1) * parts] and x[(i + 1) * parts - 1] == x[i * parts - 1]:
            equal += 1
        else:
            equal = 1
        if not stretch.windows.centres and (x[i * parts] or x[(i + 1) * parts - 1]):
            equal = 0  # only silence has no cosine
        if equal >= taps and not isnan(stretch.variances[i - taps + 1]):
            memset(out + (i - taps + 1) * parts, 0, 8 * parts)
            stretch.variances[i - taps + 1] = NAN


cdef void centre_stretch(Stretch *stretch, Py_ssize_t lead) noexcept nogil:
    """Scale and centre the samples of a stretch."""
    cdef Windows *windows = &stretch.windows
    cdef Windows finite = windows[0]
    cdef Py_ssize_t reals = (windows.count + windows.taps - 1) * windows.parts
    cdef double *centred = stretch.centred + (lead - windows.taps + 1) * windows.parts
    memset(stretch.centred, 0, 8 * (centred - stretch.centred))
    finite.scale = unit_scale(windows.samples, reals)
    if isnan(finite.scale):  # the variances carry NaN to the windows that it touches
        fill_gaps(windows.samples, centred, reals, windows.parts)
        finite.samples, finite.scale = centred, unit_scale(centred, reals)
    windows.scale, stretch.peak = finite.scale, NAN
    stretch.energy = vectors_for(8).centre(&finite, centred)


cdef void describe(const Matching *state, Stretch *stretch) noexcept nogil:
    """Centre the samples of a stretch, and find its variances."""
    cdef int part
    centre_stretch(stretch, state.lead)
    for part in range(stretch.windows.parts):
        vectors_for(8).find_variances(&stretch.windows, part, stretch.variances, state.sums)
    stretch.least = vectors_for(8).find_gains(
        stretch.variances, stretch.gains, stretch.windows.count, 1, INFINITY
    )


cdef double convolve_stretch(
    Workspace *work, Stretch *stretch, Py_ssize_t lead, Py_ssize_t size, const Step *step,
    double *out,
) noexcept nogil:
    """Write the products of a centred stretch, whose windows have `size` samples.

    Return the variance up to which a window is too quiet for them.
    """
    cdef const Windows *windows = &stretch.windows
    cdef Py_ssize_t count = windows.count, parts = windows.parts, i
    cdef double least = QUIET * QUIET * stretch.energy, loudness
    work.row.signal.data, work.row.out.data = <char *>stretch.centred, <char *>out
    work.row.start, work.row.length = lead, lead + count
    if step.companded:
        if isnan(stretch.peak):
            stretch.peak = survey(work.row.signal, work.row.length * parts).peak
        loudness = stretch.peak / USUAL_CREST
        loudness = max(loudness * loudness, stretch.energy / (count + windows.taps - 1))
        least = max(least, QUIET_IF_COMPANDED ** 2 * loudness * size)
    run_span(work, step.index, work.row.start, work.row.length)
    work.row.log, work.row.shared = NULL, NULL  # redone windows are logged as part of their block
    for i in range(count * parts if step.kernel.had_nonfinite else 0):
        out[i] = NAN
    return least


cdef inline const Step *precise_step(const Workspace *work) noexcept nogil:
    return &work.steps[work.step_count - 1 if work.steps[0].companded else 0]


cdef void match_stretch(
    Workspace *work, Matching *state, Stretch *stretch, const Step *step, double *out
) noexcept nogil:
    """Write to `out` the coefficients of a stretch that `describe` has prepared."""
    cdef const Windows *windows = &stretch.windows
    cdef Py_ssize_t count = windows.count
    cdef double least = convolve_stretch(work, stretch, state.lead, windows.taps, step, out)
    if stretch == &state.whole and not stretch.least <= least:
        vectors_for(8).normalize(windows, out, stretch.gains, state.narrow)
        state.narrow = NULL
        return
    vectors_for(8).normalize(windows, out, stretch.gains, NULL)
    if not stretch.least <= least:
        return
    if stretch == &state.whole:
        memcpy(state.repaired.variances, stretch.variances, 8 * count)
        stretch, state.repaired.windows = &state.repaired, stretch.windows
    settle_flat(stretch, out)
    redo_quiet(work, state, stretch, least, out)


cdef void redo_quiet(
    Workspace *work, Matching *state, const Stretch *stretch, double least, double *out
) noexcept nogil:
    """Redo each run of quiet windows as a stretch of its own, of half the length at most.

    Quiet windows that share half of their samples are in one run. Those between them hold no other
    samples, so they make it no louder, and data that hovers at the threshold has few runs.
    """
    cdef const Step *step = precise_step(work)
    cdef Py_ssize_t count = stretch.windows.count, parts = stretch.windows.parts
    cdef Py_ssize_t lo = 0, hi, quiet, samples, i
    cdef Stretch part
    while lo < count and not should_stop(work.poller):
        while lo < count and not stretch.variances[lo] <= least:
            lo += 1
        hi, quiet = lo, 0
        for i in range(lo, min(count, lo + (count + 1) // 2)):
            if stretch.variances[i] <= least:
                hi, quiet = i + 1, quiet + 1
            elif i - hi >= step.taps // 2:
                break
        # An FFT transforms a whole block, however few of its outputs are wanted.
        samples = step.overlap + (hi - lo + STRETCH_COST if step.direct else step.block)
        if (quiet - 1) * step.taps > samples:
            part = stretch[0]
            part.windows.samples += lo * parts
            part.windows.count, part.variances = hi - lo, part.variances + lo
            describe(state, &part)
            match_stretch(work, state, &part, step, out + lo * parts)
        else:
            for i in range(lo, hi):
                if stretch.variances[i] <= least:
                    match_alone(&stretch.windows, i, <double *>work.taps.data, out + i * parts)
        lo = hi


cdef class CoefficientStore(Store):
    """Stores coefficients. Needs a float64 driver and contiguous `taps`-tap kernels."""

    cdef Py_ssize_t taps
    cdef bint centres

    def __init__(self, Py_ssize_t taps, bint centres):
        self.taps, self.centres = taps, centres

    cdef bint lay_out(self, Job *job) noexcept:
        job.pads = job.needs_blocks = job.shares = True
        return Store.lay_out(self, job)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef const Job *job = worker.job
        cdef Matching state
        state.lead, state.sums = job.before, <double *>carve(arena, 16 * self.taps)
        state.whole.centred = <double *>carve(arena, 8 * (job.before + job.tile) * job.parts)
        state.repaired.centred = <double *>carve(arena, 8 * (job.before + job.tile) * job.parts)
        state.whole.variances = <double *>carve(arena, 8 * job.tile)
        state.repaired.variances = <double *>carve(arena, 8 * job.tile)
        state.whole.gains = <double *>carve(arena, 8 * job.tile)
        state.repaired.gains = <double *>carve(arena, 8 * job.tile)
        state.narrow = NULL
        cdef void *kept = carve(arena, sizeof(Matching))
        return memcpy(kept, &state, sizeof(Matching)) if kept else NULL

    cdef void fill(self, Worker *worker) noexcept nogil:
        """Write contiguous rows of real float32 as they are normalized, which saves a pass."""
        cdef Matching *state = <Matching *>worker.sink
        cdef Tile *tile = &worker.tile
        cdef Py_ssize_t count = tile.hi - tile.lo, row
        if not (tile.places.data and is_contiguous(&tile.places, 4, 1)):
            Store.fill(self, worker)
            return
        tile.outputs = Gathered(worker.outputs, 1, tile.rows, count, 0)
        for row in range(tile.rows):
            state.narrow = <float *>(tile.places.data + row * tile.places.row_stride)
            self.fill_row(worker, row)
            if state.narrow and not is_cancelled(&worker.poller):
                convert(Reals(worker.outputs, 8), Reals(<char *>state.narrow, 4), count, 1)

    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef Workspace *work = turn_to_row(worker, row)
        cdef Matching *state = <Matching *>worker.sink
        cdef int parts = worker.job.parts
        if not row or worker.tile.samples.pitch:
            state.whole.windows = Windows(
                <double *>work.row.signal.data + (state.lead - self.taps + 1) * parts, parts,
                self.taps, worker.tile.outputs.length, 1, self.centres,
            )
            describe(state, &state.whole)
        match_stretch(work, state, &state.whole, &work.steps[0], <double *>work.row.out.data)
