# The sink for the coefficients of an N-D template. It builds on coefficients.pxi.
#
# A tile of a strip is one stretch. Its variances are found a line at a time, as they are used. A
# window that is too quiet is summed alone. Once that has cost about as much as the tile did, the
# tile is matched again with only the samples that lie near such a window's values.

from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.string cimport memcpy, memset

from packconv._backends.runtime.arrays cimport indices_of
from packconv._backends.runtime.cancel cimport should_stop
from packconv._backends.runtime.memory cimport Arena, carve
from packconv._backends.runtime.strided cimport Element
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport Workspace
from packconv._blocks.drivers.turns cimport turn_to_row
from packconv._blocks.scheduler.grid cimport MOST_AXES
from packconv._blocks.scheduler.job cimport Job, Worker
from packconv._blocks.simd.table cimport Line, Stack, Windows, next_line, vectors_for
from packconv._packing.dispatch cimport loops_for, survey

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
    Stack[MOST_AXES] stacks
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
    centre_stretch(&state.stretch, state.lead)


cdef bint has_faint_samples(StripMatching *state) noexcept nogil:
    cdef const Windows *windows = &state.stretch.windows
    cdef const double *x = windows.samples
    cdef double least = FAINT / windows.scale
    cdef Py_ssize_t found = 0, i
    if state.has_faint < 0:
        for i in range((windows.count + windows.taps - 1) * windows.parts):
            found |= (x[i] != 0) & (fabs(x[i]) <= least)
        state.has_faint = found
    return state.has_faint


cdef void describe_samples(StripMatching *state, Py_ssize_t at, double *means) noexcept nogil:
    """Describe the windows along the line that begins at sample `at`, as a Stack takes them."""
    cdef const Windows *tile = &state.stretch.windows
    cdef const Line *line = &state.line
    cdef Py_ssize_t needed = (line.runs + 9) * line.taps + 8, width = line.runs * line.taps, i
    cdef Py_ssize_t end = min(needed, tile.count + tile.taps - 1 - at), parts = tile.parts, part
    if parts == 1 and end == needed:
        vectors_for(8).describe_line(line, tile.samples + at, means, means + width)
        return
    for part in range(parts):
        memset(state.padded + end, 0, 8 * (needed - end))
        for i in range(end):
            state.padded[i] = tile.samples[(at + i) * parts + part]
        vectors_for(8).describe_line(line, state.padded, means, means + parts * width)
        means += width


cdef bint normalize_line(
    StripMatching *state, const Windows *line, double least, double *out
) noexcept nogil:
    """Turn a line of products into coefficients. Return whether any is of a quiet window."""
    cdef Py_ssize_t parts = line.parts, width = state.line.runs * state.line.taps, i
    cdef double *transposed = state.transposed + parts * width
    cdef const double *variances = state.variances
    cdef double quietest
    cdef bint any_quiet = False
    for i in range(width if parts == 2 else 0):
        transposed[i] += transposed[width + i]
    vectors_for(8).untranspose(&state.line, transposed, state.variances)
    if parts == 1:
        quietest = vectors_for(8).divide_by_roots(out, variances, line.count)
    else:
        quietest = vectors_for(8).find_gains(variances, state.padded, line.count, 1, INFINITY)
        vectors_for(8).normalize(line, out, state.padded, NULL)
    if not quietest <= least:
        return False
    cdef bint zero_is_flat = quietest <= 0 and not has_faint_samples(state)
    for i in range(line.count):
        if variances[i] > least:
            continue
        if variances[i] == 0 and zero_is_flat:
            out[i * parts] = out[(i + 1) * parts - 1] = 0
        elif variances[i] <= least:  # so it is not NaN
            out[i * parts], any_quiet = INFINITY, True
    return any_quiet


cdef void keep_near(StripMatching *state, const Windows *tile, Py_ssize_t size) noexcept nogil:
    """Fill `near` with the tile's samples that are near those of `window`, and NaN for the rest.

    If they are far from zero, one of them is subtracted, which is then exact.
    """
    cdef Py_ssize_t parts = tile.parts, i
    cdef double[2] pivot = [state.window[0] * tile.centres, state.window[parts - 1] * tile.centres]
    cdef double reach = 0, value
    for i in range(size * parts):
        reach = max(reach, NEAR * fabs(state.window[i] - pivot[i & (parts - 1)]))
    cdef double[2] shift = [0, 0]
    for i in range(parts):
        shift[i] = pivot[i] if fabs(pivot[i]) > 2 * reach else 0
    for i in range((tile.count + tile.taps - 1) * parts):
        value = tile.samples[i] - shift[i & (parts - 1)]
        state.near[i] = value if fabs(tile.samples[i] - pivot[i & (parts - 1)]) <= reach else NAN


cdef class StripCoefficientStore(Store):
    """Stores coefficients. Needs a float64 driver whose blocks are whole lines of `strips`."""

    cdef Py_ssize_t taps, size, line_taps, lines, pitch, width, stack_count
    cdef bint centres
    cdef Stack[MOST_AXES] stacks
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
        cdef Py_ssize_t sample = 8 * job.parts, taps = self.line_taps, i
        cdef Py_ssize_t lanes = loops_for(8).lanes
        cdef Py_ssize_t runs = ((self.width - 1) // (lanes * taps) + 1) * lanes
        cdef Py_ssize_t roomy = 8 * (runs + 9) * (taps + 8)
        cdef StripMatching state
        state.lead, state.strip, state.next = job.before, -1, -1
        state.line = Line(taps, runs, 1, self.centres, <double *>carve(arena, roomy))
        state.centred = <double *>carve(arena, (job.before + job.tile) * sample)
        state.padded = <double *>carve(arena, roomy)
        state.transposed = <double *>carve(arena, 2 * job.parts * roomy)
        state.variances = <double *>carve(arena, roomy)
        for i in range(self.stack_count):
            state.stacks[i] = self.stacks[i]
            state.stacks[i].width = runs * taps * job.parts
            state.stacks[i].room = <double *>carve(
                arena, self.stacks[i].stride * (2 * self.stacks[i].taps + 3) * runs * taps * sample
            )
        state.near = <double *>carve(arena, (self.taps + job.tile) * sample)
        state.again = <double *>carve(arena, job.tile * sample)
        state.window = <double *>carve(arena, self.size * sample)
        state.template = <double *>carve(arena, self.size * sample)
        cdef void *kept = carve(arena, sizeof(StripMatching))
        return memcpy(kept, &state, sizeof(StripMatching)) if kept else NULL

    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef Workspace *work = turn_to_row(worker, row)
        cdef StripMatching *state = <StripMatching *>worker.sink
        cdef double *out = <double *>work.row.out.data
        cdef int parts = worker.job.parts
        cdef const Step *step = &work.steps[0]
        cdef double *samples = <double *>work.row.signal.data
        cdef Windows tile = Windows(
            samples + (state.lead - self.taps + 1) * parts, parts, self.taps,
            worker.tile.outputs.length, 1, self.centres,
        )
        cdef double energy = survey(work.row.signal, work.row.length * parts).energy
        state.stretch.windows, state.stretch.centred, state.stretch.energy = tile, samples, energy
        if step.companded or not 1e-40 < energy < 1e40:  # else centring seldom repays its pass
            recentre(state, tile)
        if self.match(worker, step, out):
            self.redo_quiet(worker, tile, out)

    cdef bint match(self, Worker *worker, const Step *step, double *out) noexcept nogil:
        """Write the coefficients of the stretch's windows. Return whether any of them is quiet."""
        cdef StripMatching *state = <StripMatching *>worker.sink
        cdef Windows line = state.stretch.windows
        cdef double least = convolve_stretch(
            <Workspace *>worker.driver, &state.stretch, state.lead, self.size, step, out
        )
        if step.kernel.had_nonfinite:  # the products are NaN, however loud the window
            least = 0
        elif state.stretch.centred == state.centred:  # which is scaled to a peak of 1
            least = max(least, QUIET_BESIDE_PEAK ** 2 * self.size)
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
                any_quiet |= normalize_line(state, &line, least, out + (at - lag) * line.parts)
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
            if not vectors_for(8).stack_line(
                &state.stacks[i], means if i < last else NULL, means + state.stacks[i].width
            ):
                return False
        return True

    cdef void join_lines(self, const double *padded, double *joined, int parts) noexcept nogil:
        cdef Py_ssize_t reals = self.line_taps * parts, i
        for i in range(self.lines):
            memcpy(joined + i * reals, padded + self.line_starts[i] * parts, 8 * reals)

    cdef void redo_quiet(self, Worker *worker, Windows tile, double *out) noexcept nogil:
        cdef Workspace *work = <Workspace *>worker.driver
        cdef StripMatching *state = <StripMatching *>worker.sink
        cdef Py_ssize_t parts = tile.parts, summed = 0, i, j
        cdef Windows alone = Windows(state.window, parts, self.size, 1, 1, self.centres)
        cdef Windows near = tile
        near.samples = state.near
        self.join_lines(<double *>work.taps.data, state.template, parts)
        for i in range(tile.count):
            if out[i * parts] != INFINITY or should_stop(&worker.poller):
                continue
            self.join_lines(tile.samples + i * parts, state.window, parts)
            match_alone(&alone, 0, state.template, out + i * parts)
            summed += self.size
            if summed > tile.count + tile.taps:
                keep_near(state, &tile, self.size)
                recentre(state, near)
                self.match(worker, precise_step(work), state.again)
                for j in range(i + 1, tile.count):
                    if out[j * parts] == INFINITY and isfinite(state.again[j * parts]):
                        out[j * parts] = state.again[j * parts]
                        out[(j + 1) * parts - 1] = state.again[(j + 1) * parts - 1]
                summed = 0
