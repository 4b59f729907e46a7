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
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport Workspace
from packconv._blocks.drivers.turns cimport turn_to_row
from packconv._blocks.scheduler.grid cimport MOST_AXES
from packconv._blocks.scheduler.job cimport Job, Worker
from packconv._blocks.simd.table cimport Stack, Windows, vectors_for

# A window is also too quiet if its deviations are under this share of the tile's peak, since the
# rounding of its lines' means would then show.
cdef double QUIET_BESIDE_PEAK = 1e-6
cdef double FAINT = 1e-120  # a sample under this share of the peak may have squares that underflow
cdef double NEAR = 100  # times a quiet window's range: the samples that are matched again with it

# One thread's state. A quiet window's coefficient is infinite until it has been redone.
ctypedef struct StripMatching:
    Stretch stretch
    Py_ssize_t lead, width  # the latter is of `line`, for each part
    int has_faint  # whether the stretch has such a sample; -1 until that is needed
    Stack[MOST_AXES] stacks
    double *line  # of windows, as a Stack takes it
    double *sums
    double *near  # the samples of a second match, and its outputs
    double *again
    double *window  # the samples of one window, and the template's, without the padding
    double *template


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


cdef bint normalize_line(
    StripMatching *state, const Windows *line, double *variances, double least, double *out
) noexcept nogil:
    """Turn a line of products into coefficients. Return whether any is of a quiet window."""
    cdef Py_ssize_t parts = line.parts, i
    cdef bint any_quiet = False
    for i in range(line.count if parts == 2 else 0):
        variances[i] += variances[state.width + i]
    cdef double *gains = state.stretch.gains
    cdef double quietest = vectors_for(8).find_gains(variances, gains, line.count, 1, INFINITY)
    vectors_for(8).normalize(line, out, gains, NULL)
    for i in range(line.count if quietest <= least else 0):
        if variances[i] == 0 and not has_faint_samples(state):
            out[i * parts] = out[(i + 1) * parts - 1] = 0
        elif variances[i] <= least:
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
    """Stores coefficients. Needs a float64 driver whose plan has these `strips`."""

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
                stack = Stack(axis.within.taps, stride // self.pitch, 0, 0, size, NULL)
                self.stacks[self.stack_count] = stack
                self.stack_count, size = self.stack_count + 1, size * axis.within.taps

    cdef bint lay_out(self, Job *job) noexcept:
        job.pads = job.needs_blocks = True
        return Store.lay_out(self, job)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef const Job *job = worker.job
        cdef Py_ssize_t sample = 8 * job.parts, line = (self.width + 8) * sample, i
        cdef StripMatching state
        state.lead, state.sums = job.before, <double *>carve(arena, 16 * self.line_taps)
        state.stretch.centred = <double *>carve(arena, (job.before + job.tile) * sample)
        state.stretch.gains = <double *>carve(arena, line)
        state.line = <double *>carve(arena, 2 * line)
        for i in range(self.stack_count):
            state.stacks[i] = self.stacks[i]
            state.stacks[i].room = <double *>carve(
                arena, self.stacks[i].stride * (2 * self.stacks[i].taps + 3) * line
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
        cdef Windows tile = Windows(
            <double *>work.row.signal.data + (state.lead - self.taps + 1) * parts, parts,
            self.taps, worker.tile.outputs.length, 1, self.centres,
        )
        if self.match(worker, tile, &work.steps[0], out) and not work.steps[0].kernel.had_nonfinite:
            self.redo_quiet(worker, tile, out)

    cdef bint match(self, Worker *worker, Windows tile, const Step *step, double *out) noexcept nogil:
        """Write the coefficients of a tile's windows. Return whether any of them is quiet."""
        cdef StripMatching *state = <StripMatching *>worker.sink
        state.stretch.windows, state.has_faint = tile, -1
        centre_stretch(&state.stretch, state.lead)
        cdef double least = convolve_stretch(
            <Workspace *>worker.driver, &state.stretch, state.lead, self.size, step, out
        )
        least = max(least, QUIET_BESIDE_PEAK ** 2 * self.size)
        # `at` is the first window of each line in turn, and is negative if the tile begins in one.
        cdef Py_ssize_t at = -(worker.tile.lo % self.pitch), width = self.width, i, skipped
        if tile.count - at <= self.pitch:
            at, width = 0, min(width + at, tile.count)
        cdef Py_ssize_t lag = self.taps - self.line_taps, end = tile.count + lag
        cdef Windows line = state.stretch.windows
        cdef bint any_quiet = False
        state.width = (width + 7) & -8
        for i in range(self.stack_count):
            state.stacks[i].width, state.stacks[i].seen = state.width * tile.parts, 0
        while at < end and width > 0 and not should_stop(&worker.poller):
            skipped = max(lag - at, 0)
            line.count = min(width, end - at) - skipped
            if self.describe_line(state, at, min(width, end - at)) and line.count > 0:
                any_quiet |= normalize_line(
                    state, &line, state.line + state.width * tile.parts + skipped, least,
                    out + (at - lag + skipped) * tile.parts,
                )
            at += self.pitch
        return any_quiet

    cdef bint describe_line(
        self, StripMatching *state, Py_ssize_t at, Py_ssize_t count
    ) noexcept nogil:
        """Add a line of the stretch to the stacks. Return whether it ends a line of windows."""
        cdef Windows line = state.stretch.windows
        cdef Py_ssize_t skipped = min(max(-at, 0), count), reals = state.width * line.parts, i
        cdef double *means = state.line + skipped
        line.samples += max(at, 0) * line.parts
        line.taps, line.count = self.line_taps, count - skipped
        memset(state.line, 0, 16 * reals)
        for i in range(line.parts):
            vectors_for(8).find_variances(
                &line, i, means + reals, means + i * state.width, state.sums
            )
        for i in range(self.stack_count):
            if not vectors_for(8).stack_line(&state.stacks[i], state.line):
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
        cdef Windows alone = Windows(state.window, parts, self.size, 1, 1, self.centres), near = tile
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
                self.match(worker, near, precise_step(work), state.again)
                for j in range(i + 1, tile.count):
                    if out[j * parts] == INFINITY and isfinite(state.again[j * parts]):
                        out[j * parts] = state.again[j * parts]
                        out[(j + 1) * parts - 1] = state.again[(j + 1) * parts - 1]
                summed = 0
