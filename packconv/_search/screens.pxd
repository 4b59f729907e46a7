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
from packconv._engine.memory cimport Arena, aligned, carve
from packconv._packing._in_use cimport loops_for
from packconv._packing.loops cimport BIN, Folded, Packed, Slot
from packconv._search._scan cimport search_loops
from packconv._search.blocks cimport (
    HAS_LAYERS, HAS_PACKED_SPECTRUM, HAS_SINGLE_GAINS, HAS_SINGLE_SPECTRUM, Block, Layer, Sorting,
    assign_windows, find_single_gains, keep_waiting, mark_windows, measure_layer, segments_pitch,
    survey_block,
)
from packconv._search.products cimport (
    Ahead, Multiplier, folded, multiply, run_core, spectrum_of, transform,
)
from packconv._search.scores cimport (
    DOUBLE, PACKED, SINGLE, Bank, Score, Scorer, Screen, Spectrum, samples_of, unknown_score,
)
from packconv._search.estimates cimport Estimates, Share

cdef enum:
    PRECISE_LAYERS = 4
    MOST_LAYERS = 80  # enough for the whole range of float64

# One thread's screens. Each channel's blocks begin at window `lo`, plus the channel's least offset.
ctypedef struct Screener:
    const Bank *bank
    Py_ssize_t lo
    Block *blocks
    Py_ssize_t depth  # blocks for each channel
    double *segment_sums
    Sorting sorting
    Multiplier multiplier
    Layer *layers  # a list of all that it has allocated, which `free_layers` must free
    Layer **unused  # the link to the first that this tile has not taken
    bint is_precise  # whether a block's first layers must be

# Some neighbouring windows of one row, counted from its channel's first block.
ctypedef struct Span:
    Py_ssize_t first, end
    Py_ssize_t first_block, end_block


cdef inline void lay_out_blocks(
    Screener *screener, const Scorer *scorer, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Begin the tile of windows lo .. hi - 1."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t channel, index, at, left
    cdef Block *block
    screener.lo, screener.multiplier.block, screener.unused = lo, NULL, &screener.layers
    for channel in range(bank.channels):
        at = lo - scorer.origin + bank.least_offsets[channel]
        left = min(hi - lo + bank.spread, scorer.samples.length - bank.taps - at)
        for index in range(screener.depth):
            block = &screener.blocks[channel * screener.depth + index]
            block.made, block.count = 0, max(min(left - index * bank.hop, bank.hop), 0)
            block.samples = samples_of(scorer, channel)
            block.samples += (at + index * bank.hop) * bank.parts if block.count else 0


cdef inline Span span_of(
    const Screener *screener, Py_ssize_t row, Py_ssize_t channel, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Return where a row's windows lie for the indices lo .. hi - 1."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t shift = bank.offsets[row] - bank.least_offsets[channel] - screener.lo
    return Span(lo + shift, hi + shift, (lo + shift) // bank.hop, (hi + shift - 1) // bank.hop + 1)


cdef inline Block *surveyed(
    Screener *screener, Py_ssize_t channel, Py_ssize_t index
) noexcept nogil:
    cdef Block *block = &screener.blocks[channel * screener.depth + index]
    if not block.made:
        survey_block(screener.bank, block, screener.segment_sums)
    return block


cdef inline void make_single(Screener *screener, Block *block, bint with_gains) noexcept nogil:
    """Make the one layer that float32 has, of a block that is not silent."""
    cdef const Bank *bank = screener.bank
    if not block.made & HAS_SINGLE_SPECTRUM:
        block.single.norm = block.norm / block.scale
        transform(
            &screener.multiplier, &bank.screens[<int>SINGLE], block.centred, 1 / block.norm,
            block.single.spectrum,
        )
    if with_gains and not block.made & HAS_SINGLE_GAINS:
        find_single_gains(bank, block, &screener.sorting)
    block.made |= HAS_SINGLE_SPECTRUM | with_gains * HAS_SINGLE_GAINS


cdef inline Layer *take_layer(Screener *screener) noexcept nogil:
    """Return the next unused layer of the list, which grows if need be; NULL if it cannot."""
    cdef Py_ssize_t spectrum = 8 * screener.bank.size * screener.bank.parts
    cdef Layer *layer = screener.unused[0]
    if not layer:
        layer = <Layer *>PyMem_RawMalloc(sizeof(Layer) + 64 + spectrum + 8 * screener.bank.hop)
        if not layer:
            return NULL
        layer.spectrum, layer.next = aligned(<char *>(layer + 1)), NULL
        layer.gains, screener.unused[0] = layer.spectrum + spectrum, layer
    screener.unused = &layer.next
    return layer


cdef inline void free_layers(Screener *screener) noexcept:
    cdef Layer *layer
    while screener.layers:
        layer, screener.layers = screener.layers, screener.layers.next
        PyMem_RawFree(layer)


cdef inline void fail_for_memory(Poller *poller) noexcept with gil:
    cancel(poller, MemoryError("no memory for a search; give fewer channels at a time"))


cdef inline void make_layers(Screener *screener, Block *block) noexcept nogil:
    """Make float64's layers, of a block that is not silent."""
    cdef const Bank *bank = screener.bank
    cdef const Screen *screen = &bank.screens[<int>DOUBLE]
    cdef Sorting *room = &screener.sorting
    cdef const double *samples = block.centred
    cdef double norm = block.norm, scale = block.scale, least
    cdef Layer *layer
    if block.made & HAS_LAYERS:
        return
    block.made, block.layer_count = block.made | HAS_LAYERS, 0
    room.first, room.end = 0, block.count
    while room.first < room.end:
        layer = take_layer(screener)
        if not layer:
            fail_for_memory(screener.multiplier.poller)
            return
        if block.layer_count:
            norm, samples = keep_waiting(bank, block, room, &scale), room.samples
        else:
            block.layers = layer
        layer.norm = norm / scale
        least = measure_layer(bank, samples, norm, 8, room, layer.gains)
        if not block.layer_count:
            mark_windows(bank, block, room, least)
        transform(&screener.multiplier, screen, samples, 1 / norm, layer.spectrum)
        block.layer_count += 1
        block.is_precise = screener.is_precise and block.layer_count <= PRECISE_LAYERS
        # A quieter window's error could pass 1e-9, or else its slack 0.01.
        least = (norm * (1e-4 if block.is_precise else 100 * screen.rounding)) ** 2
        if block.layer_count == MOST_LAYERS or should_stop(screener.multiplier.poller):
            least, block.is_precise = -INFINITY, False
        assign_windows(room, least, layer)


cdef inline double in_units_of_scores(
    const Bank *bank, const Block *block, Py_ssize_t row, double ceiling
) noexcept nogil:
    """Return a coefficient's ceiling as a score, with room for the rounding of the bound itself."""
    ceiling = ceiling * 1.00001 + 1e-6
    if bank.normalizes:
        return ceiling
    ceiling *= block.loudest * bank.norms[row]
    return max(ceiling / block.scale, 1e-300) * bank.scales[row] + 1e-300


cdef inline double single_ceiling(
    Screener *screener, Py_ssize_t row, Py_ssize_t index
) noexcept nogil:
    """Return float32's ceiling for one block of the first channel."""
    cdef const Bank *bank = screener.bank
    cdef Block *block = surveyed(screener, 0, index)
    cdef Packed one
    if not block.norm:
        return 0
    make_single(screener, block, False)
    cdef Folded products = multiply(&screener.multiplier, SINGLE, block.single.spectrum, row)
    one.count, one.base, one.absolute = 1, 1, bank.absolute
    one.bins = (block.count - 1) // BIN + 1
    one.slots[0] = Slot(NULL, 1, block.gains, screener.multiplier.rounding, 0)
    loops_for(4).find_ceilings(&one, &products)
    return in_units_of_scores(bank, block, row, one.slots[0].ceiling)


cdef inline double rounding_norm(const Bank *bank, Py_ssize_t samples) noexcept nogil:
    """Return the largest 2-norm of what rounding to levels can take from so many samples."""
    return 0.501 * sqrt(samples * bank.parts)


cdef inline double pack_blocks(
    Screener *screener, Py_ssize_t channel, Py_ssize_t first, Packed *packed
) noexcept nogil:
    """Pack the blocks from `first` on, unless that is done. Return a bound on their 2-norm."""
    cdef const Bank *bank = screener.bank
    cdef const Screen *screen = &bank.screens[<int>PACKED]
    cdef Block *top = surveyed(screener, channel, first)
    cdef Block *block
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
        loops_for(screen.word).fold(packed, &buffer)
        run_core(&screener.multiplier, screen, top.packed, NULL, NULL, Ahead(NULL, 0))
    return norm


cdef inline double buffer_ceiling(
    Screener *screener, Py_ssize_t row, Py_ssize_t channel, Py_ssize_t first
) noexcept nogil:
    """Return the packing's ceiling for the blocks that share a buffer, from `first` on."""
    cdef const Bank *bank = screener.bank
    cdef const Screen *screen = &bank.screens[<int>PACKED]
    cdef Block *blocks = &screener.blocks[channel * screener.depth + first]
    cdef Packed packed
    cdef double ceiling = 0, score
    cdef int slot
    cdef double norm = pack_blocks(screener, channel, first, &packed)
    cdef Spectrum template = spectrum_of(&screener.multiplier, PACKED, row)[0]
    cdef double by_core = screen.rounding * norm * template.norm
    cdef double by_levels = rounding_norm(bank, bank.taps) * template.norm + 1
    # Rounded taps need not sum to 0, so a window's mean adds to its product.
    cdef double by_mean = bank.centres * bank.signal_norm * template.total / sqrt(bank.taps)
    if not bank.signal_norm * template.norm + max(by_core, by_levels) < bank.base / 2:
        return INFINITY  # a product could spill into the slot above it
    for slot in range(screen.slots):
        packed.slots[slot].slack = by_mean + (by_levels if slot < screen.slots - 1 else by_core)
    cdef Folded products = multiply(&screener.multiplier, PACKED, blocks[0].packed, row)
    loops_for(screen.word).find_ceilings(&packed, &products)
    for slot in range(screen.slots):
        if blocks[slot].norm:
            score = packed.slots[slot].ceiling / (packed.slots[slot].scale * blocks[slot].norm)
            score = (score + template.residue) / bank.template_norm
            ceiling = max(ceiling, in_units_of_scores(bank, &blocks[slot], row, score))
    return ceiling


cdef inline bint packing_rules_out(
    Screener *screener, Py_ssize_t template, Py_ssize_t lo, Py_ssize_t hi, double threshold
) noexcept nogil:
    """Return True only if no window from lo to hi - 1 reaches the threshold."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t slots = bank.screens[<int>PACKED].slots, channel, row, first
    cdef double total = 0, ceiling
    cdef Span span
    for channel in range(bank.channels):
        row = template * bank.channels + channel
        span, ceiling = span_of(screener, row, channel, lo, hi), 0
        first = span.first_block // slots * slots
        while bank.weights[row] and first < span.end_block:
            ceiling = max(ceiling, buffer_ceiling(screener, row, channel, first))
            first += slots
            if not total + ceiling * bank.weights[row] < threshold * bank.totals[template]:
                return False
        total += ceiling * bank.weights[row]
    return True


cdef enum:
    MARGIN = 64  # reals before and after each array of estimates

# What a screen says of the windows lo .. hi - 1.
ctypedef struct Screened:
    Py_ssize_t lo, hi
    Py_ssize_t word  # of the estimates; 0 if there are none
    Estimates estimates
    double unit  # of their values
    bint is_precise  # whether they are good enough to report
    char *memory  # for four arrays of `estimates.pitch` doubles


cdef inline double real_at(
    const Screened *screened, const void *array, Py_ssize_t at
) noexcept nogil:
    return (<const double *>array)[at] if screened.word == 8 else (<const float *>array)[at]


cdef inline Score estimated_score(const Screened *screened, Py_ssize_t index) noexcept nogil:
    """Return what the screen knows of a window. One that is in a gap is known to score 0."""
    cdef Score score = unknown_score(index)
    cdef double height, error
    if screened.word and screened.lo <= index < screened.hi:
        height = real_at(screened, screened.estimates.heights, index - screened.lo)
        error = real_at(screened, screened.estimates.errors, index - screened.lo)
        score.low, score.high = (height - error) * screened.unit, (height + error) * screened.unit
    return score


cdef inline void settle_for_estimate(
    const Screened *screened, int parts, Score *score
) noexcept nogil:
    """Take a precise estimate as the score."""
    cdef const Estimates *estimates = &screened.estimates
    cdef Py_ssize_t at = score.index - screened.lo
    cdef int part
    for part in range(parts):
        score.value[part] = real_at(screened, estimates.scores, at + part * estimates.pitch)
        score.value[part] *= screened.unit


cdef inline Layer *layers_of(
    Screener *screener, Block *block, int index, int *count
) noexcept nogil:
    """Return the block's layers for that screen, and set their `count`."""
    if not block.norm:
        count[0] = 0
    elif index == SINGLE:
        make_single(screener, block, True)
        count[0] = 1
    else:
        make_layers(screener, block)
        count[0] = block.layer_count
    return &block.single if index == SINGLE else block.layers


cdef inline double weight_of(const Bank *bank, Py_ssize_t row, double norm) noexcept nogil:
    """Return what a layer of that norm adds to a score, for a product times its gain of 1."""
    cdef double weight = bank.weights[row] / bank.totals[row // bank.channels]
    return weight if bank.normalizes else norm * bank.scales[row] * bank.norms[row] * weight


cdef inline double largest_weight(
    Screener *screener, Py_ssize_t template, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t channel, row, at
    cdef const Block *block
    cdef double most = 0
    cdef bint is_silent = True
    cdef Span span
    for channel in range(bank.channels):
        row = template * bank.channels + channel
        span = span_of(screener, row, channel, lo, hi)
        for at in range(span.first_block, span.end_block if bank.weights[row] else 0):
            block = surveyed(screener, channel, at)
            if block.norm:
                most, is_silent = max(most, weight_of(bank, row, block.norm / block.scale)), False
    return 1 if is_silent else most


cdef inline void clear(Screened *screened, const Bank *bank) noexcept nogil:
    """Lay out the estimates, all 0 but for the unknown window beyond each end."""
    cdef Estimates *estimates = &screened.estimates
    cdef Py_ssize_t word = screened.word, array = estimates.pitch * word, index
    cdef char *first = screened.memory + MARGIN * word
    estimates.count = screened.hi - screened.lo
    estimates.errors, estimates.scores = first, first + array
    estimates.heights = first + (1 + bank.parts) * array if bank.absolute else estimates.scores
    for index in range(1 + bank.parts + bank.absolute):
        memset(screened.memory + index * array, 0, (estimates.count + 2 * MARGIN) * word)


cdef inline void mark_unknown(const Screened *screened, Py_ssize_t at) noexcept nogil:
    if screened.word == 8:
        (<double *>screened.estimates.errors)[at] = INFINITY
    else:
        (<float *>screened.estimates.errors)[at] = INFINITY


cdef inline void add_row(
    Screener *screener, int index, Py_ssize_t row, Py_ssize_t channel, Screened *screened
) noexcept nogil:
    cdef const Bank *bank = screener.bank
    cdef Span span = span_of(screener, row, channel, screened.lo, screened.hi)
    cdef double least_slack = 1e-17 if index == SINGLE else 1e-150  # for underflow
    cdef Py_ssize_t at
    cdef Block *block
    cdef Layer *layer
    cdef Folded products
    cdef Share share
    cdef int _, count
    share.relative = 4e-16 * bank.taps * (bank.taps if bank.centres else 1)  # of a deviation
    for at in range(span.first_block, span.end_block):
        block = surveyed(screener, channel, at)
        layer = layers_of(screener, block, index, &count)
        share.shift = at * bank.hop - span.first
        for _ in range(count):
            share.first = max(-share.shift, layer.first)
            share.end = min(span.end - at * bank.hop, layer.end)
            products = multiply(&screener.multiplier, index, layer.spectrum, row)
            share.gains = layer.gains
            share.weight = weight_of(bank, row, layer.norm) / screened.unit
            share.slack = screener.multiplier.rounding + (share.relative if index == SINGLE else 0)
            share.slack = max(share.slack * share.weight, least_slack)
            search_loops(screened.word).add_share(&screened.estimates, &products, &share)
            screened.is_precise &= index == DOUBLE and block.is_precise
            layer = layer.next


cdef inline void estimate_scores(
    Screener *screener, int index, Py_ssize_t template, Screened *screened
) noexcept nogil:
    """Fill in `screened`, whose `lo` and `hi` are set. Scores out of range get no estimates."""
    cdef const Bank *bank = screener.bank
    cdef Py_ssize_t channel, row
    screened.word, screened.is_precise, screened.unit = 0, False, 1
    if not bank.normalizes:
        screened.unit = largest_weight(screener, template, screened.lo, screened.hi)
    if not 1e-280 < screened.unit < 1e290:
        return
    screened.word = bank.screens[index].word
    screened.is_precise = index == DOUBLE and bank.screens[index].core != NULL
    clear(screened, bank)
    for channel in range(bank.channels):
        row = template * bank.channels + channel
        if bank.weights[row]:
            add_row(screener, index, row, channel, screened)
    if bank.absolute:
        search_loops(screened.word).find_heights(&screened.estimates, bank.parts)
    mark_unknown(screened, -1)
    mark_unknown(screened, screened.estimates.count)


cdef inline void carve_screener(
    Screener *screener, Screened *screened, const Worker *worker, Arena *arena, bint is_precise
) noexcept:
    """Set up both structs. `is_precise` says whether estimates may be reported as scores."""
    cdef const Bank *bank = <const Bank *>worker.job.setting
    cdef Py_ssize_t slots = max(bank.screens[<int>PACKED].slots, 1), tile = worker.job.tile
    cdef Py_ssize_t reals = bank.size * bank.parts, index
    cdef Block dry
    cdef Block *block
    screener.bank = screener.multiplier.bank = bank
    screener.multiplier.poller = &(<Worker *>worker).poller
    screener.multiplier.following.size = 0
    screener.depth = ((tile + bank.spread - 1) // (slots * bank.hop) + 1) * slots
    cdef Py_ssize_t count = bank.channels * screener.depth
    screener.blocks = <Block *>carve(arena, count * sizeof(Block))
    screener.segment_sums = <double *>carve(arena, 24 * segments_pitch(bank))
    screener.multiplier.products = carve(arena, 8 * reals)
    screener.multiplier.samples = <double *>carve(arena, 8 * reals)
    for index in range(count):
        block = &screener.blocks[index] if screener.blocks else &dry
        block.centred = <double *>carve(arena, 8 * reals)
        block.gains = <float *>carve(arena, 4 * bank.hop // BIN)
        block.packed = carve(arena, bank.screens[<int>PACKED].word * reals * (index % slots == 0))
        block.single = Layer(
            carve(arena, 4 * reals), carve(arena, 4 * bank.hop), 0, 0, bank.hop, NULL
        )
    cdef Py_ssize_t longest = tile if bank.spread else min(tile, bank.hop)
    screened.estimates.pitch = (longest // MARGIN + 3) * MARGIN
    screened.memory = carve(arena, 32 * screened.estimates.pitch)
    screener.sorting.energies = <double *>carve(arena, 8 * bank.hop)
    screener.sorting.sums = <double *>carve(arena, 16 * bank.taps)
    screener.sorting.waiting = carve(arena, bank.hop)
    screener.sorting.samples = screener.multiplier.samples
    screener.multiplier.own.data = carve(arena, 8 * reals)
    screener.layers, screener.is_precise = NULL, is_precise
