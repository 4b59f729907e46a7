"""The loops that survey, compand, pack and unpack one block.

They are built once for each instruction set and precision, and are handed out in the capsule
``LOOPS``. Equation numbers are the paper's. docs/paper.md says where they had to change.

Nothing here converts to integers. A sum that holds ``ROUNDER * w`` rounds whatever is added
to it to a multiple of the weight ``w``, so one multiply-add scales a sample, rounds it and
puts it in its slot, and an addition and a subtraction take a slot out again.

These loops wait on the caches. So a block is packed and unpacked in the FFT's own scratch space,
and every loop prefetches a share of the next block. On a Skylake Xeon it is slower to pack inside
the FFT's outer passes, to use streaming stores, or to prefetch more sparsely. Guessing a block's
peak from the last block's would gain at most 13%, and only where the peak is steady.

The float32 builds have only the layout of ``asym2_f32``, since no other scheme uses float32.
"""

from cpython.pycapsule cimport PyCapsule_New
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy, memset

from packconv._backends.cores cimport pc_fetcher
from packconv._packing.lanes cimport (
    CLOSE, ROUNDER, CHUNK, V, deal_samples, delayed, ending_with, fetch, fetch_close, load,
    multiply_add, real, splat, store, store_scaled, sum_lanes, vec, vec_pair, zip_samples,
)
from packconv._packing.loops cimport Buffer, Loops, Packer, Reals, Slots, Unpacker, shifted

include "screening.pxi"
include "survey.pxi"

cdef enum:
    MAX_SLOTS = 3

# Whole vectors of a buffer, `pitch` reals apart in memory.
ctypedef struct Run:
    real *data
    Py_ssize_t length, pitch


cdef void scrub(void *values, Py_ssize_t n, double minimum) noexcept nogil:
    """Replace NaN, infinity and magnitudes below `minimum` with zeros, in place."""
    cdef real *x = <real *>values
    cdef Py_ssize_t i
    for i in range(n):
        if not minimum <= fabs(x[i]) < INFINITY:
            x[i] = 0


cdef void convert(const void *values, Reals y, Py_ssize_t n, double scale) noexcept nogil:
    """Write n reals times `scale` to `y`, multiplying in double precision."""
    cdef const real *x = <const real *>values
    cdef Py_ssize_t i
    if y.size == 8:
        for i in range(n):
            (<double *>y.data)[i] = x[i] * scale
    else:
        for i in range(n):
            (<float *>y.data)[i] = <float>(x[i] * scale)


cdef inline real *place(Buffer buffer, Py_ssize_t at) noexcept nogil:
    if buffer.half:
        at = (at & (buffer.half - 1) & -V) * 2 + (at >= buffer.half) * V + (at & (V - 1))
    return <real *>buffer.data + at


cdef inline Py_ssize_t pitch(Buffer buffer) noexcept nogil:
    """Return the distance in reals from one vector to the next, within either half."""
    return 2 * V if buffer.half else V


cdef inline void weigh_slots(double *weights, double base, int count) noexcept nogil:
    """Fill `weights` with the weight of each slot, a power of `base`, the top slot's first."""
    cdef int slot
    weights[count - 1] = 1
    for slot in range(1, count):
        weights[count - 1 - slot] = weights[count - slot] * base


cdef inline void pack_vectors(
    Packer *packer, const char **sources, Run run, int count, int interleaved, bint mixed,
    bint measured,
) noexcept nogil:
    """Compand and pack samples into the vectors of `run`.

    This is equations (2) and (7), or (4) on samples of `interleaved` reals, times the top weight.
    """
    cdef const char *x[MAX_SLOTS]
    cdef double[MAX_SLOTS] weights
    cdef vec[MAX_SLOTS] scales, carries, residues, samples
    cdef vec packed, above, holder, error, energy = splat(0)
    cdef vec_pair dealt
    cdef pc_fetcher next = packer.next
    cdef double carry
    cdef Py_ssize_t at = 0
    cdef int slot, lowest = count - 1
    weigh_slots(weights, packer.slots.base, count)
    for slot in range(count):
        x[slot] = sources[0 if interleaved else slot]
        scales[slot], residues[slot] = splat(packer.scale * weights[slot]), splat(0)
        # Swaps the last slot's rounder in the sum for this one's. A full buffer would drown the
        # lowest slot's, so that sample is rounded by itself, and here its rounder is cancelled.
        carry = (weights[slot] if slot < lowest else -1) - (weights[slot - 1] if slot else 0)
        carries[slot] = splat(ROUNDER * carry)
    while at < run.length:
        for slot in range(count):
            samples[slot] = load(x[slot], 2 * at + slot * V if interleaved else at, mixed)
            fetch_close(x[slot], 2 * at + slot * V if interleaved else at, mixed, CLOSE)
        if interleaved:
            dealt = deal_samples(samples[0], samples[1], interleaved)
            samples[0], samples[1] = dealt.first, dealt.second
        for slot in range(count):
            above = packed + carries[slot] if slot else carries[0]
            holder = above if slot < lowest else splat(ROUNDER)
            packed = multiply_add(samples[slot], scales[slot], holder)
            if measured:
                error = multiply_add(samples[slot], scales[slot], holder - packed)
                residues[slot] = residues[slot] + error * error
        packed = above + packed
        store(run.data, 0, packed, False)
        fetch(&next, 1)
        if measured:
            energy = energy + packed * packed
        run.data += run.pitch
        at += V
    packer.next.src = next.src
    if measured:
        error = residues[0]
        for slot in range(1, count):
            error = error * splat(1 / (packer.slots.base * packer.slots.base)) + residues[slot]
        packer.residue += sum_lanes(error)
        packer.energy += sum_lanes(energy)


cdef inline void pack_run(
    Packer *packer, const char **sources, Run run, bint mixed, bint measured
) noexcept nogil:
    if sizeof(real) == 4:
        pack_vectors(packer, sources, run, 2, 0, mixed, measured)
    elif packer.slots.symmetric and packer.slots.n_parts == 1:
        pack_vectors(packer, sources, run, 2, 1, mixed, measured)
    elif packer.slots.symmetric:
        pack_vectors(packer, sources, run, 2, 2, mixed, measured)
    elif packer.slots.count == 3:
        pack_vectors(packer, sources, run, 3, 0, mixed, measured)
    elif packer.slots.count == 2:
        pack_vectors(packer, sources, run, 2, 0, mixed, measured)
    else:
        pack_vectors(packer, sources, run, 1, 0, mixed, measured)


cdef inline const char *padded(
    const Packer *packer, Py_ssize_t at, Py_ssize_t n, char *spare
) noexcept nogil:
    """Return the n reals from `at` on: in place or, if some are padding, as a copy in `spare`."""
    cdef Py_ssize_t size = packer.samples.size
    cdef Py_ssize_t begin = max(at, 0), end = min(at + n, packer.length)
    if end - begin == n:
        return packer.samples.data + at * size
    memset(spare, 0, n * size)
    if begin < end:
        memcpy(
            spare + (begin - at) * size, shifted(packer.samples, begin).data, (end - begin) * size
        )
    return spare


cdef void pack_chunk(
    Packer *packer, Buffer buffer, Py_ssize_t at, Py_ssize_t length
) noexcept nogil:
    """Pack up to CHUNK reals from `at` on. In a folded buffer, zeros follow the first `length`."""
    cdef Py_ssize_t width = min(buffer.half, <Py_ssize_t>CHUNK) if buffer.half else CHUNK
    cdef Py_ssize_t values = (min(max(length - at, 0), width) + V - 1) & -V
    cdef Run run = Run(place(buffer, at), values, pitch(buffer))
    cdef double[MAX_SLOTS * CHUNK] spare
    cdef const char *sources[MAX_SLOTS]
    cdef bint mixed = packer.samples.size != sizeof(real)
    cdef Py_ssize_t slot, i, first = packer.origin + (at << packer.slots.symmetric)
    for i in range(run.length // V, width // V if buffer.half else 0):
        store(run.data, i * run.pitch, splat(0), False)
    if not run.length:
        return
    for slot in range(1 if packer.slots.symmetric else packer.slots.count):
        sources[slot] = padded(
            packer, first + slot * packer.slots.gap, run.length << packer.slots.symmetric,
            <char *>&spare[slot * CHUNK],
        )
    if packer.measured and mixed:
        pack_run(packer, sources, run, True, True)
    elif packer.measured:
        pack_run(packer, sources, run, False, True)
    elif mixed:
        pack_run(packer, sources, run, True, False)
    else:
        pack_run(packer, sources, run, False, False)


cdef void pack(Packer *packer, Buffer buffer, Py_ssize_t length) noexcept nogil:
    """Compand and pack `length` reals of a buffer, rounded up to a whole vector."""
    cdef Py_ssize_t at = 0
    while at < (buffer.half if buffer.half else length):
        pack_chunk(packer, buffer, at, length)
        if buffer.half:
            pack_chunk(packer, buffer, at + buffer.half, length)
        at += CHUNK


cdef inline vec rounded(vec packed, vec rounder) noexcept nogil:
    """Return the slots at and above the rounder's, still at their weights. This is exact."""
    return (packed + rounder) - rounder


cdef inline void unpack_asymmetric(
    Unpacker *unpacker, Run run, char **targets, int count, bint mixed, bint measured
) noexcept nogil:
    cdef char *y[MAX_SLOTS]
    cdef double[MAX_SLOTS] weights, gains
    cdef vec[MAX_SLOTS] rounders, energies, values
    cdef vec packed, above, upper
    cdef double epsilon = 1 / unpacker.slots.base
    cdef pc_fetcher next = unpacker.next
    cdef Py_ssize_t at = 0
    cdef int slot, lowest = count - 1
    weigh_slots(weights, unpacker.slots.base, count)
    weigh_slots(gains, epsilon, count)
    for slot in range(count):
        y[slot] = targets[slot]
        gains[slot] = gains[slot] * unpacker.gain
        rounders[slot] = splat(ROUNDER * weights[slot])
        energies[slot] = splat(0)
    rounders[lowest] = splat(ROUNDER if unpacker.round_lowest else 0)
    while at < run.length:
        packed, above = load(run.data, 0, False), splat(0)
        fetch(&next, 1)
        for slot in range(lowest):
            upper = rounded(packed, rounders[slot])
            values[slot], above = upper - above, upper
        values[lowest] = rounded(packed - above, rounders[lowest])
        for slot in range(count):
            store_scaled(y[slot], at, values[slot], gains[slot], mixed)
            fetch_close(y[slot], at, mixed, CLOSE)
            if measured:
                energies[slot] = energies[slot] + values[slot] * values[slot]
        run.data += run.pitch
        at += V
    unpacker.next.src = next.src
    if measured:
        packed = energies[0]
        for slot in range(1, count):
            packed = packed * splat(epsilon * epsilon) + energies[slot]
        unpacker.energy += sum_lanes(packed)


cdef inline void unpack_symmetric(
    Unpacker *unpacker, Run run, const real *before, char *y, int n_parts, bint mixed, bint measured
) noexcept nogil:
    """Unpack by equations (12) to (16): each high slot plus the previous low one is an output."""
    cdef double base = unpacker.slots.base, epsilon = 1 / base, down = epsilon * epsilon
    cdef vec high_rounder = splat(ROUNDER * base * base), middle_rounder = splat(ROUNDER * base)
    cdef vec even_gain = splat(unpacker.gain * down), odd_gain = splat(unpacker.gain * epsilon)
    cdef vec up = splat(base * base), energy = splat(0), odd_energy = splat(0)
    cdef vec packed = ending_with(before, n_parts), low = packed - rounded(packed, middle_rounder)
    cdef vec earlier, upper, even, odd
    # The low slot is rounded, if at all, as it is added to the high one.
    cdef vec low_rounder = high_rounder if unpacker.round_lowest else splat(0)
    cdef vec_pair outputs
    cdef pc_fetcher next = unpacker.next
    cdef Py_ssize_t at = 0
    while at < 2 * run.length:
        packed = load(run.data, 0, False)
        fetch(&next, 1)
        even, upper = rounded(packed, high_rounder), rounded(packed, middle_rounder)
        odd = upper - even
        earlier, low = low, packed - upper
        even = multiply_add(delayed(earlier, low, n_parts), up, even + low_rounder) - low_rounder
        if measured:
            energy = energy + even * even
            odd_energy = odd_energy + odd * odd
        outputs = zip_samples(even * even_gain, odd * odd_gain, n_parts)
        store(y, at, outputs.first, mixed)
        store(y, at + V, outputs.second, mixed)
        fetch_close(y, at, mixed, CLOSE)
        fetch_close(y, at + V, mixed, CLOSE)
        run.data += run.pitch
        at += 2 * V
    unpacker.next.src = next.src
    if measured:
        unpacker.energy += (sum_lanes(energy) * down + sum_lanes(odd_energy)) * down


cdef inline void unpack_vectors(
    Unpacker *unpacker, Run run, const real *before, char **targets, bint mixed, bint measured
) noexcept nogil:
    if sizeof(real) == 4:
        unpack_asymmetric(unpacker, run, targets, 2, mixed, measured)
    elif unpacker.slots.symmetric and unpacker.slots.n_parts == 1:
        unpack_symmetric(unpacker, run, before, targets[0], 1, mixed, measured)
    elif unpacker.slots.symmetric:
        unpack_symmetric(unpacker, run, before, targets[0], 2, mixed, measured)
    elif unpacker.slots.count == 3:
        unpack_asymmetric(unpacker, run, targets, 3, mixed, measured)
    elif unpacker.slots.count == 2:
        unpack_asymmetric(unpacker, run, targets, 2, mixed, measured)
    else:
        unpack_asymmetric(unpacker, run, targets, 1, mixed, measured)


cdef void unpack_run(
    Unpacker *unpacker, Run run, const real *before, char **targets
) noexcept nogil:
    """Unpack the whole vectors of `run` to each slot's target. `before` is the prior sample."""
    cdef bint mixed = unpacker.out.size != sizeof(real)
    if unpacker.measured and mixed:
        unpack_vectors(unpacker, run, before, targets, True, True)
    elif unpacker.measured:
        unpack_vectors(unpacker, run, before, targets, False, True)
    elif mixed:
        unpack_vectors(unpacker, run, before, targets, True, False)
    else:
        unpack_vectors(unpacker, run, before, targets, False, False)


cdef real ZERO = 0


cdef inline const real *sample_before(Buffer buffer, Py_ssize_t at, Slots slots) noexcept nogil:
    if not slots.symmetric or (buffer.half and not at):
        return &ZERO
    return place(buffer, at - slots.n_parts)


cdef void unpack_edge(
    Unpacker *unpacker, Buffer buffer, Py_ssize_t at, Py_ssize_t n
) noexcept nogil:
    """Unpack n reals that lie within one vector, and drop any outputs past the end."""
    cdef Slots slots = unpacker.slots
    cdef real[V] whole
    cdef real[MAX_SLOTS * V] values
    cdef char *targets[MAX_SLOTS]
    cdef Py_ssize_t slot, i, wanted, output = (at - unpacker.first) << slots.symmetric
    cdef Unpacker unscaled = unpacker[0]
    unscaled.out.size, unscaled.gain, unscaled.measured = sizeof(real), 1, False
    memset(whole, 0, sizeof(whole))
    memcpy(whole, place(buffer, at), n * sizeof(real))
    for slot in range(slots.count):
        targets[slot] = <char *>&values[slot * V]
    unpack_run(&unscaled, Run(&whole[0], V, V), sample_before(buffer, at, slots), targets)
    for slot in range(1 if slots.symmetric else slots.count):
        wanted = min(n << slots.symmetric, unpacker.length - output)
        if wanted > 0:
            convert(targets[slot], shifted(unpacker.out, output), wanted, unpacker.gain)
        for i in range(wanted):
            unpacker.energy += <double>values[slot * V + i] * values[slot * V + i]
        output += slots.gap


cdef void unpack_chunk(
    Unpacker *unpacker, Buffer buffer, Py_ssize_t at, Py_ssize_t end
) noexcept nogil:
    """Write any outputs that reals at .. end - 1 of the buffer hold."""
    cdef Slots slots = unpacker.slots
    cdef char *targets[MAX_SLOTS]
    cdef Py_ssize_t slot, n, first = unpacker.first
    # Up to here every slot holds a wanted output. The last slot is the first to run out.
    cdef Py_ssize_t filled = first + (
        unpacker.length // 2 if slots.symmetric else unpacker.length - (slots.count - 1) * slots.gap
    )
    at, end = max(at, first), min(end, first + slots.gap)
    while at < end:
        n = (min(end, filled) - at) & -V
        if n > 0 and at % V == 0:
            for slot in range(1 if slots.symmetric else slots.count):
                targets[slot] = shifted(
                    unpacker.out, ((at - first) << slots.symmetric) + slot * slots.gap
                ).data
            unpack_run(
                unpacker, Run(place(buffer, at), n, pitch(buffer)),
                sample_before(buffer, at, slots), targets,
            )
        else:
            n = min(end - at, V - at % V)
            unpack_edge(unpacker, buffer, at, n)
        at += n


cdef void unpack(Unpacker *unpacker, Buffer buffer) noexcept nogil:
    """Unpack the core's buffer, and undo the companding."""
    cdef Py_ssize_t at = 0, end
    if not buffer.half:
        unpack_chunk(unpacker, buffer, 0, PY_SSIZE_T_MAX)
    while at < buffer.half:
        end = min(at + CHUNK, buffer.half)
        unpack_chunk(unpacker, buffer, at, end)
        unpack_chunk(unpacker, buffer, at + buffer.half, end + buffer.half)
        at = end


cdef Loops loops = Loops(V, survey, scrub, convert, pack, unpack, fold, find_upper_bounds)

LOOPS = PyCapsule_New(&loops, "packconv.loops", NULL)
