"""Tier 1.5: the loops that survey, compand, pack and unpack one block.

The module is built once for each instruction set and precision. It hands the driver its
functions, with the native cores of the same build, in the capsule ``DISPATCH``. Equation
numbers are the paper's; docs/paper.md says where they had to change.

Nothing here converts to integers. A sum that holds ``ROUNDER * w`` rounds whatever is added
to it to a multiple of the weight ``w``, so one multiply-add scales a sample, rounds it and
puts it in its slot, and an addition and a subtraction take a slot out again.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport NAN, isfinite, isnan
from libc.string cimport memcpy, memset

from packconv._native.cores cimport PC_TILE
from packconv._native.dispatch cimport Dispatch, Packer, Reals, Slots, Survey, Unpacker, shifted
from packconv._native.lanes cimport (
    DIRECT_CORE, FFT_CORE, ROUNDER, V, delayed, even_samples, fetch_mixed, largest_lane,
    load_mixed, magnitude, odd_samples, peak_with, real, sample_before, splat, store,
    store_scaled, sum_lanes, vec, zip_high, zip_low,
)

cdef enum:
    # A survey takes this many reals at a time, and a window's energy is that of whole strips
    # of them: at most STRIPS for its length, and one more for where it begins.
    STEP = 64
    STRIPS = 15
    LONGEST_STRIP = 1024  # without a window; it bounds the rounding of float32's sums
    MOST_SLOTS = 3

# The lanes' running results. Alternate vectors go to two of these, so neither waits.
ctypedef struct Tally:
    vec peak, energy, l1


cdef inline void tally(Tally *sums, const real *x, Py_ssize_t at, bint with_l1) noexcept nogil:
    cdef vec v = load_mixed(x, at, False)
    fetch_mixed(x, at, False)
    sums.peak = peak_with(sums.peak, v)
    sums.energy = sums.energy + v * v
    if with_l1:
        sums.l1 = sums.l1 + magnitude(v)


cdef inline Survey survey_strips(
    const real *x, Py_ssize_t n, Py_ssize_t strip, Py_ssize_t reach, bint with_l1
) noexcept nogil:
    cdef double[STRIPS + 1] earlier  # the energy up to each of the last few strips
    cdef real[STEP] rest
    cdef Survey found = Survey(0, 0, 0, 0)
    cdef Tally even, odd
    cdef const real *step
    cdef Py_ssize_t at = 0, stop, i
    cdef size_t strips = 0
    memset(earlier, 0, sizeof(earlier))
    memset(rest, 0, sizeof(rest))
    memcpy(rest, x + n - n % STEP, n % STEP * sizeof(real))
    even.peak = odd.peak = splat(0)
    while at < n:
        even.energy = odd.energy = even.l1 = odd.l1 = splat(0)
        stop = min(at + strip, n)
        while at < stop:
            step = x + at if at + STEP <= n else rest
            for i in range(STEP // (2 * V)):
                tally(&even, step, 2 * i * V, with_l1)
                tally(&odd, step, (2 * i + 1) * V, with_l1)
            at += STEP
        found.energy += sum_lanes(even.energy + odd.energy)
        if with_l1:
            found.l1 += sum_lanes(even.l1 + odd.l1)
        else:
            found.loudest = max(found.energy - earlier[(strips - reach) & STRIPS], found.loudest)
            earlier[strips & STRIPS] = found.energy
            strips += 1
    found.peak = largest_lane(peak_with(even.peak, odd.peak))
    if isnan(found.energy) or not isfinite(found.peak):
        found.peak = NAN
    return found


cdef Survey survey(const void *x, Py_ssize_t n, Py_ssize_t window) noexcept nogil:
    """Survey n reals in one pass; `window` is 0 for none."""
    if not window:
        return survey_strips(<const real *>x, n, LONGEST_STRIP, 0, True)
    cdef Py_ssize_t strip = ((window - 1) // (STRIPS * STEP) + 1) * STEP
    cdef Py_ssize_t reach = (window + strip - 2) // strip + 1
    cdef Survey found = survey_strips(<const real *>x, n, strip, reach, False)
    # Allow for the rounding of each strip's sum, and of the differences between totals.
    found.loudest += found.loudest * (strip / <double>ROUNDER) + 1e-14 * found.energy
    return found


cdef void scrub(void *reals, Py_ssize_t n) noexcept nogil:
    """Put zeros in place of NaN and infinity."""
    cdef real *x = <real *>reals
    cdef Py_ssize_t i
    for i in range(n):
        if not isfinite(x[i]):
            x[i] = 0


cdef void convert(const void *reals, Reals y, Py_ssize_t n, double scale) noexcept nogil:
    """y = x * scale, in double precision."""
    cdef const real *x = <const real *>reals
    cdef Py_ssize_t i
    if y.size == 8:
        for i in range(n):
            (<double *>y.data)[i] = x[i] * scale
    else:
        for i in range(n):
            (<float *>y.data)[i] = <float>(x[i] * scale)


cdef inline void weigh_slots(double *weights, double base, int count) noexcept nogil:
    """The top slot's first."""
    cdef int slot
    weights[count - 1] = 1
    for slot in range(1, count):
        weights[count - 1 - slot] = weights[count - slot] * base


cdef inline void pack_vectors(
    Packer *packer, const char **sources, real *row, Py_ssize_t n, int count, int interleaved,
    bint mixed, bint measured,
) noexcept nogil:
    """Equations (2) and (7), or (4) on samples of `interleaved` reals; times the top weight."""
    cdef const char *x[MOST_SLOTS]
    cdef double[MOST_SLOTS] weights
    cdef vec[MOST_SLOTS] scales, carries, residues, samples
    cdef vec packed, before, error, energy = splat(0)
    cdef Py_ssize_t at = 0
    cdef int slot
    weigh_slots(weights, packer.slots.base, count)
    for slot in range(count):
        x[slot] = sources[0 if interleaved else slot]
        scales[slot] = splat(packer.scale * weights[slot])
        # Takes this slot's rounder out of the sum, and puts the next one's in.
        carries[slot] = splat(
            ROUNDER * ((weights[slot + 1] if slot + 1 < count else 0) - weights[slot])
        )
        residues[slot] = splat(0)
    cdef vec rounder = splat(ROUNDER * weights[0])
    while at < n:
        for slot in range(count):
            samples[slot] = load_mixed(x[slot], 2 * at + slot * V if interleaved else at, mixed)
            fetch_mixed(x[slot], 2 * at + slot * V if interleaved else at, mixed)
        if interleaved:
            before = samples[0]
            samples[0] = even_samples(before, samples[1], interleaved)
            samples[1] = odd_samples(before, samples[1], interleaved)
        before = rounder
        for slot in range(count):
            packed = samples[slot] * scales[slot] + before
            if measured:
                error = samples[slot] * scales[slot] + (before - packed)
                residues[slot] = residues[slot] + error * error
            before = packed + carries[slot]
        store(row, at, before, False)
        if measured:
            energy = energy + before * before
        at += V
    if measured:
        error = residues[0]
        for slot in range(1, count):
            error = error * splat(1 / (packer.slots.base * packer.slots.base)) + residues[slot]
        packer.residue += sum_lanes(error)
        packer.energy += sum_lanes(energy)


cdef inline void pack_tile(
    Packer *packer, const char **sources, real *row, Py_ssize_t n, bint mixed, bint measured
) noexcept nogil:
    if packer.slots.symmetric and packer.slots.parts == 1:
        pack_vectors(packer, sources, row, n, 2, 1, mixed, measured)
    elif packer.slots.symmetric:
        pack_vectors(packer, sources, row, n, 2, 2, mixed, measured)
    elif packer.slots.count == 3:
        pack_vectors(packer, sources, row, n, 3, 0, mixed, measured)
    elif packer.slots.count == 2:
        pack_vectors(packer, sources, row, n, 2, 0, mixed, measured)
    else:
        pack_vectors(packer, sources, row, n, 1, 0, mixed, measured)


cdef inline const char *padded(
    const Packer *packer, Py_ssize_t at, Py_ssize_t n, char *spare
) noexcept nogil:
    """The n reals from `at` on: where they are or, if some are padding, in `spare`."""
    cdef Py_ssize_t size = packer.samples.size
    cdef Py_ssize_t begin = max(at, 0), end = min(at + n, packer.length)
    if end - begin == n:
        return packer.samples.data + at * size
    memset(spare, 0, n * size)
    if begin < end:
        memcpy(spare + (begin - at) * size, packer.samples.data + begin * size, (end - begin) * size)
    return spare


cdef void pack(void *state, void *tile, Py_ssize_t at, Py_ssize_t count) noexcept nogil:
    """Compand and pack reals at .. at + count - 1 of the row, and on to a whole vector."""
    cdef Packer *packer = <Packer *>state
    cdef real *row = <real *>tile
    cdef double[MOST_SLOTS * PC_TILE] spare
    cdef const char *sources[MOST_SLOTS]
    cdef bint mixed = packer.samples.size != sizeof(real)
    cdef Py_ssize_t n, slot, end = at + count, spread = 1 + packer.slots.symmetric
    while at < end:
        n = (min(end - at, <Py_ssize_t>PC_TILE) + V - 1) & -V
        if packer.origin + spread * at >= packer.length:
            memset(row, 0, (end - at) * sizeof(real))
            return
        for slot in range(1 if packer.slots.symmetric else packer.slots.count):
            sources[slot] = padded(
                packer, packer.origin + spread * at + slot * packer.slots.gap, spread * n,
                <char *>&spare[slot * PC_TILE],
            )
        if packer.measured and mixed:
            pack_tile(packer, sources, row, n, True, True)
        elif packer.measured:
            pack_tile(packer, sources, row, n, False, True)
        elif mixed:
            pack_tile(packer, sources, row, n, True, False)
        else:
            pack_tile(packer, sources, row, n, False, False)
        at += n
        row += n


cdef inline vec take(vec *packed, vec rounder) noexcept nogil:
    """Remove the top slot, and return it still at its weight. No digit is lost."""
    cdef vec slot = (packed[0] + rounder) - rounder
    packed[0] = packed[0] - slot
    return slot


cdef inline void unpack_asymmetric(
    Unpacker *unpacker, const real *row, char **targets, Py_ssize_t n, int count, bint mixed,
    bint measured,
) noexcept nogil:
    cdef char *y[MOST_SLOTS]
    cdef double[MOST_SLOTS] weights, steps
    cdef vec[MOST_SLOTS] rounders, energies
    cdef vec packed, value
    cdef double epsilon = 1 / unpacker.slots.base
    cdef Py_ssize_t at = 0
    cdef int slot
    weigh_slots(weights, unpacker.slots.base, count)
    weigh_slots(steps, epsilon, count)
    for slot in range(count):
        y[slot] = targets[slot]
        steps[slot] *= unpacker.step
        rounders[slot] = splat(ROUNDER * weights[slot])
        energies[slot] = splat(0)
    rounders[count - 1] = splat(ROUNDER if unpacker.round_lowest else 0)
    while at < n:
        packed = load_mixed(row, at, False)
        for slot in range(count):
            value = take(&packed, rounders[slot])
            store_scaled(y[slot], at, value, steps[slot], mixed)
            fetch_mixed(y[slot], at, mixed)
            if measured:
                energies[slot] = energies[slot] + value * value
        at += V
    if measured:
        value = energies[0]
        for slot in range(1, count):
            value = value * splat(epsilon * epsilon) + energies[slot]
        unpacker.energy += sum_lanes(value)


cdef inline void unpack_symmetric(
    Unpacker *unpacker, const real *row, char *y, Py_ssize_t n, int parts, bint mixed,
    bint measured,
) noexcept nogil:
    """Equations (12) to (16): the high slot and the previous low one add up to one output."""
    cdef double base = unpacker.slots.base, epsilon = 1 / base, step = unpacker.step * epsilon
    cdef vec high_rounder = splat(ROUNDER * base * base), middle_rounder = splat(ROUNDER * base)
    cdef vec low_rounder = splat(ROUNDER if unpacker.round_lowest else 0)
    cdef vec down = splat(epsilon), up = splat(base), energy = splat(0), odd_energy = splat(0)
    cdef vec packed = sample_before(row, parts), even, odd, low, earlier
    cdef Py_ssize_t at = 0
    take(&packed, high_rounder)
    take(&packed, middle_rounder)
    low = take(&packed, low_rounder)
    while at < n:
        packed = load_mixed(row, at, False)
        even = take(&packed, high_rounder)
        odd = take(&packed, middle_rounder)
        earlier = low
        low = take(&packed, low_rounder)
        even = even * down + delayed(earlier, low, parts) * up  # at the weight of `odd`
        store_scaled(y, 2 * at, zip_low(even, odd, parts), step, mixed)
        store_scaled(y, 2 * at + V, zip_high(even, odd, parts), step, mixed)
        fetch_mixed(y, 2 * at, mixed)
        fetch_mixed(y, 2 * at + V, mixed)
        if measured:
            energy = energy + even * even
            odd_energy = odd_energy + odd * odd
        at += V
    if measured:
        unpacker.energy += sum_lanes(energy + odd_energy) * epsilon * epsilon


cdef inline void unpack_tile(
    Unpacker *unpacker, const real *row, char **targets, Py_ssize_t n, bint mixed, bint measured
) noexcept nogil:
    if unpacker.slots.symmetric and unpacker.slots.parts == 1:
        unpack_symmetric(unpacker, row, targets[0], n, 1, mixed, measured)
    elif unpacker.slots.symmetric:
        unpack_symmetric(unpacker, row, targets[0], n, 2, mixed, measured)
    elif unpacker.slots.count == 3:
        unpack_asymmetric(unpacker, row, targets, n, 3, mixed, measured)
    elif unpacker.slots.count == 2:
        unpack_asymmetric(unpacker, row, targets, n, 2, mixed, measured)
    else:
        unpack_asymmetric(unpacker, row, targets, n, 1, mixed, measured)


cdef void unpack_whole(
    Unpacker *unpacker, const real *row, char **targets, Py_ssize_t n
) noexcept nogil:
    """Unpack whole vectors whose outputs are all wanted."""
    cdef bint mixed = unpacker.out.size != sizeof(real)
    if unpacker.measured and mixed:
        unpack_tile(unpacker, row, targets, n, True, True)
    elif unpacker.measured:
        unpack_tile(unpacker, row, targets, n, False, True)
    elif mixed:
        unpack_tile(unpacker, row, targets, n, True, False)
    else:
        unpack_tile(unpacker, row, targets, n, False, False)


cdef void unpack_edge(
    Unpacker *unpacker, const real *row, Py_ssize_t at, Py_ssize_t n
) noexcept nogil:
    """Unpack at most a vector, whose outputs begin at real `at` and may pass the end."""
    cdef Slots slots = unpacker.slots
    cdef real[V + 2] whole
    cdef real[MOST_SLOTS * V] values
    cdef char *targets[MOST_SLOTS]
    cdef Py_ssize_t slot, i, wanted, before = slots.parts * slots.symmetric
    cdef Unpacker unscaled = Unpacker(
        Reals(NULL, sizeof(real)), 0, 0, slots, 1, unpacker.round_lowest, False, 0
    )
    memset(whole, 0, sizeof(whole))
    memcpy(&whole[2 - before], row - before, (before + n) * sizeof(real))
    for slot in range(slots.count):
        targets[slot] = <char *>&values[slot * V]
    unpack_whole(&unscaled, &whole[2], targets, V)
    for slot in range(1 if slots.symmetric else slots.count):
        wanted = min(n << slots.symmetric, unpacker.length - at)
        if wanted > 0:
            convert(targets[slot], shifted(unpacker.out, at), wanted, unpacker.step)
        for i in range(wanted):
            unpacker.energy += <double>values[slot * V + i] * values[slot * V + i]
        at += slots.gap


cdef void unpack(void *state, const void *tile, Py_ssize_t at, Py_ssize_t count) noexcept nogil:
    """Write the outputs that reals at .. at + count - 1 of the core's row hold."""
    cdef Unpacker *unpacker = <Unpacker *>state
    cdef Slots slots = unpacker.slots
    cdef char *targets[MOST_SLOTS]
    cdef Py_ssize_t slot, skipped = max(unpacker.first - at, 0)
    cdef const real *row = <const real *>tile + skipped
    at += skipped - unpacker.first
    count = min(count - skipped, slots.gap - at)
    # The last slot is the first to run out of outputs.
    cdef Py_ssize_t filled = (
        unpacker.length // 2 if slots.symmetric else unpacker.length - (slots.count - 1) * slots.gap
    )
    cdef Py_ssize_t done = max(min(count, filled - at), 0) & -V
    if done:
        for slot in range(1 if slots.symmetric else slots.count):
            targets[slot] = shifted(unpacker.out, (at << slots.symmetric) + slot * slots.gap).data
        unpack_whole(unpacker, row, targets, done)
    while done < count:
        unpack_edge(
            unpacker, row + done, (at + done) << slots.symmetric, min(count - done, <Py_ssize_t>V)
        )
        done += V


cdef Dispatch dispatch = Dispatch(&DIRECT_CORE, &FFT_CORE, survey, scrub, convert, pack, unpack)

DISPATCH = PyCapsule_New(&dispatch, "packconv.dispatch", NULL)
