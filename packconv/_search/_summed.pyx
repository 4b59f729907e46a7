"""The summed screen, which needs one inverse FFT for all of a template's rows.

Each tile is first read, an input at a time: it is companded, transformed, and given a bound on what
that adds to the error of a score. Then groups of templates are multiplied with it. The windows
whose products come within the slack of the threshold are candidates, and direct sums in float32
thin those out. If a template has too many, the tile is left to the screens of cascade.pxd.

Threads share out the inputs, and then the groups, so the result does not depend on their number.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, isnan, nextafter, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from packconv._backends.cores cimport PC_SUM_BLOCKS, pc_sum
from packconv._backends.threads cimport fetch_add, is_cancelled, publish, should_stop
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._loop cimport Tasks
from packconv._engine.arrays cimport doubles_of, indices_of, strided
from packconv._engine.job cimport Worker
from packconv._engine.memory cimport Arena, allocate, reserve_bytes
from packconv._engine.spectra cimport Spectral, forward, inverse, set_up
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous
from packconv._search._loops_in_use cimport summed_loops
from packconv._search._scan cimport MatchSink, TemplateDriver
from packconv._search.cascade cimport SUMMED_RETRY, is_due, record, set_range
from packconv._search.masks cimport find_live_windows
from packconv._search.peaks cimport Picker, close_range, consider, select_template, suggest
from packconv._search.scores cimport (
    NEIGHBOURS, SUMMED, Bank, Score, Scorer, read_from, reserve_scorer, unknown_score,
)
from packconv._search.summed cimport (
    BIN, EACH_ROW, JOINT, PLAIN, SAMPLED, Candidate, Estimate, Input, Normalization, Term, Terms,
    Window,
)

cnp.import_array()

cdef enum:
    GROUP = 8  # templates that are multiplied in one pass over a tile's spectra
    PADDING = 4 * BIN  # reals after an array, which the loops may read


@cython.final
cdef class TemplateSpectra(Tasks):
    """The templates of a driver as the summed screen takes them. summing.py explains the rest.

    Unless it `transforms` them, they serve only for samples of their scores.
    """

    cdef const Bank *bank
    cdef Spectral spectral
    cdef Normalization normalization
    cdef Window *windows  # for each mask
    cdef Py_ssize_t input_count, width, overlap, hop, padded_taps, row_pitch, stored_bytes
    cdef double level, rounding, tolerance
    cdef const Py_ssize_t *channels  # these three are for each input,
    cdef const Py_ssize_t *masks
    cdef const Py_ssize_t *starts
    cdef const Py_ssize_t *inputs  # these four for each row,
    cdef const Py_ssize_t *shifts
    cdef const double *factors
    cdef float *values
    cdef const double *units  # and these three for each template
    cdef double *scales  # of its products
    cdef double *residues  # the sum of the 2-norms that rounding took from its rows
    cdef char *spectra
    cdef object plan, workers, owned

    def __init__(self, TemplateDriver driver not None, plan, layout, workers, transforms):
        cdef const Bank *bank = &driver.bank
        cdef Py_ssize_t rows = bank.templates * bank.terms
        self.bank, self.plan, self.workers = bank, plan, workers
        self.normalization = JOINT if bank.is_joint else EACH_ROW if bank.normalizes else PLAIN
        self.overlap, self.hop, self.width = plan.overlap, plan.hop, layout.shifts.max()
        self.level, self.rounding, self.tolerance = plan.level, plan.rounding, layout.tolerance
        self.input_count, self.stored_bytes = len(layout.channels), plan.core.stored_bytes
        self.channels, self.starts = indices_of(layout.channels, 1), indices_of(layout.starts, 1)
        self.masks = indices_of(layout.masks, 1)
        self.inputs, self.shifts = indices_of(layout.inputs, 2), indices_of(layout.shifts, 2)
        self.factors, self.units = doubles_of(layout.factors, 2), doubles_of(layout.units, 1)
        self.padded_taps = (bank.taps + 2 * BIN - 1) // (2 * BIN) * 2 * BIN
        self.row_pitch = self.padded_taps + 2 * BIN
        self.owned = (
            driver, layout, set_up(&self.spectral, plan.core),
            allocate(len(layout.pieces) * sizeof(Window), <char **>&self.windows),
            allocate(4 * rows * self.row_pitch, <char **>&self.values),
            allocate(8 * bank.templates, <char **>&self.scales),
            allocate(8 * bank.templates, <char **>&self.residues),
            allocate(rows * self.stored_bytes, &self.spectra) if transforms else None,
        )
        cdef Py_ssize_t index
        for index, pieces in enumerate(layout.pieces):
            self.windows[index] = Window(
                indices_of(pieces, 2), len(pieces), bank.taps,
                bank.centres / <double>bank.masks[index].count, layout.sum_rounding,
            )
        self.run((bank.templates - 1) // GROUP + 1, workers, rows * plan.core.fft_nanoseconds)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return reserve_bytes(arena, (self.bank.terms + 1) * self.spectral.bytes)

    cdef void run_task(self, Worker *worker, Py_ssize_t group) noexcept nogil:
        cdef const Spectral *spectral = &self.spectral
        cdef Py_ssize_t terms = self.bank.terms, first = group * GROUP, template, term
        cdef Py_ssize_t count = min(<Py_ssize_t>GROUP, self.bank.templates - first)
        cdef char *spectra = <char *>worker.sink + spectral.bytes
        cdef char *stored = self.spectra + first * terms * self.stored_bytes
        cdef double scale = 1.0 / spectral.points, residue
        for template in range(first, first + count):
            for term in range(terms):
                self.transform(worker, template * terms + term, spectra + term * spectral.bytes)
            if not self.spectra:
                continue
            if spectral.core.largest_scale:
                scale = spectral.core.largest_scale(spectra, terms, spectral.vectors)
            residue = 0
            for term in range(terms):
                residue += sqrt(spectral.core.store(
                    spectra + term * spectral.bytes, spectral.vectors, scale, stored, count * terms
                ))
                stored += spectral.core.bytes
            self.scales[template] = spectral.points * self.level * scale
            self.residues[template] = residue / scale / sqrt(spectral.points)

    cdef void transform(self, Worker *worker, Py_ssize_t row, char *spectrum) noexcept nogil:
        """Keep a row in float32, and write the spectrum of it reversed and shifted."""
        cdef Py_ssize_t taps = self.bank.taps, last = self.overlap - self.shifts[row], i
        cdef const double *source = self.bank.rows + row * taps
        cdef float *values = self.values + row * self.row_pitch + BIN
        cdef float *kernel = <float *>worker.sink
        cdef double factor = self.factors[row]
        memset(values - BIN, 0, 4 * self.row_pitch)
        memset(kernel, 0, 4 * last)
        for i in range(taps):
            values[i] = kernel[last - i] = <float>(source[i] * factor)
        if self.spectra:
            forward(&self.spectral, kernel, last + 1, spectrum, &worker.poller)


# One thread's room for reading an input.
ctypedef struct Reader:
    Input input
    double *wide
    char *live
    char *spectrum


@cython.final
cdef class Tile(Tasks):
    """Has room for so many `windows` of every input. `read` fills it.

    If it `follows_gaps`, thresholds may fall where some rows are in gaps.
    """

    cdef TemplateSpectra templates
    cdef Strided signal
    cdef Py_ssize_t origin, length, lo, hi, blocks
    cdef Py_ssize_t pitch, bin_pitch, spectra_pitch
    cdef const double *pivots
    cdef const double *scales
    cdef float *samples
    cdef float *deviations
    cdef float *slacks
    cdef float *bin_slacks
    cdef float *bin_energies
    cdef float *bin_live
    cdef double *loudest  # for each input, the largest 2-norm of a block
    cdef char *spectra
    cdef bint may_have_gaps
    cdef object owned, arrays

    def __init__(self, TemplateSpectra templates not None, Py_ssize_t windows, follows_gaps):
        cdef Py_ssize_t inputs = templates.input_count
        cdef Py_ssize_t passes = (windows - 1) // (templates.hop * PC_SUM_BLOCKS) + 1
        self.templates, self.spectra_pitch = templates, inputs * PC_SUM_BLOCKS + 1
        self.pitch = (windows + templates.width + 2 * templates.padded_taps) // BIN * BIN
        self.pitch = self.pitch + 3 * PADDING | BIN  # an odd number of cache lines
        self.bin_pitch = self.pitch // BIN + PADDING
        self.owned = (
            allocate(4 * inputs * self.pitch, <char **>&self.samples),
            allocate(4 * inputs * self.pitch, <char **>&self.deviations),
            allocate(4 * inputs * self.pitch, <char **>&self.slacks),
            allocate(4 * inputs * self.bin_pitch, <char **>&self.bin_slacks),
            allocate(4 * inputs * self.bin_pitch, <char **>&self.bin_energies),
            allocate(4 * inputs * self.bin_pitch, <char **>&self.bin_live)
            if follows_gaps else None,
            allocate(8 * inputs, <char **>&self.loudest),
            allocate(passes * self.spectra_pitch * templates.stored_bytes, &self.spectra),
        )
        memset(self.bin_slacks, 0, 4 * inputs * self.bin_pitch)
        memset(self.bin_energies, 0, 4 * inputs * self.bin_pitch)
        if follows_gaps:
            memset(self.bin_live, 0, 4 * inputs * self.bin_pitch)

    def read(self, cnp.ndarray signal not None, origin, lo, hi, pivots, scales):
        """Take the windows lo .. hi - 1 of a `signal` that begins at sample `origin`.

        Each input's samples are taken about its pivot, times its scale.
        """
        cdef TemplateSpectra templates = self.templates
        self.arrays, self.signal = (signal, pivots, scales), strided(signal)
        self.signal.row_stride, self.length = signal.strides[0], signal.shape[1]
        self.origin, self.lo, self.hi, self.may_have_gaps = origin, lo, hi, False
        self.pivots, self.scales = doubles_of(pivots, 1), doubles_of(scales, 1)
        self.blocks = (self.hi - self.lo - 1) // templates.hop + 1
        self.run(templates.input_count, templates.workers, 3.0 * templates.input_count * (hi - lo))

    cdef char *spectra_of(self, Py_ssize_t block) noexcept nogil:
        """Return the spectra of the blocks that are multiplied in one pass with this one."""
        cdef Py_ssize_t pass_bytes = self.spectra_pitch * self.templates.stored_bytes
        return self.spectra + block // PC_SUM_BLOCKS * pass_bytes

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef Reader reader
        reader.input.span, reader.input.pitch = self.templates.windows[0], self.pitch
        reader.input.count = (self.hi - self.lo + self.templates.width) // BIN * BIN + 2 * BIN
        reader.input.companded = <float *>reserve_bytes(arena, 4 * self.pitch)
        reader.input.sums = <float *>reserve_bytes(arena, 20 * self.pitch)
        reader.wide = <double *>reserve_bytes(arena, 8 * self.pitch)
        reader.live = reserve_bytes(arena, self.pitch)
        reader.spectrum = reserve_bytes(arena, self.templates.spectral.bytes)
        cdef void *kept = reserve_bytes(arena, sizeof(Reader))
        return memcpy(kept, &reader, sizeof(Reader)) if kept else NULL

    cdef void run_task(self, Worker *worker, Py_ssize_t index) noexcept nogil:
        cdef Reader *reader = <Reader *>worker.sink
        cdef Input *input = &reader.input
        cdef const Bank *bank = self.templates.bank
        cdef Py_ssize_t mask = self.templates.masks[index], i
        input.window = self.templates.windows[mask]
        input.bin_live = self.bin_live + index * self.bin_pitch if self.bin_live else NULL
        input.samples = self.samples + index * self.pitch
        input.deviations = self.deviations + index * self.pitch
        input.slacks = self.slacks + index * self.pitch
        input.bin_slacks = self.bin_slacks + index * self.bin_pitch
        input.bin_energies = self.bin_energies + index * self.bin_pitch
        self.gather(index, reader.wide, input.count + input.window.taps - 1)
        if summed_loops.narrow(
            input, reader.wide, self.pivots[index], self.scales[index]
        ) | summed_loops.measure(input):
            publish(&self.may_have_gaps)
            find_live_windows(
                &bank.masks[mask], reader.wide, 1, bank.centres, input.count, reader.live
            )
            for i in range(input.count):
                input.deviations[i] = input.deviations[i] if reader.live[i] else 0
        if self.templates.spectra:
            self.transform(worker, index, summed_loops.compand(input, self.templates.normalization))
        else:
            summed_loops.find_gains(input, self.templates.normalization)

    cdef void gather(self, Py_ssize_t index, double *wide, Py_ssize_t count) noexcept nogil:
        """Read so many of an input's samples. Past the signal's end they repeat in reverse."""
        cdef Py_ssize_t first = self.lo - self.origin + self.templates.starts[index], i
        cdef Strided source = self.signal
        cdef Contiguous target = Contiguous(<char *>wide, 1, 1, min(self.length - first, count), 0)
        if target.length <= 0:  # no template has a window here
            memset(wide, 0, 8 * count)
            return
        source.data += self.templates.channels[index] * source.row_stride + first * source.stride
        vectors_for(8).gather(&source, &target)
        for i in range(target.length, count):
            wide[i] = wide[max(2 * target.length - 1 - i, 0)]

    cdef void transform(self, Worker *worker, Py_ssize_t index, const float *x) noexcept nogil:
        """Store the spectra of an input's blocks, and add their rounding to its slacks."""
        cdef const Spectral *spectral = &self.templates.spectral
        cdef const Reader *reader = <Reader *>worker.sink
        cdef Py_ssize_t hop = self.templates.hop, bins = reader.input.count // BIN
        cdef Py_ssize_t block, first, last, i
        cdef Py_ssize_t length = reader.input.count + reader.input.window.taps - 1
        cdef float *errors = reader.input.sums + self.pitch
        cdef double norm, lost, least = 1e-16  # for underflow
        if self.templates.normalization == EACH_ROW:
            least = self.templates.tolerance
        self.loudest[index] = 0
        memset(errors, 0, 4 * bins)
        for block in range(self.blocks):
            first = block * hop
            norm = sqrt(forward(
                spectral, x + first, min(spectral.size, length - first), reader.spectrum,
                &worker.poller,
            ))
            lost = spectral.core.store(
                reader.spectrum, spectral.vectors, self.templates.level,
                self.spectra_of(block)
                + (index * PC_SUM_BLOCKS + block % PC_SUM_BLOCKS) * spectral.core.bytes,
                self.spectra_pitch,
            )
            lost = sqrt(lost / spectral.points) / self.templates.level
            self.loudest[index] = max(self.loudest[index], norm + lost)
            last = (first + hop + self.templates.width) // BIN
            for i in range(first // BIN, min(last + 1, bins)):
                errors[i] = max(errors[i], <float>(norm * self.templates.rounding + lost + least))
        summed_loops.finish_slacks(&reader.input, errors)

    cdef void describe(self, Py_ssize_t template, Terms *terms) noexcept nogil:
        """Fill in a template's terms, and where the tile's arrays are."""
        cdef const Bank *bank = self.templates.bank
        cdef Py_ssize_t row, input, shift
        terms.normalization, terms.absolute = self.templates.normalization, bank.absolute
        terms.count, terms.taps = 0, self.templates.padded_taps
        terms.samples, terms.deviations, terms.slacks = self.samples, self.deviations, self.slacks
        terms.bin_slacks, terms.bin_energies = self.bin_slacks, self.bin_energies
        terms.bin_live, terms.weight_norm = self.bin_live, bank.weight_norms[template]
        terms.scale, terms.tolerance = self.templates.scales[template], self.templates.tolerance
        for row in range(template * bank.terms, (template + 1) * bank.terms):
            input, shift = self.templates.inputs[row], self.templates.shifts[row]
            (<Term *>terms.terms)[terms.count] = Term(
                self.templates.values + row * self.templates.row_pitch + BIN,
                input * self.pitch + shift, input * self.bin_pitch + shift // BIN,
                self.templates.factors[row] * bank.norms[row], bank.weights[row],
            )
            terms.count += bank.weights[row] != 0

    cdef double unit_of(self, Py_ssize_t template) noexcept nogil:
        """Return what turns an estimate into a score, or NaN if that is out of range."""
        cdef double unit = 1
        if self.templates.normalization == PLAIN:
            unit = self.templates.units[template] / self.scales[0]
        return unit if 1e-280 < unit < 1e280 else NAN

    cdef Scorer *new_scorer(self, Arena *arena) noexcept:
        cdef const Bank *bank = self.templates.bank
        cdef Scorer *scorer = reserve_scorer(bank, arena)
        cdef char *room = reserve_bytes(arena, 8 * (bank.taps + 2 * NEIGHBOURS) * bank.terms)
        if scorer:
            read_from(scorer, self.signal, self.origin, self.length, room)
        return scorer


# One template's progress through a tile. Its windows count from the tile's first.
ctypedef struct Screening:
    Terms terms
    bint is_on  # whether it is being screened, and has not yet had too many candidates
    Py_ssize_t end, tried  # no window from the latter on has had direct sums
    Py_ssize_t listed, thinned, kept  # counts of candidates
    double threshold, full, unit  # the last turns an estimate into a score
    Candidate *candidates
    Score *survivors

# One thread's search.
ctypedef struct Searcher:
    Picker picker
    Screening[GROUP] screenings
    int32_t *inputs
    char *sums
    float *products


@cython.final
cdef class TileSearch(Tasks):
    """The search of a signal's tile of that `number`, for the tracks of the sink's one section."""

    cdef MatchSink sink
    cdef Tile tile
    cdef Py_ssize_t number, max_candidates, max_survivors, left
    cdef double factor, loudest

    def __init__(self, MatchSink sink not None, number):
        self.sink, self.number = sink, number

    cdef bint tries(self, Py_ssize_t template) noexcept nogil:
        return self.sink.threshold_of[template] > 0 and is_due(
            &self.sink.tracks[template], SUMMED, self.number, SUMMED_RETRY
        )

    def is_due(self):
        """Return whether enough templates would try this screen to repay reading the tile."""
        cdef Py_ssize_t template, count = 0
        for template in range(self.sink.templates):
            count += self.tries(template)
        return 4 * count > min(self.sink.templates, 32)

    def search(self, Tile tile not None, factor):
        """Search a tile that has been read, and return whether that is done for every template.

        `factor` is as in `Terms` of summed.pxd.
        """
        cdef TemplateSpectra templates = tile.templates
        cdef Py_ssize_t windows = tile.hi - tile.lo, index
        plan = templates.plan
        self.tile, self.factor, self.left, self.loudest = tile, factor, 0, 0
        self.max_candidates = int(plan.max_candidates * max(windows, plan.hop))
        self.max_survivors = int(plan.max_survivors * max(windows, plan.hop)) + 1
        for index in range(templates.input_count):
            self.loudest = max(self.loudest, tile.loudest[index])
        groups = (self.sink.templates - 1) // GROUP + 1
        self.run(groups, templates.workers, plan.nanoseconds * windows)
        return not self.left

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef TemplateSpectra templates = self.tile.templates
        cdef const Bank *bank = templates.bank
        cdef Searcher searcher
        cdef Screening *screening
        cdef Py_ssize_t listed = self.max_candidates + templates.hop + 1, i
        memset(&searcher, 0, sizeof(Searcher))
        searcher.picker.scorer = self.tile.new_scorer(arena)
        searcher.picker.poller = &(<Worker *>worker).poller
        searcher.picker.distance = self.sink.distance
        for i in range(GROUP):
            screening = &searcher.screenings[i]
            screening.terms.terms = <Term *>reserve_bytes(arena, bank.terms * sizeof(Term))
            screening.terms.cutoffs = <float *>reserve_bytes(arena, 4 * self.tile.bin_pitch)
            screening.candidates = <Candidate *>reserve_bytes(arena, listed * sizeof(Candidate))
            screening.survivors = <Score *>reserve_bytes(arena, self.max_survivors * sizeof(Score))
        searcher.inputs = <int32_t *>reserve_bytes(arena, 4 * GROUP * bank.terms)
        searcher.sums = reserve_bytes(arena, GROUP * PC_SUM_BLOCKS * templates.spectral.sum_bytes)
        searcher.products = <float *>reserve_bytes(arena, 4 * templates.hop)
        cdef void *kept = reserve_bytes(arena, sizeof(Searcher))
        return memcpy(kept, &searcher, sizeof(Searcher)) if kept else NULL

    cdef void run_task(self, Worker *worker, Py_ssize_t group) noexcept nogil:
        cdef Searcher *searcher = <Searcher *>worker.sink
        cdef const Spectral *spectral = &self.tile.templates.spectral
        cdef Py_ssize_t first = group * GROUP, terms = self.tile.templates.bank.terms
        cdef Py_ssize_t on = 0, block, i
        cdef pc_sum sums = pc_sum(
            spectral.vectors, min(<Py_ssize_t>GROUP, self.sink.templates - first), terms, 0, NULL,
            self.tile.templates.spectra + first * terms * self.tile.templates.stored_bytes,
            self.tile.spectra_pitch, searcher.inputs, searcher.sums, spectral.sum_bytes,
        )
        for i in range(sums.outputs * terms):
            searcher.inputs[i] = self.tile.templates.inputs[first * terms + i] * PC_SUM_BLOCKS
        for i in range(sums.outputs):
            on += self.begin(&searcher.screenings[i], first + i)
        # Templates take turns at each block, which then stays in the cache.
        for block in range(self.tile.blocks):
            if not on or should_stop(&worker.poller):
                break
            if not block % PC_SUM_BLOCKS:
                sums.signals = self.tile.spectra_of(block)
                sums.blocks = min(self.tile.blocks - block, <Py_ssize_t>PC_SUM_BLOCKS)
                spectral.core.sum(&sums)
            on = 0
            for i in range(sums.outputs):
                on += self.list_candidates(worker, &sums, i, block)
        for block in range(self.tile.blocks):
            for i in range(sums.outputs):
                self.thin(worker, &searcher.screenings[i], (block + 1) * self.tile.templates.hop)
        for i in range(sums.outputs if not is_cancelled(&worker.poller) else 0):
            if searcher.screenings[i].end > 0 and not self.pick(searcher, i, first + i):
                fetch_add(&self.left, 1)

    cdef bint begin(self, Screening *screening, Py_ssize_t template) noexcept nogil:
        """Set up a template's screening, and return whether it is on."""
        cdef Terms *terms = &screening.terms
        self.tile.describe(template, terms)
        screening.end = min(self.sink.end_of[template], self.tile.hi) - self.tile.lo
        screening.threshold = self.sink.threshold_of[template]
        screening.full, screening.unit = self.sink.full_of[template], self.tile.unit_of(template)
        if not self.tile.may_have_gaps:
            screening.threshold = max(screening.threshold, screening.full)
        screening.tried = screening.listed = screening.thinned = screening.kept = 0
        screening.is_on = screening.end > 0 and self.tries(template)
        screening.is_on &= not isnan(screening.unit)
        terms.threshold = min(screening.threshold / screening.unit, 1e30) * (1 - terms.tolerance)
        terms.full = min(screening.full / screening.unit, 1e30) * (1 - terms.tolerance)
        terms.full = terms.full if screening.full > screening.threshold else 0
        terms.slack = self.tile.templates.residues[template] * self.loudest
        terms.factor = self.factor
        if screening.is_on:
            summed_loops.find_cutoffs(terms, (screening.end - 1) // BIN + 1)
        return screening.is_on

    cdef bint list_candidates(
        self, Worker *worker, const pc_sum *sums, Py_ssize_t output, Py_ssize_t block
    ) noexcept nogil:
        """List one template's candidates in a block. Return whether it is still on."""
        cdef Searcher *searcher = <Searcher *>worker.sink
        cdef Screening *screening = &searcher.screenings[output]
        cdef Py_ssize_t hop = self.tile.templates.hop, first = block * hop
        if screening.is_on and first < screening.end:
            inverse(
                &self.tile.templates.spectral,
                searcher.sums + (output * sums.blocks + block % PC_SUM_BLOCKS) * sums.sum_bytes,
                self.tile.templates.overlap, hop, searcher.products, &worker.poller,
            )
            screening.listed += summed_loops.list_candidates(
                &screening.terms, searcher.products, first, min(first + hop, screening.end),
                screening.candidates + screening.listed,
            )
            screening.is_on = screening.listed <= self.max_candidates
        return screening.is_on

    cdef bint may_match(
        self, const Screening *screening, Py_ssize_t window, double product, Score *score
    ) noexcept nogil:
        """Bound a window's `score`, from its `product` if that is close, or else by direct sums."""
        cdef const Terms *terms = &screening.terms
        cdef Estimate near = Estimate(product / terms.scale, INFINITY, 0)
        if terms.normalization == PLAIN and not terms.full:
            near.error = terms.threshold * (1 + 1e-6) - terms.cutoffs[window // BIN] / terms.scale
        if not near.error < 1e-3 * fabs(near.score):
            near = summed_loops.estimate(terms, window)
        cdef double height = fabs(near.score) if terms.absolute else near.score
        score[0] = unknown_score(self.tile.lo + window)
        score.low = (height - near.error) * screening.unit
        score.high = (height + near.error) * screening.unit
        return score.high >= max(screening.threshold, screening.full * near.live * (1 - 1e-5))

    cdef void thin(self, Worker *worker, Screening *screening, Py_ssize_t end) noexcept nogil:
        """Keep those of the candidates before window `end` that may reach the threshold.

        A window beside a survivor is one too, or is known to be under the threshold. Where the
        slack does not prove that, the neighbours are tried as well.
        """
        cdef Py_ssize_t window
        cdef const Candidate *candidate
        cdef Score score, before
        cdef bint survives
        while screening.is_on and screening.thinned < screening.listed:
            candidate = &screening.candidates[screening.thinned]
            window = candidate.window
            if window >= end or should_stop(&worker.poller):
                return
            screening.thinned += 1
            if window < screening.tried:
                continue
            survives = self.may_match(screening, window, candidate.product, &score)
            while self.factor and survives and window > screening.tried:
                if not self.may_match(screening, window - 1, 0, &before):
                    break
                score, window = before, window - 1
            while screening.is_on and survives:
                screening.survivors[screening.kept] = score
                screening.kept += 1
                screening.is_on = screening.kept < self.max_survivors
                if not self.factor or window + 1 == screening.end:
                    break
                window += 1
                survives = self.may_match(screening, window, 0, &score)
            screening.tried = window + 1

    cdef bint pick(self, Searcher *searcher, Py_ssize_t output, Py_ssize_t template) noexcept nogil:
        """Pick a template's peaks in the tile, if it has few candidates. Return whether it has."""
        cdef const Screening *screening = &searcher.screenings[output]
        cdef Picker *picker = &searcher.picker
        cdef const Score *survivors = screening.survivors
        cdef Py_ssize_t count = screening.kept, i, j
        cdef Score lower = unknown_score(0)
        if self.tries(template):
            record(&self.sink.tracks[template], SUMMED, screening.is_on)
        if not screening.is_on:
            return False
        select_template(picker, template, &self.sink.tracks[template])
        picker.threshold, picker.end = self.sink.threshold_of[template], self.sink.end_of[template]
        set_range(picker, self.tile.lo, self.tile.lo + screening.end)
        picker.full = screening.full
        lower.high = nextafter(max(screening.threshold, screening.full), -INFINITY)
        for i in range(count):
            for j in range(i - 1, i + 2):
                lower.index = survivors[i].index + j - i
                if 0 <= j < count and survivors[j].index == lower.index:
                    suggest(picker, &survivors[j])
                else:
                    suggest(picker, &lower)
            consider(picker, survivors[i].index)
        close_range(picker, not count or survivors[count - 1].index < picker.screened.hi - 1)
        picker.track.searched = self.tile.hi
        fetch_add(&self.sink.tally[<int>SUMMED], screening.end)
        return True


cdef double measure_terms(const Terms *terms, Py_ssize_t window, double *energy) noexcept nogil:
    """Return a window's `live`, as in a Scorer, and set its joint `energy`."""
    cdef double deviation, live = 0, total = 0
    cdef const Term *term
    for term in terms.terms[:terms.count]:
        deviation = terms.deviations[term.place + window]
        total += term.weight * deviation * deviation
        live += term.weight * term.weight * (deviation != 0)
    energy[0] = total
    return sqrt(live) / terms.weight_norm


# One thread's sampling.
ctypedef struct Sampler:
    Scorer *scorer
    Terms terms


@cython.final
cdef class TileSample(Tasks):
    """Writes each template's scores at the `windows` of a tile to a row of `out`.

    The windows count from the tile's first, and come in batches. A score is NaN in a gap, or beyond
    its template's end. If it `divides`, each is divided by its scorer's `live`.
    """

    cdef Tile tile
    cdef const Py_ssize_t *windows
    cdef const Py_ssize_t *end_of
    cdef double *out
    cdef Py_ssize_t count
    cdef bint divides

    def __init__(self, Tile tile not None, windows, ends, out, divides):
        cdef const Bank *bank = tile.templates.bank
        self.tile, self.count, self.divides = tile, len(windows), divides
        self.windows, self.end_of = indices_of(windows, 1), indices_of(ends, 1)
        self.out = doubles_of(out, 2)
        nanoseconds = 0.02 * self.count * bank.templates * bank.terms * bank.taps
        self.run((bank.templates - 1) // GROUP + 1, tile.templates.workers, nanoseconds)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef Sampler sampler
        sampler.scorer = self.tile.new_scorer(arena)
        sampler.terms.terms = <Term *>reserve_bytes(
            arena, self.tile.templates.bank.terms * sizeof(Term)
        )
        cdef void *kept = reserve_bytes(arena, sizeof(Sampler))
        return memcpy(kept, &sampler, sizeof(Sampler)) if kept else NULL

    cdef void run_task(self, Worker *worker, Py_ssize_t group) noexcept nogil:
        cdef Py_ssize_t end = min((group + 1) * GROUP, self.tile.templates.bank.templates)
        cdef Py_ssize_t chunk, template
        for chunk in range((self.count + SAMPLED - 1) // SAMPLED):
            for template in range(group * GROUP, 0 if should_stop(&worker.poller) else end):
                self.sample(<Sampler *>worker.sink, template, chunk * SAMPLED)

    cdef void sample(self, Sampler *sampler, Py_ssize_t template, Py_ssize_t first) noexcept nogil:
        cdef double *out = self.out + template * self.count
        cdef double unit = self.tile.unit_of(template), live, energy
        cdef Py_ssize_t end = min(first + SAMPLED, self.count), i
        cdef Score score
        self.tile.describe(template, &sampler.terms)
        summed_loops.sample(&sampler.terms, self.windows + first, end - first, out + first)
        for i in range(first, end):
            score.index, out[i], live = self.tile.lo + self.windows[i], out[i] * unit, 1
            if score.index >= min(self.end_of[template], self.tile.hi):
                live = 0
            elif isnan(out[i]):
                sampler.scorer.bank.compute(sampler.scorer, template, &score)
                out[i], live = score.value[0], sampler.scorer.live
            elif sampler.terms.normalization == JOINT or self.tile.may_have_gaps:
                live = measure_terms(&sampler.terms, self.windows[i], &energy)
                out[i] /= sqrt(energy) if sampler.terms.normalization == JOINT else 1
            out[i] = NAN if not live else out[i] / live if self.divides else out[i]
