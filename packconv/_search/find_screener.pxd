"""The blocks of one tile, and what the templates share of them, made when first needed."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport INFINITY

from packconv._backends.runtime.cancel cimport Poller, cancel, should_stop
from packconv._backends.runtime.memory cimport aligned
from packconv._blocks.find.bank cimport DOUBLE, SINGLE, Bank, Screen
from packconv._blocks.find.blocks cimport (
    HAS_LAYERS, HAS_SINGLE_GAINS, HAS_SINGLE_SPECTRUM, Block, Layer, survey_block,
)
from packconv._blocks.find.layers cimport (
    Sorting, assign_windows, measure_layer, find_single_gains, keep_waiting, mark_windows,
)
from packconv._blocks.find.products cimport Multiplier, transform
from packconv._blocks.find.scores cimport Scorer, samples_of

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
