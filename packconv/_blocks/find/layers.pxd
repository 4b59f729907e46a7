"""Finds the deviation of each window of a block, and sorts its windows into layers.

An FFT's error follows the loudest part of its block, so a spike drowns the windows that do not hold
it. In float64 those are left to the next layer, in which every other sample is 0.
"""

from libc.math cimport INFINITY, isfinite, sqrt
from libc.string cimport memset

from packconv._blocks.find.bank cimport Bank
from packconv._blocks.find.blocks cimport Block
from packconv._blocks.simd.table cimport Windows, vectors_for
from packconv._packing.dispatch cimport unit_scale


# One thread's room for this work.
ctypedef struct Sorting:
    double *samples  # of the layer in hand
    double *energies  # of its windows, about their means if the bank centres
    double *sums  # twice the taps
    char *waiting  # for each window, whether it has a score but no layer yet


cdef inline void mark_windows(
    const Bank *bank, const Block *block, const Sorting *room, double least_energy
) noexcept nogil:
    """Mark as waiting the windows that are finite and not flat."""
    cdef const double *x = block.samples
    cdef char *waiting = room.waiting
    cdef Py_ssize_t parts = bank.parts, taps = bank.taps, i, finite = 0, flat = 0
    cdef double real, imag, last_real = 0, last_imag = 0
    memset(waiting, 1, block.count)
    for i in range(block.count + taps - 1 if least_energy <= 0 or block.has_gaps else 0):
        real, imag = x[i * parts], x[(i + 1) * parts - 1]
        finite = finite + 1 if isfinite(real) and isfinite(imag) else 0
        flat = flat + 1 if real == last_real and imag == last_imag else bank.centres
        if bank.centres:
            last_real, last_imag = real, imag
        if i >= taps - 1:
            waiting[i - taps + 1] = finite >= taps and flat < taps


cdef inline double measure_layer(
    const Bank *bank, const Block *block, const double *samples, double norm, Py_ssize_t word,
    const Sorting *room, char *gains,
) noexcept nogil:
    """Measure the windows of a layer, and give each a gain. Return the least of their energies."""
    cdef Windows windows = Windows(samples, bank.parts, bank.taps, block.count, 1, bank.centres)
    cdef int part
    for part in range(bank.parts):
        vectors_for(8).find_variances(&windows, part, room.energies, room.sums)
    memset(gains + block.count * word, 0, (bank.hop - block.count) * word)
    # An estimate with the largest gain has so large an error that it is true of any score.
    cdef double most = (1e12 if word == 4 else 1e50) if bank.normalizes else 1
    return vectors_for(word).find_gains(
        room.energies, gains, block.count, norm if bank.normalizes else INFINITY, most
    )


cdef inline void find_single_gains(
    const Bank *bank, Block *block, const Sorting *room
) noexcept nogil:
    cdef float *gains = <float *>block.single.gains
    cdef const char *waiting = room.waiting
    cdef Py_ssize_t i
    cdef double least = measure_layer(
        bank, block, block.centred, block.norm, 4, room, <char *>gains
    )
    if least <= 0 or block.has_gaps:
        mark_windows(bank, block, room, least)
        for i in range(block.count):
            gains[i] *= waiting[i]


cdef inline Py_ssize_t assign_windows(
    const Bank *bank, const Block *block, const Sorting *room, double norm, bint takes_all,
    double *gains,
) noexcept nogil:
    """Leave gains to the waiting windows that are loud enough. Return how many are too quiet."""
    cdef const double *energies = room.energies
    cdef char *waiting = room.waiting
    cdef double least = 1e-8 * norm * norm  # under this, a window's error could pass 1e-9
    cdef Py_ssize_t i, left = 0
    cdef bint is_quiet
    for i in range(block.count):
        is_quiet = waiting[i] & (energies[i] < least)
        gains[i] *= waiting[i] & (takes_all | (not is_quiet))
        waiting[i] = is_quiet
        left += is_quiet
    return left


cdef inline Py_ssize_t next_stretch(
    const Bank *bank, const Block *block, const char *waiting, Py_ssize_t *first
) noexcept nogil:
    """Move `first` on to a waiting window. Return where those that overlap end; 0 if none."""
    while first[0] < block.count and not waiting[first[0]]:
        first[0] += 1
    cdef Py_ssize_t end = first[0] + bank.taps, i = first[0] + 1
    while i < min(end, block.count):
        end = i + bank.taps if waiting[i] else end
        i += 1
    return end if first[0] < block.count else 0


cdef inline double keep_waiting(
    const Bank *bank, const Block *block, const Sorting *room, double *scale
) noexcept nogil:
    """Make a layer of the samples of the waiting windows, times `scale`, and return its 2-norm.

    Each stretch of them is taken about its own first sample, so a step between two does no harm.
    """
    cdef const double *x = block.samples
    cdef double *y = room.samples
    cdef Py_ssize_t parts = bank.parts, first = 0, end, i
    cdef double energy = 0, factor = INFINITY, pivot
    while end := next_stretch(bank, block, room.waiting, &first):
        factor, first = min(factor, unit_scale(x + first * parts, (end - first) * parts)), end
    memset(y, 0, 8 * bank.size * parts)
    first, scale[0] = 0, factor
    while end := next_stretch(bank, block, room.waiting, &first):
        for i in range(first * parts, end * parts):
            pivot = x[first * parts + (i & (parts - 1))] if bank.centres else 0
            y[i] = x[i] * factor - pivot * factor
            energy += y[i] * y[i]
        first = end
    return sqrt(energy)
