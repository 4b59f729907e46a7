"""Measures one block of one channel, once for all templates.

A window's deviation is its 2-norm, after its mean is removed if the bank `centres`. Finding each
one would cost more than the cheapest screen. So the survey sums the block by short segments, and
bounds the deviations of a whole bin from below by the segments that all of its windows hold.

The finer screens need each window's own deviation. An FFT's error follows the loudest part of its
block, so a spike drowns the windows that do not hold it. In float64 those are transformed again,
with every other sample set to 0. Each such subset of the windows spans about ten decades.
"""

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, fabs, frexp, isfinite, isnan, ldexp, sqrt
from libc.string cimport memset

from packconv._coefficients._pearson cimport window_loops
from packconv._coefficients.windows cimport Pivot, Windows
from packconv._packing._in_use cimport unit_scale
from packconv._packing.loops cimport BIN
from packconv._search._loops_in_use cimport search_loops
from packconv._search.masks cimport Mask, find_live_windows, measure_masked
from packconv._search.scores cimport Bank

cdef enum:
    PROBES = 32  # samples from which a block's mean and scale are guessed

# The bits of what has been made from a block.
cdef enum:
    SURVEYED = 1
    HAS_PACKED_SPECTRUM = 2
    HAS_SINGLE_SPECTRUM = 4
    HAS_SINGLE_GAINS = 8
    HAS_SUBSETS = 16
    MAY_HAVE_GAPS = 32  # which is known once there are gains

# Some of a block's windows, with just their samples, scaled to a 2-norm of 1.
cdef struct Subset:
    char *spectrum
    char *gains  # for each window, what turns its product into its score; 0 if it is not here
    double norm  # that the samples had in the signal
    Py_ssize_t first, end  # of its windows. No other gain is read.
    Py_ssize_t mask  # for which the gains were last made, or -1
    Subset *next

ctypedef struct ChannelBlock:
    const double *samples
    Py_ssize_t count  # of its windows
    int made
    bint has_gaps
    double *centred  # the samples about their mean, times `scale`; 0 in gaps and after the end
    double scale, norm, loudest  # the 2-norm of `centred`, and a bound on that of any window
    float *gains  # for each bin, at least `norm` over the deviation of any of its windows
    char *packed  # the spectrum of this block and those after it that share its buffer
    Subset single
    Subset *subsets  # the first of float64's
    int subset_count
    bint is_precise  # whether its subsets give every score to within 1e-9


cdef inline Py_ssize_t segments_pitch(const Bank *bank) noexcept nogil:
    """Return the doubles in each of the three rows of sums that a survey needs."""
    return bank.size // bank.segment + 16


cdef inline Pivot guess_pivot(const Bank *bank, const double *x, Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t step = length // PROBES * bank.n_parts, i
    cdef Pivot pivot
    cdef double total, peak = 0
    cdef int part, exponent = 0
    pivot.n_parts, pivot.value[1] = bank.n_parts, 0
    for part in range(bank.n_parts):
        total = 0
        for i in range(PROBES):
            total += x[i * step + part] - x[part]
            peak = max(peak, fabs(x[i * step + part]))
        pivot.value[part] = x[part] + total / PROBES if bank.centres else 0
    frexp(peak, &exponent)
    pivot.scale = ldexp(1, max(-1000, min(-exponent, 1000)))
    pivot.value[0] *= pivot.scale
    pivot.value[1] *= pivot.scale
    return pivot


cdef inline Pivot fill_gaps(
    const Bank *bank, ChannelBlock *block, Py_ssize_t length
) noexcept nogil:
    """Copy the samples to `centred` with their mean in each gap, and return the best pivot."""
    cdef const double *x = block.samples
    cdef double *y = block.centred
    cdef Py_ssize_t n = length * bank.n_parts, i, finite
    cdef double first, total
    cdef Pivot pivot
    cdef int part
    block.has_gaps = isnan(unit_scale(x, n))
    for i in range(n):
        y[i] = x[i] if fabs(x[i]) <= DBL_MAX else 0
    pivot.n_parts, pivot.scale, pivot.value[0] = bank.n_parts, unit_scale(y, n), 0
    pivot.value[1] = 0
    for part in range(bank.n_parts if bank.centres else 0):
        first, total, finite = 0, 0, 0
        for i in range(length):
            if isfinite(x[i * bank.n_parts + part]):
                first = first if finite else x[i * bank.n_parts + part] * pivot.scale
                total += x[i * bank.n_parts + part] * pivot.scale - first
                finite += 1
        pivot.value[part] = first + total / max(finite, 1)
        for i in range(length if block.has_gaps else 0):
            if not isfinite(x[i * bank.n_parts + part]):
                y[i * bank.n_parts + part] = pivot.value[part] / pivot.scale
    return pivot


cdef inline double centre(
    const Bank *bank, ChannelBlock *block, const double *x, const Pivot *pivot, double *sums
) noexcept nogil:
    """Fill `centred` from `x`, and return its energy. `sums` gets running sums by segment."""
    cdef Py_ssize_t n = (block.count + bank.taps - 1) * bank.n_parts, pitch = segments_pitch(bank)
    cdef Py_ssize_t width = bank.segment * bank.n_parts, whole = n // width, i
    cdef double *y = block.centred
    cdef double energy = 0, real = 0, imag = 0
    search_loops(8).sum_segments(x, y, whole, width, pivot, sums + 1, pitch)
    sums[whole + 1] = sums[pitch + whole + 1] = sums[2 * pitch + whole + 1] = 0
    for i in range(whole * width, n):  # only the energy of this last part is needed
        y[i] = x[i] * pivot.scale - pivot.value[i & (bank.n_parts - 1)]
        sums[whole + 1] += y[i] * y[i]
    memset(y + n, 0, 8 * (bank.size * bank.n_parts - n))
    sums[0] = sums[pitch] = sums[2 * pitch] = 0
    for i in range(1, whole + 2):
        sums[i] = energy = energy + sums[i]
        sums[pitch + i] = real = real + sums[pitch + i]
        sums[2 * pitch + i] = imag = imag + sums[2 * pitch + i]
    block.scale = pivot.scale
    return energy


cdef inline void bound_deviations(
    const Bank *bank, ChannelBlock *block, double *sums
) noexcept nogil:
    """Set the block's `loudest` and `gains` from the running sums, which it overwrites."""
    cdef Py_ssize_t segment = bank.segment, pitch = segments_pitch(bank), i, j
    cdef Py_ssize_t starts = (block.count - 1) // segment + 1, in_bin = BIN // segment
    cdef Py_ssize_t held = bank.taps // segment - 1, touched = (bank.taps - 2) // segment + 2
    cdef Py_ssize_t last = (block.count + bank.taps - 1) // segment + 1
    cdef Py_ssize_t bins = (block.count - 1) // BIN + 1
    cdef const double *real = sums + pitch
    cdef const double *imag = sums + 2 * pitch
    cdef double share = bank.centres / <double>max(held * segment, 1), maximum = 0, minimum
    # The most by which rounding can have changed a difference of the running sums.
    cdef double guard = 1e-15 * (last + 2 * segment) * (1 + sqrt(bank.size * share)) * sums[last]
    for i in range(starts):
        maximum = max(maximum, sums[min(i + touched, last)] - sums[i])
    block.loudest = sqrt(maximum + guard)
    for i in range(starts if held > 0 else 0):
        j = i + 1 + held
        minimum = (real[j] - real[i + 1]) ** 2 + (imag[j] - imag[i + 1]) ** 2
        sums[i] = sums[j] - sums[i + 1] - minimum * share
    for i in range(bins):
        minimum = sums[i * in_bin] if held > 0 else 0
        for j in range(i * in_bin + 1, min((i + 1) * in_bin, starts)):
            minimum = min(minimum, sums[j])
        minimum = max(minimum - guard, 1e-24 * maximum) if bank.normalizes else maximum + guard
        block.gains[i] = <float>(block.norm / sqrt(minimum))
    memset(block.gains + bins, 0, 4 * (bank.hop // BIN - bins))


cdef inline void survey_block(const Bank *bank, ChannelBlock *block, double *sums) noexcept nogil:
    """Centre the block and bound its deviations. Its `norm` is 0 if every window scores 0."""
    cdef Py_ssize_t length = block.count + bank.taps - 1
    cdef double energy = 0
    cdef Pivot pivot
    block.made, block.has_gaps = SURVEYED, False
    if block.count > 0:
        pivot = guess_pivot(bank, block.samples, length)
        energy = centre(bank, block, block.samples, &pivot, sums)
        if not 1e-34 < energy < 1e36:  # float32 must be able to hold it
            pivot = fill_gaps(bank, block, length)
            energy = centre(bank, block, block.centred, &pivot, sums)
    else:
        memset(block.centred, 0, 8 * bank.size * bank.n_parts)
    block.norm, block.loudest = sqrt(energy), 0
    if energy:
        bound_deviations(bank, block, sums)
    else:
        memset(block.gains, 0, 4 * (bank.hop // BIN))


# One thread's scratch space for sorting windows into subsets.
ctypedef struct Sorting:
    double *samples  # of the current subset
    double *energies  # of its windows, about their means if the bank centres
    double *sums  # twice the size of a block, and two
    char *waiting  # for each window, whether it has a score but no subset yet
    Py_ssize_t first, end  # a range that holds the waiting windows. `first` begins a bin.


cdef inline void mark_windows(
    const Bank *bank, ChannelBlock *block, const Sorting *room, double min_energy
) noexcept nogil:
    """Mark as waiting the windows that are not in a gap."""
    if min_energy <= 0 or block.has_gaps:
        block.made |= MAY_HAVE_GAPS
        find_live_windows(
            bank.masks, block.samples, bank.n_parts, bank.centres, block.count, room.waiting
        )
    else:
        memset(room.waiting, 1, block.count)


cdef inline double find_gains(
    const Bank *bank, double norm, Py_ssize_t real_size, const Sorting *room, char *gains
) noexcept nogil:
    """Give each of the windows in `room` a gain. Return the least of their energies."""
    memset(gains + room.end * real_size, 0, (bank.hop - room.end) * real_size)
    # An estimate with the largest gain has so large an error that it is true of any score.
    cdef double maximum = (1e12 if real_size == 4 else 1e50) if bank.normalizes else 1
    return window_loops(real_size).find_gains(
        room.energies + room.first, gains + room.first * real_size, room.end - room.first,
        norm if bank.normalizes else INFINITY, maximum,
    )


cdef inline double measure_subset(
    const Bank *bank, const double *samples, double norm, Py_ssize_t real_size, const Sorting *room,
    char *gains,
) noexcept nogil:
    """Measure the windows in `room`, and give each a gain. Return the least of their energies."""
    cdef Py_ssize_t first = room.first, count = room.end - first
    cdef Windows windows = Windows(
        samples + first * bank.n_parts, bank.n_parts, bank.taps, count, 1, bank.centres
    )
    cdef int part
    for part in range(bank.n_parts):
        window_loops(8).find_variances(&windows, part, room.energies + first, room.sums)
    return find_gains(bank, norm, real_size, room, gains)


cdef inline void find_single_gains(
    const Bank *bank, ChannelBlock *block, Sorting *room
) noexcept nogil:
    cdef float *gains = <float *>block.single.gains
    cdef const char *waiting = room.waiting
    cdef Py_ssize_t i
    room.first, room.end = 0, block.count
    cdef double minimum = measure_subset(bank, block.centred, block.norm, 4, room, <char *>gains)
    if minimum <= 0 or block.has_gaps:
        mark_windows(bank, block, room, minimum)
        for i in range(block.count):
            gains[i] *= waiting[i]


cdef inline void find_masked_gains(
    const Bank *bank, const ChannelBlock *block, Py_ssize_t row, Py_ssize_t real_size,
    Sorting *room, Subset *subset,
) noexcept nogil:
    """Give a subset that has all of the block's samples the gains of that row's windows."""
    cdef const Mask *mask = &bank.masks[bank.mask_of[row]]
    cdef Py_ssize_t count = block.count, i
    if subset.mask == bank.mask_of[row]:
        return
    subset.mask, subset.first, subset.end = bank.mask_of[row], 0, count
    room.first, room.end = 0, count
    measure_masked(mask, block.centred, bank.n_parts, bank.centres, count, room.sums, room.energies)
    if find_gains(bank, block.norm, real_size, room, subset.gains) <= 0 or block.has_gaps:
        find_live_windows(mask, block.samples, bank.n_parts, bank.centres, count, room.waiting)
        for i in range(count):
            if not room.waiting[i]:
                memset(subset.gains + i * real_size, 0, real_size)


cdef inline void assign_windows(Sorting *room, double minimum, Subset *subset) noexcept nogil:
    """Give the subset the waiting windows whose energy reaches `minimum`. The others wait on."""
    cdef const double *energies = room.energies
    cdef double *gains = <double *>subset.gains
    cdef char *waiting = room.waiting
    cdef Py_ssize_t first = room.first, end = room.end, i
    cdef bint is_quiet
    for i in range(first, end):
        is_quiet = waiting[i] & (energies[i] < minimum)
        gains[i] *= waiting[i] & (not is_quiet)
        waiting[i] = is_quiet
    subset.first, subset.end = first, end
    while subset.end > first and not gains[subset.end - 1]:
        subset.end -= 1
    while subset.first < subset.end and not gains[subset.first]:
        subset.first += 1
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
    const Bank *bank, const ChannelBlock *block, const Sorting *room, double *scale
) noexcept nogil:
    """Make a subset of the samples of the waiting windows, times `scale`, and return its 2-norm.

    Each stretch of them is taken about its own mean, so a step between two does no harm.
    """
    cdef const double *x = block.samples
    cdef double *y = room.samples
    cdef Py_ssize_t n_parts = bank.n_parts, first = room.first, end
    cdef double energy = 0, factor = INFINITY
    cdef Windows stretch
    while end := next_stretch(bank, room, &first):
        factor, first = min(factor, unit_scale(x + first * n_parts, (end - first) * n_parts)), end
    memset(y, 0, 8 * bank.size * n_parts)
    first, scale[0] = room.first, factor
    while end := next_stretch(bank, room, &first):
        stretch = Windows(
            x + first * n_parts, n_parts, bank.taps, end - first - bank.taps + 1, factor,
            bank.centres
        )
        energy, first = energy + window_loops(8).centre(&stretch, y + first * n_parts), end
    return sqrt(energy)
