"""Carves the memory in which one thread screens its tiles."""

from packconv._backends.runtime.memory cimport Arena, carve
from packconv._blocks.find.bank cimport PACKED, Bank
from packconv._blocks.find.blocks cimport Block, Layer, segments_pitch
from packconv._blocks.find.estimates cimport MARGIN, Screened
from packconv._blocks.find.screener cimport Screener
from packconv._blocks.scheduler.job cimport Worker
from packconv._packing.screening cimport BIN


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
