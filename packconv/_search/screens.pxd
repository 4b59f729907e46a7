"""Estimates each of a template's scores in float32 or float64, with a bound on its error."""

from libc.math cimport INFINITY, hypot
from libc.string cimport memset

from packconv._blocks.find.bank cimport DOUBLE, SINGLE, Bank
from packconv._blocks.find.blocks cimport Block, Layer
from packconv._blocks.find.products cimport multiply
from packconv._blocks.find.scores cimport Score, unknown_score
from packconv._blocks.find.screener cimport (
    Screener, Span, make_layers, make_single, span_of, surveyed,
)
from packconv._blocks.simd.table cimport Estimates, Share, vectors_for
from packconv._packing.screening cimport Folded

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
            vectors_for(screened.word).add_share(&screened.estimates, &products, &share)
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
        vectors_for(screened.word).find_heights(&screened.estimates, bank.parts)
    mark_unknown(screened, -1)
    mark_unknown(screened, screened.estimates.count)
