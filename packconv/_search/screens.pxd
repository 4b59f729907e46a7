"""The screens: cheap arithmetic with a bound on its error, which rules most windows out.

A screen either bounds all of a template's scores in some blocks by one number, or estimates each
score. What the templates share of a tile's blocks is made when it is first needed. docs/bounds.md
derives the bounds.
"""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from packconv._backends.threads cimport Poller, cancel, should_stop
from packconv._engine.job cimport Worker
from packconv._engine.memory cimport Arena, aligned, reserve_bytes
from packconv._packing._in_use cimport loops_for
from packconv._packing.loops cimport BIN, Folded, Packed, Slot
from packconv._search._loops_in_use cimport search_loops
from packconv._search.blocks cimport (
    HAS_PACKED_SPECTRUM, HAS_SINGLE_GAINS, HAS_SINGLE_SPECTRUM, HAS_SUBSETS, MAY_HAVE_GAPS,
    ChannelBlock, Sorting, Subset, assign_windows, find_masked_gains, find_single_gains,
    keep_waiting, mark_windows, measure_subset, segments_pitch, survey_block,
)
from packconv._search.estimates cimport Estimates, Share
from packconv._search.products cimport (
    Ahead, Correlator, folded, multiply, run_core, spectrum_of, transform,
)
from packconv._search.scores cimport (
    DOUBLE, PACKED, SINGLE, Bank, Score, Scorer, Screen, Spectrum, samples_of, unknown_score,
)

cdef enum:
    PRECISE_SUBSETS = 4
    MAX_SUBSETS = 80  # enough for the whole range of float64

# One thread's screens. Each channel's blocks begin at window `lo`, plus the channel's least offset.
ctypedef struct Screener:
    const Bank *bank
    Py_ssize_t lo
    ChannelBlock *blocks
    Py_ssize_t depth  # blocks for each channel
    double *segment_sums
    Sorting sorting
    Correlator correlator
    Subset *subsets  # a list of all that it has allocated, which `free_subsets` must free
    Subset **unused  # the link to the first that this tile has not taken
    bint is_precise  # whether a block's first subsets must be

# Some neighbouring windows of one row, counted from its channel's first block.
ctypedef struct WindowRange:
    Py_ssize_t first, end
    Py_ssize_t first_block, end_block


cdef inline void lay_out_blocks(
    Screener *screener, const Scorer *scorer, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Begin the tile of windows lo .. hi - 1."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t channel, index, at, left
    cdef ChannelBlock *block
    screener.lo, screener.correlator.block, screener.unused = lo, NULL, &screener.subsets
    for channel in range(bank.channels):
        at = lo - scorer.origin + bank.min_offsets[channel]
        left = min(hi - lo + bank.spread, scorer.samples.length - bank.taps - at)
        for index in range(screener.depth):
            block = &screener.blocks[channel * screener.depth + index]
            block.made, block.count = 0, max(min(left - index * bank.hop, bank.hop), 0)
            block.samples = samples_of(scorer, channel)
            block.samples += (at + index * bank.hop) * bank.n_parts if block.count else 0


cdef inline WindowRange range_of(
    const Screener *screener, Py_ssize_t row, Py_ssize_t channel, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Return where a row's windows lie for the indices lo .. hi - 1."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t shift = bank.offsets[row] - bank.min_offsets[channel] - screener.lo
    return WindowRange(
        lo + shift, hi + shift, (lo + shift) // bank.hop, (hi + shift - 1) // bank.hop + 1
    )


cdef inline ChannelBlock *surveyed(
    Screener *screener, Py_ssize_t channel, Py_ssize_t index
) noexcept nogil:
    cdef ChannelBlock *block = &screener.blocks[channel * screener.depth + index]
    if not block.made:
        survey_block(screener.bank, block, screener.segment_sums)
    return block


cdef inline void make_single(
    Screener *screener, ChannelBlock *block, bint with_gains
) noexcept nogil:
    """Make the one subset that float32 has, of a block that is not silent."""
    cdef const Bank *bank = screener.bank
    if not block.made & HAS_SINGLE_SPECTRUM:
        block.single.norm, block.single.mask = block.norm / block.scale, -1
        transform(
            &screener.correlator, &bank.screens[<int>SINGLE], block.centred, 1 / block.norm,
            block.single.spectrum,
        )
    if with_gains and not block.made & HAS_SINGLE_GAINS:
        find_single_gains(bank, block, &screener.sorting)
    block.made |= HAS_SINGLE_SPECTRUM | with_gains * HAS_SINGLE_GAINS


cdef inline Subset *take_subset(Screener *screener) noexcept nogil:
    """Return the next unused subset of the list, which grows if need be; NULL if it cannot."""
    cdef Py_ssize_t spectrum = 8 * screener.bank.size * screener.bank.n_parts
    cdef Subset *subset = screener.unused[0]
    if not subset:
        subset = <Subset *>PyMem_RawMalloc(sizeof(Subset) + 64 + spectrum + 8 * screener.bank.hop)
        if not subset:
            return NULL
        subset.spectrum, subset.next = aligned(<char *>(subset + 1)), NULL
        subset.gains, screener.unused[0] = subset.spectrum + spectrum, subset
    screener.unused = &subset.next
    return subset


cdef inline void free_subsets(Screener *screener) noexcept:
    cdef Subset *subset
    while screener.subsets:
        subset, screener.subsets = screener.subsets, screener.subsets.next
        PyMem_RawFree(subset)


cdef inline void fail_for_memory(Poller *poller) noexcept with gil:
    cancel(poller, MemoryError("no memory for a search; give fewer channels at a time"))


cdef inline void make_subsets(Screener *screener, ChannelBlock *block) noexcept nogil:
    """Make float64's subsets, of a block that is not silent."""
    cdef const Bank *bank = screener.bank
    cdef const Screen *screen = &bank.screens[<int>DOUBLE]
    cdef Sorting *room = &screener.sorting
    cdef const double *samples = block.centred
    cdef double norm = block.norm, scale = block.scale, minimum
    cdef Subset *subset
    cdef bint is_last
    if block.made & HAS_SUBSETS:
        return
    block.made, block.subset_count = block.made | HAS_SUBSETS, 0
    room.first, room.end = 0, block.count
    while room.first < room.end:
        subset = take_subset(screener)
        if not subset:
            fail_for_memory(screener.correlator.poller)
            return
        if block.subset_count:
            norm, samples = keep_waiting(bank, block, room, &scale), room.samples
        else:
            block.subsets = subset
        subset.norm, subset.mask = norm / scale, -1
        minimum = measure_subset(bank, samples, norm, 8, room, subset.gains)
        if not block.subset_count:
            mark_windows(bank, block, room, minimum)
        transform(&screener.correlator, screen, samples, 1 / norm, subset.spectrum)
        block.subset_count += 1
        block.is_precise = screener.is_precise and block.subset_count <= PRECISE_SUBSETS
        # A quieter window's error could pass 1e-9, or else its slack 0.01.
        minimum = (norm * (1e-4 if block.is_precise else 100 * screen.rounding)) ** 2
        is_last = bank.has_masks or block.subset_count == MAX_SUBSETS
        if is_last or should_stop(screener.correlator.poller):
            minimum, block.is_precise = -INFINITY, False
        assign_windows(room, minimum, subset)


cdef inline double in_units_of_scores(
    const Bank *bank, const ChannelBlock *block, Py_ssize_t row, double upper_bound
) noexcept nogil:
    """Return a coefficient's upper bound as a score, with room for the bound's own rounding."""
    upper_bound = upper_bound * 1.00001 + 1e-6
    if bank.normalizes:
        return upper_bound
    upper_bound *= block.loudest * bank.norms[row]
    return max(upper_bound / block.scale, 1e-300) * bank.scales[row] + 1e-300


cdef inline double single_upper_bound(
    Screener *screener, Py_ssize_t row, Py_ssize_t index
) noexcept nogil:
    """Return float32's upper bound for one block of a template that has one row."""
    cdef const Bank *bank = screener.bank
    cdef ChannelBlock *block = surveyed(screener, bank.channel_of[row], index)
    cdef Packed one
    if not block.norm:
        return 0
    make_single(screener, block, False)
    cdef Folded products = multiply(&screener.correlator, SINGLE, block.single.spectrum, row)
    one.count, one.base, one.absolute = 1, 1, bank.absolute
    one.bins = (block.count - 1) // BIN + 1
    one.slots[0] = Slot(NULL, 1, block.gains, screener.correlator.rounding, 0)
    loops_for(4).find_upper_bounds(&one, &products)
    return in_units_of_scores(bank, block, row, one.slots[0].upper_bound)


cdef inline double rounding_norm(const Bank *bank, Py_ssize_t samples) noexcept nogil:
    """Return the largest 2-norm of what rounding to levels can take from so many samples."""
    return 0.501 * sqrt(samples * bank.n_parts)


cdef inline double pack_blocks(
    Screener *screener, Py_ssize_t channel, Py_ssize_t first, Packed *packed
) noexcept nogil:
    """Pack the blocks from `first` on, unless that is done. Return a bound on their 2-norm."""
    cdef const Bank *bank = screener.bank
    cdef const Screen *screen = &bank.screens[<int>PACKED]
    cdef ChannelBlock *top = surveyed(screener, channel, first)
    cdef ChannelBlock *block
    cdef Folded buffer = folded(bank, top.packed)
    cdef double norm = 0, scale
    cdef int slot
    packed.count, packed.base, packed.absolute = screen.slots, bank.base, bank.absolute
    packed.bins = (top.count - 1) // BIN + 1
    for slot in range(screen.slots):
        block = surveyed(screener, channel, first + slot)
        scale = bank.signal_norm / block.loudest if block.norm else 0
        packed.slots[slot] = Slot(block.centred, scale, block.gains, 0, 0)
        norm = norm * bank.base + scale * block.norm + rounding_norm(bank, bank.size)
    if not top.made & HAS_PACKED_SPECTRUM:
        top.made |= HAS_PACKED_SPECTRUM
        loops_for(screen.real_size).fold(packed, &buffer)
        run_core(&screener.correlator, screen, top.packed, NULL, NULL, Ahead(NULL, 0))
    return norm


cdef inline double buffer_upper_bound(
    Screener *screener, Py_ssize_t row, Py_ssize_t channel, Py_ssize_t first
) noexcept nogil:
    """Return the packing's upper bound for the blocks that share a buffer, from `first` on."""
    cdef const Bank *bank = screener.bank
    cdef const Screen *screen = &bank.screens[<int>PACKED]
    cdef ChannelBlock *blocks = &screener.blocks[channel * screener.depth + first]
    cdef Packed packed
    cdef double upper_bound = 0, score
    cdef int slot
    cdef double norm = pack_blocks(screener, channel, first, &packed)
    cdef Spectrum template = spectrum_of(&screener.correlator, PACKED, row)[0]
    cdef double by_core = screen.rounding * norm * template.norm
    cdef double by_levels = rounding_norm(bank, bank.taps) * template.norm + 1
    # Rounded taps need not sum to 0, so a window's mean adds to its product.
    cdef double by_mean = bank.centres * bank.signal_norm * template.total / sqrt(bank.taps)
    if not bank.signal_norm * template.norm + max(by_core, by_levels) < bank.base / 2:
        return INFINITY  # a product could spill into the slot above it
    for slot in range(screen.slots):
        packed.slots[slot].slack = by_mean + (by_levels if slot < screen.slots - 1 else by_core)
    cdef Folded products = multiply(&screener.correlator, PACKED, blocks[0].packed, row)
    loops_for(screen.real_size).find_upper_bounds(&packed, &products)
    for slot in range(screen.slots):
        if blocks[slot].norm:
            score = packed.slots[slot].upper_bound / (packed.slots[slot].scale * blocks[slot].norm)
            score = (score + template.residue) / bank.template_norm
            upper_bound = max(upper_bound, in_units_of_scores(bank, &blocks[slot], row, score))
    return upper_bound


cdef inline bint packing_rules_out(
    Screener *screener, Py_ssize_t template, Py_ssize_t lo, Py_ssize_t hi, double threshold
) noexcept nogil:
    """Return True only if no window from lo to hi - 1 reaches the threshold."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t slots = bank.screens[<int>PACKED].slots, channel, row, first
    cdef double total = 0, upper_bound
    cdef WindowRange span
    for row in range(template * bank.terms, (template + 1) * bank.terms):
        channel = bank.channel_of[row]
        span, upper_bound = range_of(screener, row, channel, lo, hi), 0
        first = span.first_block // slots * slots
        while bank.weights[row] and first < span.end_block:
            upper_bound = max(upper_bound, buffer_upper_bound(screener, row, channel, first))
            first += slots
            if not total + upper_bound * bank.weights[row] < threshold * bank.totals[template]:
                return False
        total += upper_bound * bank.weights[row]
    return True


cdef enum:
    MARGIN = 64  # reals before and after each array of estimates

# What a screen says of the windows lo .. hi - 1.
ctypedef struct Screened:
    Py_ssize_t lo, hi
    Py_ssize_t real_size  # of the estimates; 0 if there are none
    Estimates estimates
    double unit  # of their values
    double full  # the threshold where no row is in a gap, if it falls where some are; or else 0
    double live  # the squared weights of the rows that have no gaps here
    bint has_gaps
    bint is_precise  # whether they are good enough to report
    char *memory  # for six arrays of `estimates.pitch` doubles


cdef inline double real_at(
    const Screened *screened, const void *array, Py_ssize_t at
) noexcept nogil:
    return (<const double *>array)[at] if screened.real_size == 8 else (<const float *>array)[at]


cdef inline Score estimated_score(const Screened *screened, Py_ssize_t index) noexcept nogil:
    """Return what the screen knows of a window. One that is in a gap is known to score 0."""
    cdef Score score = unknown_score(index)
    cdef double height, error
    if screened.real_size and screened.lo <= index < screened.hi:
        height = real_at(screened, screened.estimates.heights, index - screened.lo)
        error = real_at(screened, screened.estimates.errors, index - screened.lo)
        score.low, score.high = (height - error) * screened.unit, (height + error) * screened.unit
    return score


cdef inline void settle_for_estimate(
    const Screened *screened, int n_parts, Score *score
) noexcept nogil:
    """Take a precise estimate as the score."""
    cdef const Estimates *estimates = &screened.estimates
    cdef Py_ssize_t at = score.index - screened.lo
    cdef int part
    for part in range(n_parts):
        score.value[part] = real_at(screened, estimates.scores, at + part * estimates.pitch)
        score.value[part] *= screened.unit


cdef inline Subset *subsets_of(
    Screener *screener, ChannelBlock *block, int index, int *count
) noexcept nogil:
    """Return the block's subsets for that screen, and set their `count`."""
    if not block.norm:
        count[0] = 0
    elif index == SINGLE:
        make_single(screener, block, not screener.bank.has_masks)
        count[0] = 1
    else:
        make_subsets(screener, block)
        count[0] = block.subset_count
    return &block.single if index == SINGLE else block.subsets


cdef inline double weight_of(const Bank *bank, Py_ssize_t row, double norm) noexcept nogil:
    """Return what a subset of that norm adds to a score, for a product times its gain of 1."""
    cdef double weight = bank.weights[row] / bank.totals[row // bank.terms]
    if bank.normalizes and not bank.is_joint:
        return weight
    return norm * bank.scales[row] * bank.norms[row] * weight


cdef inline double largest_weight(
    Screener *screener, Py_ssize_t template, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t channel, row, at
    cdef const ChannelBlock *block
    cdef double maximum = 0, norm
    cdef bint is_silent = True
    cdef WindowRange span
    for row in range(template * bank.terms, (template + 1) * bank.terms):
        channel = bank.channel_of[row]
        span = range_of(screener, row, channel, lo, hi)
        for at in range(span.first_block, span.end_block if bank.weights[row] else 0):
            block = surveyed(screener, channel, at)
            if block.norm:
                norm = block.norm / block.scale
                maximum = max(maximum, norm if bank.is_joint else weight_of(bank, row, norm))
                is_silent = False
    return 1 if is_silent else maximum


cdef inline void clear(Screened *screened, const Bank *bank) noexcept nogil:
    """Lay out the estimates, all 0 but for the unknown window beyond each end."""
    cdef Estimates *estimates = &screened.estimates
    cdef Py_ssize_t real_size = screened.real_size, array = estimates.pitch * real_size, index
    cdef char *first = screened.memory + MARGIN * real_size
    estimates.count = screened.hi - screened.lo
    estimates.errors, estimates.scores = first, first + array
    estimates.heights = first + (1 + bank.n_parts) * array if bank.absolute else estimates.scores
    cdef Py_ssize_t arrays = 1 + bank.n_parts + bank.absolute
    estimates.energies = first + arrays * array if bank.is_joint else NULL
    arrays += bank.is_joint
    screened.live, screened.has_gaps = 0, False
    estimates.live = first + arrays * array if screened.full else NULL
    for index in range(arrays + (screened.full != 0)):
        memset(screened.memory + index * array, 0, (estimates.count + 2 * MARGIN) * real_size)


cdef inline void mark_unknown(const Screened *screened, Py_ssize_t at) noexcept nogil:
    if screened.real_size == 8:
        (<double *>screened.estimates.errors)[at] = INFINITY
    else:
        (<float *>screened.estimates.errors)[at] = INFINITY


cdef inline double relative_error(const Bank *bank) noexcept nogil:
    """Return that of a window's deviation."""
    if bank.has_masks and bank.normalizes:
        return 1e-4
    return 4e-16 * bank.taps * (bank.taps if bank.centres else 1)


cdef inline void add_row(
    Screener *screener, int index, Py_ssize_t row, Py_ssize_t channel, Screened *screened
) noexcept nogil:
    cdef const Bank *bank = screener.bank
    cdef WindowRange span = range_of(screener, row, channel, screened.lo, screened.hi)
    cdef double min_slack = 1e-17 if index == SINGLE else 1e-150  # for underflow
    cdef Py_ssize_t at
    cdef ChannelBlock *block
    cdef Subset *subset
    cdef Folded products
    cdef Share share
    cdef int _, count
    share.relative, share.energy, share.live = relative_error(bank), 0, 0
    for at in range(span.first_block, span.end_block if screened.full else 0):
        block = surveyed(screener, channel, at)
        subsets_of(screener, block, index, &count)
        if not count or block.made & MAY_HAVE_GAPS or bank.has_masks:
            share.live, screened.has_gaps = bank.weights[row] ** 2, True
    screened.live += 0 if share.live else bank.weights[row] ** 2
    for at in range(span.first_block, span.end_block):
        block = surveyed(screener, channel, at)
        subset = subsets_of(screener, block, index, &count)
        if count and bank.has_masks:
            count = 1
            find_masked_gains(bank, block, row, screened.real_size, &screener.sorting, subset)
        share.shift = at * bank.hop - span.first
        for _ in range(count):
            share.first = max(-share.shift, subset.first)
            share.end = min(span.end - at * bank.hop, subset.end)
            products = multiply(&screener.correlator, index, subset.spectrum, row)
            share.gains = subset.gains
            share.weight = weight_of(bank, row, subset.norm) / screened.unit
            share.slack = screener.correlator.rounding
            if index == SINGLE and not bank.has_masks:
                share.slack += share.relative
            share.slack = max(share.slack * share.weight, min_slack)
            if bank.is_joint:
                share.energy = bank.weights[row] * (subset.norm / screened.unit) ** 2
                screened.is_precise &= share.energy > 1e-200
            search_loops(screened.real_size).add_share(&screened.estimates, &products, &share)
            screened.is_precise &= index == DOUBLE and block.is_precise
            subset = subset.next


cdef inline void estimate_scores(
    Screener *screener, int index, Py_ssize_t template, Screened *screened
) noexcept nogil:
    """Fill in `screened`, whose `lo` and `hi` are set. Scores out of range get no estimates."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t channel, row
    cdef double rounding
    screened.real_size, screened.is_precise, screened.unit = 0, False, 1
    if bank.is_joint or not bank.normalizes:
        screened.unit = largest_weight(screener, template, screened.lo, screened.hi)
    if not 1e-280 < screened.unit < 1e290:
        return
    screened.real_size = bank.screens[index].real_size
    screened.is_precise = index == DOUBLE and bank.screens[index].core != NULL
    screened.is_precise &= not bank.has_masks
    clear(screened, bank)
    for row in range(template * bank.terms, (template + 1) * bank.terms):
        channel = bank.channel_of[row]
        if bank.weights[row]:
            add_row(screener, index, row, channel, screened)
    if bank.is_joint:
        screened.unit, rounding = 1, 1.2e-7 if index == SINGLE else 2.3e-16
        rounding = rounding * (bank.terms + 8) + relative_error(bank)
        search_loops(screened.real_size).divide(&screened.estimates, bank.n_parts, rounding)
    if bank.absolute:
        search_loops(screened.real_size).find_heights(&screened.estimates, bank.n_parts)
    screened.estimates.full = min(screened.full / screened.unit * (1 - 1e-4), 1e30)
    if screened.has_gaps:
        search_loops(screened.real_size).find_roots(
            &screened.estimates, screened.live, bank.weight_norms[template]
        )
    else:
        screened.estimates.live = NULL
    mark_unknown(screened, -1)
    mark_unknown(screened, screened.estimates.count)


cdef inline void reserve_screener(
    Screener *screener, Screened *screened, const Worker *worker, Arena *arena, bint is_precise
) noexcept:
    """Set up both structs. `is_precise` says whether estimates may be reported as scores."""
    cdef const Bank *bank = <const Bank *>worker.job.setting
    cdef Py_ssize_t slots = max(bank.screens[<int>PACKED].slots, 1), tile = worker.job.tile
    cdef Py_ssize_t n_reals = bank.size * bank.n_parts, index
    cdef ChannelBlock dry
    cdef ChannelBlock *block
    screener.bank = screener.correlator.bank = bank
    screener.correlator.poller = &(<Worker *>worker).poller
    screener.correlator.following.size, screener.correlator.own_is = 0, NULL
    screener.depth = ((tile + bank.spread - 1) // (slots * bank.hop) + 1) * slots
    cdef Py_ssize_t count = bank.channels * screener.depth
    screener.blocks = <ChannelBlock *>reserve_bytes(arena, count * sizeof(ChannelBlock))
    screener.segment_sums = <double *>reserve_bytes(arena, 24 * segments_pitch(bank))
    screener.correlator.products = reserve_bytes(arena, 8 * n_reals)
    screener.correlator.samples = <double *>reserve_bytes(arena, 8 * n_reals)
    for index in range(count):
        block = &screener.blocks[index] if screener.blocks else &dry
        block.centred = <double *>reserve_bytes(arena, 8 * n_reals)
        block.gains = <float *>reserve_bytes(arena, 4 * bank.hop // BIN)
        block.packed = reserve_bytes(
            arena, bank.screens[<int>PACKED].real_size * n_reals * (index % slots == 0)
        )
        block.single = Subset(
            reserve_bytes(arena, 4 * n_reals), reserve_bytes(arena, 4 * bank.hop), 0, 0, bank.hop,
            -1, NULL,
        )
    cdef Py_ssize_t longest = tile if bank.spread else min(tile, bank.hop)
    screened.estimates.pitch = (longest // MARGIN + 3) * MARGIN
    screened.memory = reserve_bytes(arena, 48 * screened.estimates.pitch)
    screener.sorting.energies = <double *>reserve_bytes(arena, 8 * bank.hop)
    screener.sorting.sums = <double *>reserve_bytes(arena, 16 * (bank.size + 1))
    screener.sorting.waiting = reserve_bytes(arena, bank.hop)
    screener.sorting.samples = screener.correlator.samples
    screener.correlator.own.data = reserve_bytes(arena, 8 * n_reals)
    screener.subsets, screener.is_precise, screened.full = NULL, is_precise, 0
