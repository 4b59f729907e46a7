# One pass over a block for its peak, its energy and its loudest window. Part of _loops.pyx.

from libc.math cimport NAN, isfinite, isnan
from libc.string cimport memcpy, memmove, memset

from packconv._backends.cores cimport pc_fetcher
from packconv._packing.lanes cimport (
    ROUNDER, V, fetch, larger, larger_magnitude, largest_lane, load, magnitude, real, splat, store,
    sum_each, sum_lanes, vec,
)
from packconv._packing.loops cimport SURVEY_TICK, Survey

cdef enum:
    # A survey reads STEP reals at a time, and sums their energy over segments of whole steps. A
    # window takes at most SEGMENTS of those for its length, and one more for where it begins.
    STEP = 64
    SEGMENTS = 15
    SEGMENTS_AT_A_TIME = 128
    LONGEST_SEGMENT = 1024  # without a window; it bounds the rounding of float32's sums

# Running results for each lane. Pairs of vectors alternate between two of these, to hide latency.
ctypedef struct Tally:
    vec peak, energy, l1

# A survey in progress.
ctypedef struct Cursor:
    const real *at
    const real *end  # of the whole steps
    const real *rest  # what follows them, padded with zeros; NULL once taken
    Tally even, odd
    pc_fetcher next


cdef inline void tally(Tally *sums, const real *x, bint with_l1) noexcept nogil:
    """Add two vectors to the running peak and energy, and to the 1-norm if `with_l1`."""
    cdef vec a = load(x, 0, False), b = load(x, V, False)
    sums.peak = larger(sums.peak, larger_magnitude(a, b))
    sums.energy = sums.energy + a * a + b * b
    if with_l1:
        sums.l1 = sums.l1 + (magnitude(a) + magnitude(b))


cdef inline void tally_step(Cursor *cursor, const real *x, bint with_l1) noexcept nogil:
    cdef int i
    for i in range(STEP // (4 * V)):
        tally(&cursor.even, x + 4 * i * V, with_l1)
        tally(&cursor.odd, x + (4 * i + 2) * V, with_l1)
    fetch(&cursor.next, STEP * sizeof(real) // SURVEY_TICK)


cdef inline vec tally_segment(Cursor *cursor, Py_ssize_t segment, bint with_l1) noexcept nogil:
    """Tally the next `segment` reals, or as many as are left. Return their energy in each lane."""
    cursor.even.energy = cursor.odd.energy = cursor.even.l1 = cursor.odd.l1 = splat(0)
    while segment and cursor.at < cursor.end:
        tally_step(cursor, cursor.at, with_l1)
        cursor.at += STEP
        segment -= STEP
    if segment and cursor.rest:
        tally_step(cursor, cursor.rest, with_l1)
        cursor.rest = NULL
    return cursor.even.energy + cursor.odd.energy


cdef inline void find_loudest(Cursor *cursor, Py_ssize_t window, Survey *found) noexcept nogil:
    cdef Py_ssize_t segment = ((window - 1) // (SEGMENTS * STEP) + 1) * STEP
    cdef Py_ssize_t reach = (window + segment - 2) // segment + 1, count, at, i
    cdef real[SEGMENTS + SEGMENTS_AT_A_TIME] energies  # of some segments, after their forerunners
    cdef vec[V] by_lane
    cdef vec total, together, loudest = splat(0)
    memset(energies, 0, SEGMENTS * sizeof(real))
    while cursor.rest:
        count, total = 0, splat(0)
        while cursor.rest and count < SEGMENTS_AT_A_TIME:
            for i in range(V):
                by_lane[i] = tally_segment(cursor, segment, False)
            together = sum_each(by_lane)
            store(energies, SEGMENTS + count, together, False)
            total = total + together
            count += V
        found.energy += sum_lanes(total)
        for at in range(count // V):
            together = splat(0)
            for i in range(reach):
                together = together + load(energies, SEGMENTS + at * V - i, False)
            loudest = larger(loudest, together)
        memmove(energies, &energies[count], SEGMENTS * sizeof(real))
    found.loudest = largest_lane(loudest) * (1 + 2 * segment / <double>ROUNDER)  # for rounding


cdef Survey survey(
    const void *values, Py_ssize_t n, Py_ssize_t window, const pc_fetcher *next
) noexcept nogil:
    """Return the norms of n reals, found in one pass. `window` is a length, or 0 for none."""
    cdef Survey found = Survey(0, 0, 0, 0)
    cdef real[STEP] rest
    cdef Cursor cursor
    cursor.at = <const real *>values
    cursor.end = cursor.at + n - n % STEP
    cursor.rest = rest
    cursor.even.peak = cursor.odd.peak = splat(0)
    cursor.next = next[0]
    memset(rest, 0, sizeof(rest))
    memcpy(rest, cursor.end, n % STEP * sizeof(real))
    if window:
        find_loudest(&cursor, window, &found)
    while cursor.rest:
        found.energy += sum_lanes(tally_segment(&cursor, LONGEST_SEGMENT, True))
        found.l1 += sum_lanes(cursor.even.l1 + cursor.odd.l1)
    found.peak = largest_lane(larger(cursor.even.peak, cursor.odd.peak))
    if isnan(found.energy) or not isfinite(found.peak):
        found.peak = NAN
    return found
