"""Scores N-D windows a tile at a time, under masks and over channels. tiles.py lays out the tiles.

A tile's lines, end to end, are one block for the FFT core, and all templates share its spectrum and
its windows' variances. A *plane* is a real channel, or one part of a complex one. A score is a
weighted sum over *groups* of planes, each of which is normalized as a whole.

An FFT's error follows the whole tile, so it can drown a window that is quiet. The tile is therefore
taken in *layers*. The first has all of its finite samples. Each later one has only the samples near
the values of some window that is still too quiet, and serves the windows that hold no others. A
window that no layer serves is summed directly, as `score` defines it.
"""

cimport cython
cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, ldexp, sqrt
from libc.string cimport memchr, memcpy, memset

from packconv._backends.threads cimport should_stop
from packconv._coefficients.tile_loops cimport Rating, TileLoops
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._loop cimport Tasks
from packconv._engine.arrays cimport data_of, doubles_of, indices_of, strided
from packconv._engine.job cimport Worker
from packconv._engine.memory cimport Arena, reserve_bytes
from packconv._engine.spectra cimport Spectral, convolve_spectrum, forward, prepare, set_up
from packconv._engine.strided cimport FLOAT64, Strided
from packconv._engine.vectors cimport Contiguous
from packconv._packing._in_use cimport convert, survey, unit_scale
from packconv._packing.loops cimport Reals, Survey

import numpy as np

from packconv._backends.isa import builds_of

cnp.import_array()

cdef enum:
    NEAR = 32  # a later layer reaches so many times as far from its pivot as its first window does
    PROBES = 32  # samples whose mean is the first layer's pivot

cdef const TileLoops *loops_in_use[2]  # for float32 and float64
for _real_size, _build in builds_of("packconv._coefficients._tile_loops").items():
    loops_in_use[_real_size == 8] = <TileLoops *>PyCapsule_GetPointer(
        _build.LOOPS, "packconv.loops"
    )
cdef const TileLoops *wide_loops = loops_in_use[1]


cdef Sheets sheets_of(cnp.ndarray array, cnp.ndarray offsets, shape) except *:
    cdef Sheets sheets = Sheets(strided(array), indices_of(offsets, 2), offsets.shape[1], 1, 0)
    sheets.lines.row_stride, sheets.length = array.strides[array.ndim - 2], shape[len(shape) - 1]
    sheets.rows = shape[len(shape) - 2] if len(shape) > 1 else 1
    return sheets


cdef void gather(
    const Sheets *sheets, const char *corner, Py_ssize_t plane, double *values
) noexcept nogil:
    cdef Strided source = sheets.lines
    cdef Contiguous target = Contiguous(NULL, 1, sheets.rows, sheets.length, 8 * sheets.length)
    cdef Py_ssize_t sheet
    for sheet in range(sheets.count):
        source.data = <char *>corner + sheets.offsets[plane * sheets.count + sheet]
        target.data = <char *>(values + sheet * sheets.rows * sheets.length)
        vectors_for(8).gather(&source, &target)


cdef inline double dot(const double *a, const double *b, Py_ssize_t n) noexcept nogil:
    return vectors_for(8).dot(a, b, n)


cdef inline void mark(TileScores self, Scoring *state, Py_ssize_t i, double error) noexcept nogil:
    """Take a window from those that are pending, and add to its error."""
    state.pending[i], state.has_marks = False, True
    if self.narrow.real_size == 4:
        (<float *>state.errors)[i] += <float>error
    else:
        (<double *>state.errors)[i] += error


cdef inline const double *mask_of(TileScores self, Scoring *state, Py_ssize_t plane) noexcept nogil:
    """Return a plane's mask, or NULL if it leaves nothing out."""
    return state.masks + plane * self.size if state.counts[plane] < self.size else NULL


cdef inline double first_value(const double *x, const double *mask, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i = 0
    while mask and i < n - 1 and not mask[i]:
        i += 1
    return x[i]


cdef double read_centred(
    TileScores self, Scoring *state, const Sheets *sheets, const char *corner, Py_ssize_t first,
    double *values,
) noexcept nogil:
    """Read the box of one group as it enters a score, with zeros in its holes.

    If the score is normalized, the values get any scale. Return their 2-norm, or NaN in a gap.
    """
    cdef Py_ssize_t n = self.size, plane
    cdef double before = 1, after = 1, energy, pivot
    cdef const double *mask
    cdef double *x
    while True:
        for plane in range(first, first + self.group):
            x, mask = values + (plane - first) * n, mask_of(self, state, plane)
            gather(sheets, corner, plane, x)
            pivot = first_value(x, mask, n) * before if self.centres else 0
            wide_loops.subtract(x, mask, n, before, pivot, after * self.factors[plane])
            if self.centres and state.counts[plane]:
                pivot = dot(x, state.masks + plane * n, n) / state.counts[plane]
                wide_loops.subtract(x, mask, n, 1, pivot, 1)
        if not self.divides:
            energy = survey(Reals(<char *>values, 8), n * self.group).peak
            return min(energy * sqrt(n * self.group), DBL_MAX) if isfinite(energy) else NAN
        energy = dot(values, values, n * self.group)
        if 1e-250 < energy < 1e250 or before != after:
            return sqrt(energy) if isfinite(energy) else NAN
        if energy <= 1e-250:
            after = ldexp(1, 600)
        else:
            before = ldexp(1, -600)


cdef void prepare_kernel(
    TileScores self, Scoring *state, const Spectral *spectral, const double *taps, double factor,
    char *kernel,
) noexcept nogil:
    """Prepare a box of taps, times `factor`, for correlation with a tile."""
    cdef Py_ssize_t length = self.template_sheets.length, line, i
    cdef double *padded = state.sums
    cdef double *last
    memset(padded, 0, 8 * self.span)
    for line in range(self.size // length):
        last = padded + self.span - 1 - self.template_lines[line]
        for i in range(length):
            last[-i] = taps[line * length + i] * factor
    cdef const void *row = narrowed(state, spectral, padded, self.span)
    prepare(spectral, row, self.span, kernel, &state.worker.poller)


cdef const void *narrowed(
    Scoring *state, const Spectral *spectral, const double *values, Py_ssize_t n
) noexcept nogil:
    if spectral.real_size == 8:
        return values
    convert(Reals(<char *>values, 8), Reals(<char *>state.partial, 4), n, 1)
    return state.partial


cdef const double *sum_windows(
    TileScores self, Scoring *state, Py_ssize_t plane, const double *x, const char *spectrum
) noexcept nogil:
    """Return the sums of x over each window, under a plane's mask. Its `spectrum` may be NULL."""
    cdef Py_ssize_t n = self.length, axis
    cdef double *sums
    if not mask_of(self, state, plane):
        for axis in range(self.ndim):
            if self.taps[axis] > 1:
                sums = state.partial if x == state.sums else state.sums
                wide_loops.sum_runs(x, n, self.taps[axis], self.steps[axis], sums)
                x, n = sums, n - (self.taps[axis] - 1) * self.steps[axis]
        return x
    if not spectrum:
        forward(&self.wide, x, n, state.spectrum, &state.worker.poller)
    convolve_spectrum(
        &self.wide, spectrum if spectrum else state.spectrum,
        state.mask_kernels + plane * self.wide.bytes, self.span - 1, self.windows, state.sums,
        state.product, &state.worker.poller,
    )
    return state.sums


cdef bint take_deviations(
    TileScores self, Scoring *state, Py_ssize_t first, double reach
) noexcept nogil:
    """Take a group's samples about their pivots, and begin the variances at 0.

    That of a window which holds a sample beyond `reach` becomes NaN. Return whether any does.
    """
    cdef Py_ssize_t plane, i
    cdef const double *counts
    cdef bint found = False
    memset(state.variances, 0, 8 * self.windows)
    for plane in range(self.group):
        if wide_loops.keep_near(
            state.samples + plane * self.length, self.length, state.pivots[plane], reach,
            self.factors[first + plane], state.deviations + plane * self.length, state.terms,
        ):
            counts, found = sum_windows(self, state, first + plane, state.terms, NULL), True
            for i in range(self.windows):
                state.variances[i] = NAN if counts[i] > 0.5 else state.variances[i]
    return found


cdef Py_ssize_t add_layer(TileScores self, Scoring *state, Py_ssize_t first) noexcept nogil:
    """Make a layer of a group's deviations. Return how many pending windows it serves."""
    cdef Py_ssize_t n = self.group * self.length, served = 0, plane, i
    cdef Survey norms = survey(Reals(<char *>state.deviations, 8), n)
    cdef Layer *layer = &state.layers[state.layer_count]
    cdef double scale = 1
    if not norms.peak:  # the windows are flat, and need no layer
        for i in range(self.windows):
            served += state.pending[i] & (state.variances[i] == 0)
            state.pending[i] &= state.variances[i] != 0
        return served
    if not 1e-10 < norms.peak < 1e10:
        scale = unit_scale(state.deviations, n)
        wide_loops.subtract(state.deviations, NULL, n, scale, 0, 1)
        norms = survey(Reals(<char *>state.deviations, 8), n)
    cdef const double *x
    cdef const double *sums
    cdef char *spectrum
    cdef bint adds
    for plane in range(first, first + self.group):
        x = state.deviations + (plane - first) * self.length
        spectrum = layer.spectra + (plane - first) * self.narrow.bytes
        forward(
            &self.narrow, narrowed(state, &self.narrow, x, self.length), self.length, spectrum,
            &state.worker.poller,
        )
        # Without masks, the planes' squares are added first, and share one sum over the windows.
        adds = plane > first and not self.is_masked
        wide_loops.add_products(x, x, 1, self.length, state.terms, adds)
        if self.is_masked or plane == first + self.group - 1:
            sums = sum_windows(self, state, plane, state.terms, NULL)
            wide_loops.add_products(sums, NULL, 1, self.windows, state.variances, True)
        if self.centres and state.counts[plane]:
            spectrum = spectrum if self.narrow.real_size == 8 else NULL
            sums = sum_windows(self, state, plane, x, spectrum)
            wide_loops.add_products(
                sums, sums, -1 / state.counts[plane], self.windows, state.variances, True
            )
    cdef double norm = sqrt(norms.energy), weight = self.weights[first // self.group]
    cdef double by_product = self.rounding * norm
    cdef double by_variance = self.wide_rounding * norms.peak * norm * sqrt(self.group * self.size)
    cdef Rating rating = Rating(
        state.variances, state.pending, layer.gains, state.errors, self.windows, self.divides,
        weight if self.divides else weight / scale,
        max((by_product / self.tolerance) ** 2, by_variance / self.tolerance), by_product,
        by_variance * self.divides, weight * self.rounding if self.divides else 1e-300,
    )
    served, layer.first_plane = self.loops.rate(&rating), first
    state.layer_count += served > 0
    return served


cdef double probe(const double *x, Py_ssize_t n) noexcept nogil:
    """Return a typical value, from which no finite one is so far that the difference overflows."""
    cdef double total = 0, count = 0, value
    cdef Py_ssize_t i
    for i in range(PROBES):
        value = x[(2 * i + 1) * n // (2 * PROBES + 1)]
        if fabs(value) < 1e290:
            total, count = total + value, count + 1
    return total / max(count, 1.0)


cdef double take_pivots(
    TileScores self, Scoring *state, Py_ssize_t first, Py_ssize_t window
) noexcept nogil:
    """Take the pivots from one window, and return how far its samples lie from them."""
    cdef Py_ssize_t plane
    cdef const double *mask
    cdef double spread = 0
    for plane in range(self.group):
        mask = mask_of(self, state, first + plane)
        gather(&self.window_sheets, self.corner_of(state, window), first + plane, state.window)
        state.pivots[plane] = first_value(state.window, mask, self.size) if self.centres else 0
        wide_loops.subtract(state.window, mask, self.size, 1, state.pivots[plane], 1)
        spread = max(spread, survey(Reals(<char *>state.window, 8), self.size).peak)
    return spread


cdef void make_layers(TileScores self, Scoring *state, Py_ssize_t first) noexcept nogil:
    """Serve a group's windows by layers, for as long as those repay their cost in direct sums."""
    cdef Py_ssize_t left = 0, window = 0, served, plane, i
    cdef Py_ssize_t worth = (2 + 6 // self.count) * self.length // self.size
    cdef Py_ssize_t last_layer = state.layer_count + LAYERS
    cdef double reach
    cdef Py_ssize_t _
    memcpy(state.pending, self.is_window, self.windows)
    for plane in range(self.group):
        gather(&self.tile_sheets, state.corner, first + plane, state.samples + plane * self.length)
        state.pivots[plane] = probe(state.samples + plane * self.length, self.length) * self.centres
    if take_deviations(self, state, first, DBL_MAX):
        for i in range(self.windows):
            if state.pending[i] and isnan(state.variances[i]):
                mark(self, state, i, self.gap_error)
    add_layer(self, state, first)
    if memchr(state.pending, 1, self.windows):
        for i in range(self.windows):
            left += state.pending[i]
    while left and not should_stop(&state.worker.poller):
        while not state.pending[window]:
            window += 1
        served = 0
        if left > worth and state.layer_count < last_layer:
            reach = min(NEAR * take_pivots(self, state, first, window), DBL_MAX)
            take_deviations(self, state, first, reach)
            served = add_layer(self, state, first)
        left -= served
        for _ in range(min(worth, left) if served < worth else 0):
            while not state.pending[window]:
                window += 1
            mark(self, state, window, INFINITY)
            left -= 1


cdef class TileScores(Tasks):
    """A task is one tile of one batch, for all of that batch's templates.

    `planes` and `tiling` are as in tiles.py. An error is a bound if the tiling's roundings are.
    """

    def __init__(self, planes, tiling, double gap_error):
        """`gap_error` is added to the error of a window that is not finite, whose score is 0."""
        signal, templates, taps = planes.signal, planes.templates, tiling.taps
        offsets = [
            planes.sheets(signal, planes.channels, tiling.sides),
            planes.sheets(signal, planes.channels, taps),
            planes.sheets(templates[:, 0], range(templates.shape[2]), taps),
        ]
        axes = np.array([taps, tiling.steps, signal.strides[2:]], np.intp)
        weights, factors = planes.weights, planes.factors
        self.owned = (
            planes, tiling, offsets, axes, weights, factors, set_up(&self.wide, tiling.wide),
            set_up(&self.narrow, tiling.narrow),
        )
        self.loops = loops_in_use[self.narrow.real_size == 8]
        self.batches, self.count = templates.shape[:2]
        self.ndim, self.planes, self.parts = len(taps), len(factors), planes.parts
        self.group, self.tiles = self.planes // len(weights), len(tiling.table)
        self.size, self.span, self.length = tiling.size, tiling.span, tiling.length
        self.windows, self.pitch = self.length - self.span + 1, self.length // 16 * 16 + 48
        self.taps = indices_of(axes, 2)
        self.steps, self.strides = self.taps + self.ndim, self.taps + 2 * self.ndim
        self.table = indices_of(tiling.table, 3)
        self.template_lines = indices_of(tiling.template_lines, 1)
        self.is_window = <const char *>data_of(tiling.is_window, cnp.NPY_BOOL, 1)
        self.weights, self.factors = doubles_of(weights, 1), doubles_of(factors, 1)
        self.tile_sheets = sheets_of(signal.real, offsets[0], tiling.sides)
        self.window_sheets = sheets_of(signal.real, offsets[1], taps)
        self.template_sheets = sheets_of(templates.real, offsets[2], taps)
        self.signal_stride = signal.strides[0]
        self.batch_stride, self.template_stride = templates.strides[:2]
        self.centres, self.divides = planes.normalize in (True, "joint"), bool(planes.normalize)
        self.is_masked, self.gap_error = planes.is_masked, gap_error
        self.rounding, self.wide_rounding, self.tolerance = tiling.roundings

    cdef int run_tiles(self, workers) except -1:
        tasks = self.batches * self.tiles
        return self.run(tasks, workers, 1.0 * tasks * self.planes * self.length * (3 + self.count))

    cdef Scoring *reserve_templates(self, Arena *arena) noexcept:
        """Return a state that has room only for `read_templates` and `score`."""
        cdef Scoring state
        state.prepared = NULL
        state.templates = <double *>reserve_bytes(arena, 8 * self.count * self.planes * self.size)
        state.units = <double *>reserve_bytes(arena, 8 * self.count)
        state.masks = <double *>reserve_bytes(arena, 8 * self.planes * self.size)
        state.counts = <double *>reserve_bytes(arena, 8 * self.planes)
        state.window = <double *>reserve_bytes(arena, 8 * self.group * self.size)
        cdef void *kept = reserve_bytes(arena, sizeof(Scoring))
        return <Scoring *>memcpy(kept, &state, sizeof(Scoring)) if kept else NULL

    cdef Scoring *reserve_scoring(self, const Worker *worker, Arena *arena) noexcept:
        cdef Py_ssize_t planes = self.planes, reals = self.pitch * self.narrow.real_size, i
        cdef Py_ssize_t layers = planes // self.group * LAYERS, doubles = 8 * self.pitch
        cdef Scoring *kept = self.reserve_templates(arena)
        cdef Scoring unused
        cdef Scoring *state = kept if kept else &unused
        cdef Layer layer
        state.worker = <Worker *>worker
        state.kernels = reserve_bytes(arena, self.count * planes * self.narrow.bytes)
        state.mask_kernels = reserve_bytes(arena, self.is_masked * planes * self.wide.bytes)
        state.errors = reserve_bytes(arena, reals)
        state.scores = reserve_bytes(arena, self.parts * reals)
        state.pending = reserve_bytes(arena, self.pitch)
        state.samples = <double *>reserve_bytes(arena, self.group * doubles)
        state.deviations = <double *>reserve_bytes(arena, self.group * doubles)
        state.variances = <double *>reserve_bytes(arena, doubles)
        state.terms = <double *>reserve_bytes(arena, doubles)
        state.sums = <double *>reserve_bytes(arena, doubles)
        state.partial = <double *>reserve_bytes(arena, doubles)
        state.pivots = <double *>reserve_bytes(arena, 8 * self.group)
        state.spectrum = reserve_bytes(arena, self.is_masked * self.wide.bytes)
        state.product = reserve_bytes(arena, self.wide.bytes)
        state.layers = <Layer *>reserve_bytes(arena, layers * sizeof(Layer))
        for i in range(layers):
            layer.spectra = reserve_bytes(arena, self.group * self.narrow.bytes)
            layer.gains = reserve_bytes(arena, reals)
            if state.layers:
                state.layers[i] = layer
        return kept

    cdef void read_templates(self, Scoring *state, Py_ssize_t batch) noexcept nogil:
        """Read what `score` needs. The templates of a batch have their holes in the same places."""
        cdef const char *corner = self.template_sheets.lines.data + batch * self.batch_stride
        cdef Py_ssize_t n = self.group * self.size, plane, template, group, i
        cdef double *values
        cdef double norm
        for plane in range(self.planes):
            values, state.counts[plane] = state.masks + plane * self.size, self.size
            if self.is_masked:
                gather(&self.template_sheets, corner, plane - plane % self.parts, values)
            for i in range(self.size):
                values[i] = not (self.is_masked and isnan(values[i]))
            if self.is_masked:
                state.counts[plane] = dot(values, values, self.size)
        for template in range(self.count):
            state.units[template] = 1e-290
            for group in range(self.planes // self.group):
                values = state.templates + (template * self.planes + group * self.group) * self.size
                norm = read_centred(
                    self, state, &self.template_sheets, corner + template * self.template_stride,
                    group * self.group, values,
                )
                if self.divides and norm:
                    wide_loops.subtract(values, NULL, n, 1 / norm, 0, 1)
                    norm /= norm
                if isnan(norm) or norm > state.units[template]:
                    state.units[template] = norm
        state.prepared = corner

    cdef void begin_tile(self, Scoring *state, Py_ssize_t task) noexcept nogil:
        """Make a tile's layers and errors, after preparing its templates if they are new."""
        cdef Py_ssize_t batch = task // self.tiles, i
        if state.prepared != self.template_sheets.lines.data + batch * self.batch_stride:
            self.read_templates(state, batch)
            for i in range(self.planes):
                if mask_of(self, state, i):
                    prepare_kernel(
                        self, state, &self.wide, mask_of(self, state, i), 1,
                        state.mask_kernels + i * self.wide.bytes,
                    )
            for i in range(self.count * self.planes):
                prepare_kernel(
                    self, state, &self.narrow, state.templates + i * self.size,
                    1 / state.units[i // self.planes], state.kernels + i * self.narrow.bytes,
                )
        state.origin = self.table + task % self.tiles * 3 * self.ndim
        state.corner = self.tile_sheets.lines.data + batch * self.signal_stride
        for i in range(self.ndim):
            state.corner += state.origin[i] * self.strides[i]
        state.layer_count, state.has_marks = 0, False
        memset(state.errors, 0, self.pitch * self.narrow.real_size)
        for i in range(self.planes // self.group):
            make_layers(self, state, i * self.group)

    cdef void estimate(self, Scoring *state, Py_ssize_t template) noexcept nogil:
        """Write a template's scores from the layers. Each is within its error times the unit."""
        cdef Py_ssize_t reals = self.pitch * self.narrow.real_size, part, plane, other
        cdef const Layer *layer
        cdef double unit = state.units[template]
        cdef bint adds
        for part in range(self.parts):
            adds = False
            for layer in state.layers[:state.layer_count]:
                for plane in range(self.group):
                    other = template * self.planes + layer.first_plane + (plane ^ part)
                    convolve_spectrum(
                        &self.narrow, layer.spectra + plane * self.narrow.bytes,
                        state.kernels + other * self.narrow.bytes, self.span - 1, self.windows,
                        state.sums, state.product, &state.worker.poller,
                    )
                    self.loops.add_products(
                        state.sums, layer.gains, -unit if part > plane % 2 else unit, self.windows,
                        state.scores + part * reals, adds,
                    )
                    adds = True
            if not adds:
                memset(state.scores + part * reals, 0, reals)

    cdef const char *corner_of(self, const Scoring *state, Py_ssize_t window) noexcept nogil:
        """Return the address of the first sample of one of the tile's windows."""
        cdef const char *corner = state.corner
        cdef Py_ssize_t axis
        for axis in range(self.ndim):
            corner += window // self.steps[axis] * self.strides[axis]
            window %= self.steps[axis]
        return corner

    cdef bint owns(self, const Scoring *state, Py_ssize_t window, Py_ssize_t axes) noexcept nogil:
        """Return whether a window is the tile's own and no other's, along its first `axes`."""
        cdef Py_ssize_t axis, index
        for axis in range(axes):
            index = state.origin[axis] + window // self.steps[axis]
            window %= self.steps[axis]
            if not state.origin[self.ndim + axis] <= index < state.origin[2 * self.ndim + axis]:
                return False
        return True

    cdef void score(
        self, Scoring *state, Py_ssize_t template, const char *corner, double *value
    ) noexcept nogil:
        """Set the two parts of `value` to a window's score, which depends only on its samples."""
        cdef Py_ssize_t n = self.size, group, plane
        cdef const double *taps
        cdef double norm, share
        value[0] = value[1] = 0
        for group in range(self.planes // self.group):
            norm = read_centred(
                self, state, &self.window_sheets, corner, group * self.group, state.window
            )
            if not norm > 0:
                continue
            taps = state.templates + (template * self.planes + group * self.group) * n
            share = self.weights[group] / norm if self.divides else self.weights[group]
            value[0] += share * dot(state.window, taps, self.group * n)
            for plane in range(self.group if self.parts == 2 else 0):
                norm = dot(state.window + plane * n, taps + (plane ^ 1) * n, n)
                value[1] += share * norm if plane % 2 else -share * norm


@cython.final
cdef class CoefficientTiles(TileScores):
    """Writes every coefficient, from products in float64."""

    cdef Strided target
    cdef const Py_ssize_t *target_strides

    def fill_outputs(self, cnp.ndarray out not None, workers):
        """Fill `out`, which is (batches, templates, *windows) and of a type that the cores have."""
        self.target, self.target_strides = strided(out.real), <const Py_ssize_t *>out.strides
        self.run_tiles(workers)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return self.reserve_scoring(worker, arena)

    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil:
        cdef Scoring *state = <Scoring *>worker.sink
        cdef double *scores = <double *>state.scores
        cdef const double *errors = <const double *>state.errors
        cdef Py_ssize_t template, i
        cdef double[2] value
        cdef double unit
        self.begin_tile(state, task)
        for template in range(self.count):
            self.estimate(state, template)
            unit = state.units[template]
            for i in range(self.windows if state.has_marks or isnan(unit) else 0):
                if isfinite(errors[i] * unit) or should_stop(&worker.poller):
                    continue
                value[0] = value[1] = NAN
                if errors[i] * unit == INFINITY:
                    self.score(state, template, self.corner_of(state, i), value)
                scores[i + (self.parts - 1) * self.pitch], scores[i] = value[1], value[0]
            for i in range(self.parts):
                wide_loops.clip(scores + i * self.pitch, self.windows, self.planes // self.group)
            self.write(state, task // self.tiles, template)

    cdef void write(self, Scoring *state, Py_ssize_t batch, Py_ssize_t template) noexcept nogil:
        cdef Py_ssize_t last = self.ndim - 1, side = self.tile_sheets.length
        cdef Py_ssize_t line, at, axis, index, part
        cdef Py_ssize_t first = state.origin[self.ndim + last] - state.origin[last]
        cdef Contiguous scores = Contiguous(
            NULL, 1, 1, state.origin[2 * self.ndim + last] - state.origin[self.ndim + last], 0
        )
        cdef Strided target = self.target
        for line in range(self.windows // side + 1):
            at = line * side + first
            if at >= self.windows or not self.owns(state, at, last):
                continue
            target.data = self.target.data + batch * self.target_strides[0]
            target.data += template * self.target_strides[1]
            for axis in range(self.ndim):
                index, at = state.origin[axis] + at // self.steps[axis], at % self.steps[axis]
                target.data += index * self.target_strides[2 + axis]
            for part in range(self.parts):
                scores.data = state.scores + 8 * (part * self.pitch + line * side + first)
                vectors_for(8).scatter(&scores, &target)
                target.data += 8 if target.element == FLOAT64 else 4
