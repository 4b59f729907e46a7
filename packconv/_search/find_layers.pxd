"""Finds the deviation of each window of a block, and sorts its windows into layers.

An FFT's error follows the loudest part of its block, so a spike drowns the windows that do not hold
it. In float64 those are left to the next layer, in which every other sample is 0. A tail that fades
needs a layer for every ten decades or so.
"""

from libc.math cimport INFINITY, isfinite, sqrt
from libc.string cimport memset

from packconv._blocks.find.bank cimport Bank
from packconv._blocks.find.blocks cimport Block, Layer
from packconv._blocks.simd.table cimport Windows, vectors_for
from packconv._packing.dispatch cimport unit_scale
from packconv._packing.screening cimport BIN


# One thread's room for this work.
ctypedef struct Sorting:
    double *samples  # of the layer in hand
    double *energies  # of its windows, about their means if the bank centres
    double *sums  # twice the taps
    char *waiting  # for each window, whether it has a score but no layer yet
    Py_ssize_t first, end  # of the windows in hand, which hold those. `first` begins a bin.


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
    const Bank *bank, const double *samples, double norm, Py_ssize_t word, const Sorting *room,
    char *gains,
) noexcept nogil:
    """Measure the windows in hand, and give each a gain. Return the least of their energies."""
    cdef Py_ssize_t first = room.first, count = room.end - first
    cdef Windows windows = Windows(
        samples + first * bank.parts, bank.parts, bank.taps, count, 1, bank.centres
    )
    cdef int part
    for part in range(bank.parts):
        vectors_for(8).find_variances(&windows, part, room.energies + first, room.sums)
    memset(gains + room.end * word, 0, (bank.hop - room.end) * word)
    # An estimate with the largest gain has so large an error that it is true of any score.
    cdef double most = (1e12 if word == 4 else 1e50) if bank.normalizes else 1
    return vectors_for(word).find_gains(
        room.energies + first, gains + first * word, count,
        norm if bank.normalizes else INFINITY, most,
    )


cdef inline void find_single_gains(
    const Bank *bank, Block *block, Sorting *room
) noexcept nogil:
    cdef float *gains = <float *>block.single.gains
    cdef const char *waiting = room.waiting
    cdef Py_ssize_t i
    room.first, room.end = 0, block.count
    cdef double least = measure_layer(bank, block.centred, block.norm, 4, room, <char *>gains)
    if least <= 0 or block.has_gaps:
        mark_windows(bank, block, room, least)
        for i in range(block.count):
            gains[i] *= waiting[i]


cdef inline void assign_windows(Sorting *room, double least, Layer *layer) noexcept nogil:
    """Give the layer the waiting windows whose energy reaches `least`. Keep the rest in hand."""
    cdef const double *energies = room.energies
    cdef double *gains = <double *>layer.gains
    cdef char *waiting = room.waiting
    cdef Py_ssize_t first = room.first, end = room.end, i
    cdef bint is_quiet
    for i in range(first, end):
        is_quiet = waiting[i] & (energies[i] < least)
        gains[i] *= waiting[i] & (not is_quiet)
        waiting[i] = is_quiet
    layer.first, layer.end = first, end
    while layer.end > first and not gains[layer.end - 1]:
        layer.end -= 1
    while layer.first < layer.end and not gains[layer.first]:
        layer.first += 1
    while end > first and not waiting[end - 1]:
        end -= 1
    while first < end and not waiting[first]:
        first += 1
    room.first, room.end = first & -BIN if first < end else end, end


cdef inline Py_ssize_t next_stretch(
    const Bank *bank, const Sorting *room, Py_ssize_t *first
) noexcept nogil:
    """Move `first` on to a waiting window. Return where those that overlap end; 0 if none."""
    while first[0] < room.end and not room.waiting[first[0]]:
        first[0] += 1
    cdef Py_ssize_t last = -1, latest = first[0]
    while last < latest < room.end:
        last, latest = latest, min(latest + bank.taps, room.end) - 1
        while not room.waiting[latest]:
            latest -= 1
    return last + bank.taps if last >= 0 else 0


cdef inline double keep_waiting(
    const Bank *bank, const Block *block, const Sorting *room, double *scale
) noexcept nogil:
    """Make a layer of the samples of the waiting windows, times `scale`, and return its 2-norm.

    Each stretch of them is taken about its own mean, so a step between two does no harm.
    """
    cdef const double *x = block.samples
    cdef double *y = room.samples
    cdef Py_ssize_t parts = bank.parts, first = room.first, end
    cdef double energy = 0, factor = INFINITY
    cdef Windows stretch
    while end := next_stretch(bank, room, &first):
        factor, first = min(factor, unit_scale(x + first * parts, (end - first) * parts)), end
    memset(y, 0, 8 * bank.size * parts)
    first, scale[0] = room.first, factor
    while end := next_stretch(bank, room, &first):
        stretch = Windows(
            x + first * parts, parts, bank.taps, end - first - bank.taps + 1, factor, bank.centres
        )
        energy, first = energy + vectors_for(8).centre(&stretch, y + first * parts), end
    return sqrt(energy)
