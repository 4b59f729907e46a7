"""The sinks that turn products into Pearson's coefficients, or into cosines, which keep the means.

The kernel is the template reversed, with a mean of 0 and a 2-norm of 1. A stretch of windows is
centred and convolved with it, and each product is divided by its window's deviation. A window that
is too quiet beside its stretch is done again, in a shorter stretch or by itself.

In N-D, a tile of a strip is one stretch, and its variances are found a line at a time. A window
that is too quiet is summed by itself. Once that has cost about as much as the tile did, the tile is
matched again with only the samples that lie near such a window's values.
"""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan
from libc.string cimport memcpy, memset

from packconv._backends.threads cimport is_cancelled, should_stop
from packconv._coefficients.norms cimport divide_by_norms
from packconv._coefficients.windows cimport (
    Line, Pivot, Stack, Sums, WindowLoops, Windows, next_line,
)
from packconv._engine._convolution cimport run_span
from packconv._engine._loop cimport Store
from packconv._engine.arrays cimport doubles_of, indices_of
from packconv._engine.job cimport MAX_AXES, Job, Tile, Worker
from packconv._engine.memory cimport Arena, reserve_bytes
from packconv._engine.step cimport Step
from packconv._engine.strided cimport Element, is_contiguous
from packconv._engine.vectors cimport Contiguous
from packconv._engine.workspace cimport Workspace, select_row
from packconv._packing._in_use cimport convert, loops_for, survey, unit_scale
from packconv._packing.loops cimport Reals

import numpy

from packconv._backends.isa import builds_of

cnp.import_array()

for _real_size, _build in builds_of("packconv._coefficients._windows").items():
    window_loops_in_use[_real_size == 8] = <WindowLoops *>PyCapsule_GetPointer(
        _build.LOOPS, "packconv.loops"
    )


def window_variances(cnp.ndarray rows not None, Py_ssize_t taps, double scale):
    """Return the sum of squared deviations of each window, of samples times `scale`.

    The rows are contiguous, and of float64 or complex128.
    """
    shape, table = (<object>rows).shape, rows.reshape(-1, rows.shape[rows.ndim - 1]).view("d")
    cdef Windows windows = Windows(
        doubles_of(table, 2), rows.itemsize // 8, taps, shape[rows.ndim - 1] - taps + 1, scale, True
    )
    variances, scratch = numpy.empty((len(table), windows.count)), numpy.empty(2 * taps)
    cdef double *out = doubles_of(variances, 2)
    cdef int part
    for _ in range(len(table)):
        for part in range(windows.n_parts):
            window_loops(8).find_variances(&windows, part, out, doubles_of(scratch, 1))
        windows.samples += (windows.count + taps - 1) * windows.n_parts
        out += windows.count
    return variances.reshape(*shape[:rows.ndim - 1], windows.count)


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
    double minimum  # of the variances
    double energy  # of `centred`
    double peak  # of `centred`; NaN until it is needed

# One thread's state. The templates of a bank share `whole`, so a repair works on a copy.
ctypedef struct Matching:
    Stretch whole, repaired
    Py_ssize_t lead
    double *sums
    double *template
    float *narrow  # the target of `whole`, if it is of real float32 and not yet written


cdef void fill_gaps(const double *x, double *y, Py_ssize_t n, int n_parts) noexcept nogil:
    """Copy the samples, with a finite neighbour in place of each value that is not finite."""
    cdef double[2] latest = [0, 0]
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        if isfinite(x[i]):
            latest[i & (n_parts - 1)] = x[i]
    for i in range(n):
        if isfinite(x[i]):
            latest[i & (n_parts - 1)] = x[i]
        y[i] = latest[i & (n_parts - 1)]


cdef void template_of(const double *kernel, double *taps, Py_ssize_t n, int n_parts) noexcept nogil:
    """Write the template that a kernel of n taps was made from, by reversing and conjugating."""
    cdef Py_ssize_t i
    for i in range(n):
        taps[i * n_parts] = kernel[(n - 1 - i) * n_parts]
        if n_parts == 2:
            taps[2 * i + 1] = -kernel[2 * (n - i) - 1]


cdef void match_alone(
    const Windows *windows, Py_ssize_t window, const double *template, double *out
) noexcept nogil:
    """Write to `out` the coefficient of one finite window, by direct sums."""
    cdef const double *x = windows.samples + window * windows.n_parts
    cdef Pivot pivot
    cdef Sums sums
    cdef double energy = sum_deviations(
        x, template, windows.taps, windows.n_parts, windows.centres, &pivot, &sums
    )
    divide_by_norms(sums.product, windows.n_parts, max(energy, 0), 1)
    memcpy(out, sums.product, 8 * windows.n_parts)


cdef void settle_flat(const Stretch *stretch, double *out) noexcept nogil:
    """Set each flat window's coefficient to 0, and its variance to NaN so it is not redone."""
    cdef const double *x = stretch.windows.samples
    cdef Py_ssize_t taps = stretch.windows.taps, n_parts = stretch.windows.n_parts, i, equal = 0
    for i in range(stretch.windows.count + taps - 1):
        if (
            i and x[i * n_parts] == x[(i - 1) * n_parts]
            and x[(i + 1) * n_parts - 1] == x[i * n_parts - 1]
        ):
            equal += 1
        else:
            equal = 1
        if not stretch.windows.centres and (x[i * n_parts] or x[(i + 1) * n_parts - 1]):
            equal = 0  # only silence has no cosine
        if equal >= taps and not isnan(stretch.variances[i - taps + 1]):
            memset(out + (i - taps + 1) * n_parts, 0, 8 * n_parts)
            stretch.variances[i - taps + 1] = NAN


cdef void centre_stretch(Stretch *stretch, Py_ssize_t lead, bint scales) noexcept nogil:
    """Centre the samples of a stretch. Bring their peak near 1 if it `scales`, or if it must."""
    cdef Windows *windows = &stretch.windows
    cdef Windows finite = windows[0]
    cdef Py_ssize_t n_reals = (windows.count + windows.taps - 1) * windows.n_parts
    cdef double *centred = stretch.centred + (lead - windows.taps + 1) * windows.n_parts
    memset(stretch.centred, 0, 8 * (centred - stretch.centred))
    if not scales:
        windows.scale, stretch.peak = 1, NAN
        stretch.energy = window_loops(8).centre(windows, centred)
        if 1e-40 < stretch.energy < 1e40:
            return
    finite.scale = unit_scale(windows.samples, n_reals)
    if isnan(finite.scale):  # the variances carry NaN to the windows that it touches
        fill_gaps(windows.samples, centred, n_reals, windows.n_parts)
        finite.samples, finite.scale = centred, unit_scale(centred, n_reals)
    windows.scale, stretch.peak = finite.scale, NAN
    stretch.energy = window_loops(8).centre(&finite, centred)


cdef void describe(const Matching *state, Stretch *stretch) noexcept nogil:
    """Centre the samples of a stretch, and find its variances."""
    cdef int part
    centre_stretch(stretch, state.lead, False)
    for part in range(stretch.windows.n_parts):
        window_loops(8).find_variances(&stretch.windows, part, stretch.variances, state.sums)
    stretch.minimum = window_loops(8).find_gains(
        stretch.variances, stretch.gains, stretch.windows.count, 1, INFINITY
    )


cdef double quiet_limit(
    Stretch *stretch, Py_ssize_t lead, Py_ssize_t size, const Step *step
) noexcept nogil:
    """Return the variance up to which a window of `size` samples is too quiet for a step."""
    cdef const Windows *windows = &stretch.windows
    cdef double minimum = QUIET * QUIET * stretch.energy, loudness
    if not step.companded:
        return minimum
    if isnan(stretch.peak):
        stretch.peak = survey(
            Reals(<char *>stretch.centred, 8), (lead + windows.count) * windows.n_parts
        ).peak
    loudness = stretch.peak / USUAL_CREST
    loudness = max(loudness * loudness, stretch.energy / (windows.count + windows.taps - 1))
    return max(minimum, QUIET_IF_COMPANDED ** 2 * loudness * size)


cdef double convolve_stretch(
    Workspace *work, Stretch *stretch, Py_ssize_t lead, Py_ssize_t size, const Step *step,
    double *out,
) noexcept nogil:
    """Write the products of a centred stretch, and return their `quiet_limit`."""
    cdef Py_ssize_t count = stretch.windows.count, n_parts = stretch.windows.n_parts, i
    cdef double minimum = quiet_limit(stretch, lead, size, step)
    work.row.signal.data, work.row.out.data = <char *>stretch.centred, <char *>out
    work.row.start, work.row.length = lead, lead + count
    run_span(work, step.index, work.row.start, work.row.length)
    work.row.log, work.row.shared = NULL, NULL  # redone windows are logged as part of their block
    for i in range(count * n_parts if step.kernel.had_nonfinite else 0):
        out[i] = NAN
    return minimum


cdef inline const Step *precise_step(const Workspace *work) noexcept nogil:
    return &work.steps[work.step_count - 1 if work.steps[0].companded else 0]


cdef void match_stretch(
    Workspace *work, Matching *state, Stretch *stretch, const Step *step, double *out
) noexcept nogil:
    """Write to `out` the coefficients of a stretch that `describe` has prepared."""
    cdef const Windows *windows = &stretch.windows
    cdef Py_ssize_t count = windows.count
    cdef double minimum = convolve_stretch(work, stretch, state.lead, windows.taps, step, out)
    if stretch == &state.whole and not stretch.minimum <= minimum:
        window_loops(8).normalize(windows, out, stretch.gains, state.narrow)
        state.narrow = NULL
        return
    window_loops(8).normalize(windows, out, stretch.gains, NULL)
    if not stretch.minimum <= minimum:
        return
    if stretch == &state.whole:
        memcpy(state.repaired.variances, stretch.variances, 8 * count)
        template_of(<double *>work.taps.data, state.template, windows.taps, windows.n_parts)
        stretch, state.repaired.windows = &state.repaired, stretch.windows
    settle_flat(stretch, out)
    redo_quiet(work, state, stretch, minimum, out)


cdef void redo_quiet(
    Workspace *work, Matching *state, const Stretch *stretch, double minimum, double *out
) noexcept nogil:
    """Redo each run of quiet windows as a stretch of its own, of half the length at most.

    Quiet windows that share half of their samples are in one run. Those between them hold no other
    samples, so they make it no louder, and data that hovers at the threshold has few runs.
    """
    cdef const Step *step = precise_step(work)
    cdef Py_ssize_t count = stretch.windows.count, n_parts = stretch.windows.n_parts
    cdef Py_ssize_t lo = 0, hi, quiet, samples, i
    cdef Stretch part
    while lo < count and not should_stop(work.poller):
        while lo < count and not stretch.variances[lo] <= minimum:
            lo += 1
        hi, quiet = lo, 0
        for i in range(lo, min(count, lo + (count + 1) // 2)):
            if stretch.variances[i] <= minimum:
                hi, quiet = i + 1, quiet + 1
            elif i - hi >= step.taps // 2:
                break
        # An FFT transforms a whole block, however few of its outputs are wanted.
        samples = step.overlap + (hi - lo + STRETCH_COST if step.direct else step.block)
        if (quiet - 1) * step.taps > samples:
            part = stretch[0]
            part.windows.samples += lo * n_parts
            part.windows.count, part.variances = hi - lo, part.variances + lo
            describe(state, &part)
            match_stretch(work, state, &part, step, out + lo * n_parts)
        else:
            for i in range(lo, hi):
                if stretch.variances[i] <= minimum:
                    match_alone(&stretch.windows, i, state.template, out + i * n_parts)
        lo = hi


cdef void log_as_one(Workspace *work, const Step *step, Py_ssize_t count) noexcept nogil:
    """Log a row's outputs as the precise step's, whose own blocks do not fit the log."""
    cdef Py_ssize_t i
    for i in range((count - 1) // work.log_block + 1 if work.row.log else 0):
        work.row.log[i].step = step.index
        work.row.log[i].count = min(work.log_block, count - i * work.log_block)
    work.row.log, work.row.shared = NULL, NULL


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
        state.lead, state.sums = job.before, <double *>reserve_bytes(arena, 16 * self.taps)
        state.whole.centred = <double *>reserve_bytes(
            arena, 8 * (job.before + job.tile) * job.n_parts
        )
        state.repaired.centred = <double *>reserve_bytes(
            arena, 8 * (job.before + job.tile) * job.n_parts
        )
        state.whole.variances = <double *>reserve_bytes(arena, 8 * job.tile)
        state.repaired.variances = <double *>reserve_bytes(arena, 8 * job.tile)
        state.whole.gains = <double *>reserve_bytes(arena, 8 * job.tile)
        state.repaired.gains = <double *>reserve_bytes(arena, 8 * job.tile)
        state.template = <double *>reserve_bytes(arena, 8 * self.taps * job.n_parts)
        state.narrow = NULL
        cdef void *kept = reserve_bytes(arena, sizeof(Matching))
        return memcpy(kept, &state, sizeof(Matching)) if kept else NULL

    cdef void fill(self, Worker *worker) noexcept nogil:
        """Write contiguous rows of real float32 as they are normalized, which saves a pass."""
        cdef Matching *state = <Matching *>worker.sink
        cdef Tile *tile = &worker.tile
        cdef Py_ssize_t count = tile.hi - tile.lo, row
        if not (tile.places.data and is_contiguous(&tile.places, 4, 1)):
            Store.fill(self, worker)
            return
        tile.outputs = Contiguous(worker.outputs, 1, tile.rows, count, 0)
        for row in range(tile.rows):
            state.narrow = <float *>(tile.places.data + row * tile.places.row_stride)
            self.fill_row(worker, row)
            if state.narrow and not is_cancelled(&worker.poller):
                convert(Reals(worker.outputs, 8), Reals(<char *>state.narrow, 4), count, 1)

    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef Workspace *work = select_row(worker, row)
        cdef Matching *state = <Matching *>worker.sink
        cdef const Step *step = &work.steps[0]
        cdef int n_parts = worker.job.n_parts
        if not row or worker.tile.samples.pitch:
            state.whole.windows = Windows(
                <double *>work.row.signal.data + (state.lead - self.taps + 1) * n_parts, n_parts,
                self.taps, worker.tile.outputs.length, 1, self.centres,
            )
            describe(state, &state.whole)
        # On an FFT, matching quiet windows again costs more than a packing saves.
        if step.companded and not step.direct and (
            state.whole.minimum <= quiet_limit(&state.whole, state.lead, self.taps, step)
        ):
            step = precise_step(work)
            log_as_one(work, step, worker.tile.outputs.length)
        match_stretch(work, state, &state.whole, step, <double *>work.row.out.data)


# A window is also too quiet if its deviations are under this share of the tile's peak, since the
# rounding of its lines' means would then show.
cdef double QUIET_BESIDE_PEAK = 1e-6
cdef double FAINT = 1e-120  # a sample under this share of the peak may have squares that underflow
cdef double NEAR = 100  # times a quiet window's range: the samples that are matched again with it

# One thread's state. A quiet window's coefficient is infinite until it has been redone.
ctypedef struct StripMatching:
    Stretch stretch
    Py_ssize_t lead
    Py_ssize_t strip, next  # the line of outputs that the stacks are ready for
    int has_faint  # whether the stretch has such a sample; -1 until that is needed
    Line line
    Stack[MAX_AXES] stacks
    double *centred
    double *padded  # a copy of one part of a line's samples
    double *transposed  # the means and variances of a line of windows, unless a stack takes them
    double *variances  # in order
    double *near  # the samples of a second match, and its outputs
    double *again
    double *window  # the samples of one window, and the template's, without the padding
    double *template


cdef void recentre(StripMatching *state, Windows windows) noexcept nogil:
    state.stretch.windows, state.stretch.centred = windows, state.centred
    centre_stretch(&state.stretch, state.lead, True)


cdef bint has_faint_samples(StripMatching *state) noexcept nogil:
    cdef const Windows *windows = &state.stretch.windows
    cdef const double *x = windows.samples
    cdef double minimum = FAINT / windows.scale
    cdef Py_ssize_t found = 0, i
    if state.has_faint < 0:
        for i in range((windows.count + windows.taps - 1) * windows.n_parts):
            found |= (x[i] != 0) & (fabs(x[i]) <= minimum)
        state.has_faint = found
    return state.has_faint


cdef void describe_samples(StripMatching *state, Py_ssize_t at, double *means) noexcept nogil:
    """Describe the windows along the line that begins at sample `at`, as a Stack takes them."""
    cdef const Windows *tile = &state.stretch.windows
    cdef const Line *line = &state.line
    cdef Py_ssize_t needed = (line.runs + 9) * line.taps + 8, width = line.runs * line.taps, i
    cdef Py_ssize_t end = min(needed, tile.count + tile.taps - 1 - at), n_parts = tile.n_parts, part
    if n_parts == 1 and end == needed:
        window_loops(8).describe_line(line, tile.samples + at, means, means + width)
        return
    for part in range(n_parts):
        memset(state.padded + end, 0, 8 * (needed - end))
        for i in range(end):
            state.padded[i] = tile.samples[(at + i) * n_parts + part]
        window_loops(8).describe_line(line, state.padded, means, means + n_parts * width)
        means += width


cdef bint normalize_line(
    StripMatching *state, const Windows *line, double minimum, double *out
) noexcept nogil:
    """Turn a line of products into coefficients. Return whether any is of a quiet window."""
    cdef Py_ssize_t n_parts = line.n_parts, width = state.line.runs * state.line.taps, i
    cdef double *transposed = state.transposed + n_parts * width
    cdef const double *variances = state.variances
    cdef double quietest
    cdef bint any_quiet = False
    for i in range(width if n_parts == 2 else 0):
        transposed[i] += transposed[width + i]
    window_loops(8).untranspose(&state.line, transposed, state.variances)
    if n_parts == 1:
        quietest = window_loops(8).divide_by_roots(out, variances, line.count)
    else:
        quietest = window_loops(8).find_gains(variances, state.padded, line.count, 1, INFINITY)
        window_loops(8).normalize(line, out, state.padded, NULL)
    if not quietest <= minimum:
        return False
    cdef bint zero_is_flat = quietest <= 0 and not has_faint_samples(state)
    for i in range(line.count):
        if variances[i] > minimum:
            continue
        if variances[i] == 0 and zero_is_flat:
            out[i * n_parts] = out[(i + 1) * n_parts - 1] = 0
        elif variances[i] <= minimum:  # so it is not NaN
            out[i * n_parts], any_quiet = INFINITY, True
    return any_quiet


cdef void keep_near(StripMatching *state, const Windows *tile, Py_ssize_t size) noexcept nogil:
    """Fill `near` with the tile's samples that are near those of `window`, and NaN for the rest.

    If they are far from zero, one of them is subtracted, which is then exact.
    """
    cdef Py_ssize_t n_parts = tile.n_parts, i
    cdef double[2] pivot = (
        [state.window[0] * tile.centres, state.window[n_parts - 1] * tile.centres]
    )
    cdef double reach = 0, value
    for i in range(size * n_parts):
        reach = max(reach, NEAR * fabs(state.window[i] - pivot[i & (n_parts - 1)]))
    cdef double[2] shift = [0, 0]
    for i in range(n_parts):
        shift[i] = pivot[i] if fabs(pivot[i]) > 2 * reach else 0
    for i in range((tile.count + tile.taps - 1) * n_parts):
        value = tile.samples[i] - shift[i & (n_parts - 1)]
        state.near[i] = value if fabs(tile.samples[i] - pivot[i & (n_parts - 1)]) <= reach else NAN


cdef class StripCoefficientStore(Store):
    """Stores coefficients. Needs a float64 driver whose blocks are whole lines of `strips`."""

    cdef Py_ssize_t taps, size, line_taps, lines, pitch, width, stack_count
    cdef bint centres
    cdef Stack[MAX_AXES] stacks
    cdef const Py_ssize_t *line_starts
    cdef object owned

    def __init__(self, strips, bint centres):
        *outer, last = strips.axes
        self.taps, self.size, self.line_taps = strips.row.taps, strips.products, strips.line_taps
        self.pitch, self.width, self.centres = last.pitch, last.within.outputs, centres
        self.owned = strips.line_starts()
        self.line_starts, self.lines = indices_of(self.owned, 1), len(self.owned)
        size = self.line_taps
        for axis, stride in zip(outer, strips.strides):
            if axis.within.taps > 1:
                stack = Stack(axis.within.taps, stride // self.pitch, 0, 0, 0, size, NULL)
                self.stacks[self.stack_count] = stack
                self.stack_count, size = self.stack_count + 1, size * axis.within.taps

    cdef bint lay_out(self, Job *job) noexcept:
        job.pads = job.needs_blocks = True
        return Store.lay_out(self, job)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef const Job *job = worker.job
        cdef Py_ssize_t sample = 8 * job.n_parts, taps = self.line_taps, i
        cdef Py_ssize_t lanes = loops_for(8).lanes
        cdef Py_ssize_t runs = ((self.width - 1) // (lanes * taps) + 1) * lanes
        cdef Py_ssize_t roomy = 8 * (runs + 9) * (taps + 8)
        cdef StripMatching state
        state.lead, state.strip, state.next = job.before, -1, -1
        state.line = Line(taps, runs, 1, self.centres, <double *>reserve_bytes(arena, roomy))
        state.centred = <double *>reserve_bytes(arena, (job.before + job.tile) * sample)
        state.padded = <double *>reserve_bytes(arena, roomy)
        state.transposed = <double *>reserve_bytes(arena, 2 * job.n_parts * roomy)
        state.variances = <double *>reserve_bytes(arena, roomy)
        for i in range(self.stack_count):
            state.stacks[i] = self.stacks[i]
            state.stacks[i].width = runs * taps * job.n_parts
            state.stacks[i].room = <double *>reserve_bytes(
                arena, self.stacks[i].stride * (2 * self.stacks[i].taps + 3) * runs * taps * sample
            )
        state.near = <double *>reserve_bytes(arena, (self.taps + job.tile) * sample)
        state.again = <double *>reserve_bytes(arena, job.tile * sample)
        state.window = <double *>reserve_bytes(arena, self.size * sample)
        state.template = <double *>reserve_bytes(arena, self.size * sample)
        cdef void *kept = reserve_bytes(arena, sizeof(StripMatching))
        return memcpy(kept, &state, sizeof(StripMatching)) if kept else NULL

    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef Workspace *work = select_row(worker, row)
        cdef StripMatching *state = <StripMatching *>worker.sink
        cdef double *out = <double *>work.row.out.data
        cdef int n_parts = worker.job.n_parts
        cdef const Step *step = &work.steps[0]
        cdef double *samples = <double *>work.row.signal.data
        cdef Windows tile = Windows(
            samples + (state.lead - self.taps + 1) * n_parts, n_parts, self.taps,
            worker.tile.outputs.length, 1, self.centres,
        )
        cdef double energy = survey(work.row.signal, work.row.length * n_parts).energy
        state.stretch.windows, state.stretch.centred, state.stretch.energy = tile, samples, energy
        if step.companded or not 1e-40 < energy < 1e40:  # else centring seldom repays its pass
            recentre(state, tile)
        if self.match(worker, step, out):
            self.redo_quiet(worker, tile, out)

    cdef bint match(self, Worker *worker, const Step *step, double *out) noexcept nogil:
        """Write the coefficients of the stretch's windows. Return whether any of them is quiet."""
        cdef StripMatching *state = <StripMatching *>worker.sink
        cdef Windows line = state.stretch.windows
        cdef double minimum = convolve_stretch(
            <Workspace *>worker.driver, &state.stretch, state.lead, self.size, step, out
        )
        if step.kernel.had_nonfinite:  # the products are NaN, however loud the window
            minimum = 0
        elif state.stretch.centred == state.centred:  # which is scaled to a peak of 1
            minimum = max(minimum, QUIET_BESIDE_PEAK ** 2 * self.size)
        cdef Py_ssize_t first = worker.tile.lo // self.pitch, lag = self.taps - self.line_taps, i
        cdef Py_ssize_t at = lag, end = line.count + lag  # the first sample of each line in turn
        cdef bint any_quiet = False, is_plain = state.stretch.centred != state.centred
        state.line.scale = line.scale
        state.has_faint = -1 if worker.job.signal.element == Element.FLOAT64 else 0
        # The stacks may hold the lines that this tile shares with the last. That changes no bit.
        if not (is_plain and state.strip == worker.tile.first_row.row and state.next == first):
            at = 0
            for i in range(self.stack_count):
                state.stacks[i].first = state.stacks[i].next = first
        while at < end and not should_stop(&worker.poller):
            line.count = min(self.width, end - at)
            if self.add_line(state, at):
                any_quiet |= normalize_line(state, &line, minimum, out + (at - lag) * line.n_parts)
            at += self.pitch
        state.strip, state.next = worker.tile.first_row.row, worker.tile.hi // self.pitch
        state.next = state.next if is_plain else -1
        return any_quiet

    cdef bint add_line(self, StripMatching *state, Py_ssize_t at) noexcept nogil:
        """Pass a line of samples through the stacks. Return whether it ends a line of windows."""
        cdef Py_ssize_t last = self.stack_count - 1, i
        cdef double *means = next_line(&state.stacks[0]) if last >= 0 else state.transposed
        describe_samples(state, at, means)
        for i in range(self.stack_count):
            means = next_line(&state.stacks[i + 1]) if i < last else state.transposed
            if not window_loops(8).stack_line(
                &state.stacks[i], means if i < last else NULL, means + state.stacks[i].width
            ):
                return False
        return True

    cdef void join_lines(self, const double *padded, double *joined, int n_parts) noexcept nogil:
        cdef Py_ssize_t n_reals = self.line_taps * n_parts, i
        for i in range(self.lines):
            memcpy(joined + i * n_reals, padded + self.line_starts[i] * n_parts, 8 * n_reals)

    cdef void redo_quiet(self, Worker *worker, Windows tile, double *out) noexcept nogil:
        cdef Workspace *work = <Workspace *>worker.driver
        cdef StripMatching *state = <StripMatching *>worker.sink
        cdef Py_ssize_t n_parts = tile.n_parts, summed = 0, i, j
        cdef Windows alone = Windows(state.window, n_parts, self.size, 1, 1, self.centres)
        cdef Windows near = tile
        near.samples = state.near
        self.join_lines(<double *>work.taps.data, state.window, n_parts)
        template_of(state.window, state.template, self.size, n_parts)
        for i in range(tile.count):
            if out[i * n_parts] != INFINITY or should_stop(&worker.poller):
                continue
            self.join_lines(tile.samples + i * n_parts, state.window, n_parts)
            match_alone(&alone, 0, state.template, out + i * n_parts)
            summed += self.size
            if summed > tile.count + tile.taps:
                keep_near(state, &tile, self.size)
                recentre(state, near)
                self.match(worker, precise_step(work), state.again)
                for j in range(i + 1, tile.count):
                    if out[j * n_parts] == INFINITY and isfinite(state.again[j * n_parts]):
                        out[j * n_parts] = state.again[j * n_parts]
                        out[(j + 1) * n_parts - 1] = state.again[(j + 1) * n_parts - 1]
                summed = 0
