"""Bounds all of a template's scores in some blocks by one number, and writes no output.

docs/bounds.md derives the bounds.
"""

from libc.math cimport INFINITY, sqrt

from packconv._blocks.find.bank cimport PACKED, SINGLE, Bank, Screen, Spectrum
from packconv._blocks.find.blocks cimport HAS_PACKED_SPECTRUM, Block
from packconv._blocks.find.products cimport Ahead, folded, multiply, run_core, spectrum_of
from packconv._blocks.find.screener cimport Screener, Span, make_single, span_of, surveyed
from packconv._packing.dispatch cimport loops_for
from packconv._packing.screening cimport BIN, Folded, Packed, Slot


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
