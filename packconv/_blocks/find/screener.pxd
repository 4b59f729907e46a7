"""The blocks of one tile, and what the templates share of them, made when first needed."""

from packconv._blocks.find.bank cimport DOUBLE, SINGLE, Bank, Screen
from packconv._blocks.find.blocks cimport (
    HAS_LAYERS, HAS_SINGLE_GAINS, HAS_SINGLE_SPECTRUM, MOST_LAYERS, Block, Layer, survey_block,
)
from packconv._blocks.find.layers cimport (
    Sorting, assign_windows, measure_layer, find_single_gains, keep_waiting, mark_windows,
)
from packconv._blocks.find.products cimport Multiplier, transform
from packconv._blocks.find.scores cimport Scorer, samples_of


# One thread's screens. Each channel's blocks begin at window `lo`, plus the channel's least offset.
ctypedef struct Screener:
    const Bank *bank
    Py_ssize_t lo
    Block *blocks
    Py_ssize_t depth  # blocks for each channel
    double *segment_sums
    Sorting sorting
    Multiplier multiplier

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
    screener.lo, screener.multiplier.block = lo, NULL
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


cdef inline void make_layers(Screener *screener, Block *block) noexcept nogil:
    """Make float64's layers, of a block that is not silent."""
    cdef const Bank *bank = screener.bank
    cdef const Screen *screen = &bank.screens[<int>DOUBLE]
    cdef const double *samples = block.centred
    cdef double norm = block.norm, scale = block.scale, least
    cdef Layer *layer
    if block.made & HAS_LAYERS:
        return
    block.made, block.layer_count = block.made | HAS_LAYERS, 0
    while True:
        layer = &block.layers[block.layer_count]
        layer.norm = norm / scale
        least = measure_layer(bank, block, samples, norm, 8, &screener.sorting, layer.gains)
        if not block.layer_count:
            mark_windows(bank, block, &screener.sorting, least)
        block.layer_count += 1
        transform(&screener.multiplier, screen, samples, 1 / norm, layer.spectrum)
        block.is_resolved = not assign_windows(
            bank, block, &screener.sorting, norm, block.layer_count == MOST_LAYERS,
            <double *>layer.gains,
        )
        if block.is_resolved or block.layer_count == MOST_LAYERS:
            return
        norm = keep_waiting(bank, block, &screener.sorting, &scale)
        samples = screener.sorting.samples
