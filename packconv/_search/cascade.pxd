"""Tries the screens on one template and one tile, cheapest first.

A packing either rules the whole tile out or is not used. Float32 gives way to float64 once its
candidates have cost as much in exact sums as that screen would. Each screen keeps a count of its
recent successes. At 0, it is tried only on one tile in several.
"""

from libc.math cimport INFINITY

from packconv._search.peaks cimport Picker, Track, close_range, pick_peaks
from packconv._search.scores cimport DOUBLE, EXACT, PACKED, SINGLE, STAGES, Bank
from packconv._search.screens cimport (
    Screener, estimate_scores, packing_rules_out, single_upper_bound,
)

cdef enum:
    MAX_SUCCESS_COUNT = 6  # a success adds 1,
    FAILURE = 2  # and a failure subtracts this much
    PACKED_RETRY = 32  # tiles. The templates retry on the same ones, and share that work.
    SINGLE_RETRY = 8
    SUMMED_RETRY = 8

# One thread's search.
ctypedef struct Cascade:
    Screener screener
    Picker picker
    Py_ssize_t tiles  # so far in the signal
    Py_ssize_t[STAGES] windows  # that each has finished


cdef inline bint is_due(
    const Track *track, int screen, Py_ssize_t tiles, Py_ssize_t retry
) noexcept nogil:
    return track.success_counts[screen] > 0 or tiles % retry == retry - 1


cdef inline bint is_worth_trying(
    const Cascade *cascade, int screen, Py_ssize_t retry
) noexcept nogil:
    if not cascade.screener.bank.screens[screen].slots:
        return False
    return is_due(cascade.picker.track, screen, cascade.tiles, retry)


cdef inline bint record(Track *track, int screen, bint succeeded) noexcept nogil:
    cdef Py_ssize_t count = track.success_counts[screen]
    count = min(count + 1, MAX_SUCCESS_COUNT) if succeeded else max(count - FAILURE, 0)
    track.success_counts[screen] = count
    return succeeded


cdef inline double cost_in_sums(const Bank *bank, int screen, Py_ssize_t windows) noexcept nogil:
    """Return how many rows could be summed in the time that a screen takes for so many windows."""
    cdef Py_ssize_t buffers = bank.terms * ((windows - 1) // bank.hop + 1)
    return buffers * bank.screens[screen].nanoseconds / bank.sum_nanoseconds


cdef inline void rule_out(Cascade *cascade, int screen) noexcept nogil:
    cascade.windows[screen] += cascade.picker.screened.hi - cascade.picker.screened.lo
    close_range(&cascade.picker, True)


cdef inline Py_ssize_t pick_on(
    Cascade *cascade, int screen, Py_ssize_t at, double max_sums
) noexcept nogil:
    cdef Picker *picker = &cascade.picker
    if screen != EXACT:
        picker.screened.full = picker.full if picker.full > picker.threshold else 0
        estimate_scores(&cascade.screener, screen, picker.template, &picker.screened)
    cdef Py_ssize_t end = pick_peaks(picker, at, max_sums)
    cascade.windows[screen if picker.screened.real_size else <int>EXACT] += end - at
    return end


cdef inline void set_range(Picker *picker, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    picker.screened.lo, picker.screened.hi = lo, hi
    picker.screened.real_size, picker.screened.is_precise = 0, False


cdef inline bint is_too_short(
    const Bank *bank, Py_ssize_t windows, Py_ssize_t stride
) noexcept nogil:
    """Return whether no screen costs less than summing one window in each `stride`."""
    if not bank.screens[<int>DOUBLE].slots:
        return True
    return windows * bank.terms <= stride * cost_in_sums(bank, DOUBLE, windows)


cdef inline void search_range(Cascade *cascade, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    cdef const Bank *bank = cascade.screener.bank
    cdef Picker *picker = &cascade.picker
    cdef Py_ssize_t at = lo, block = (lo - cascade.screener.lo) // bank.hop
    set_range(picker, lo, hi)
    if is_too_short(bank, hi - lo, 1):
        at = pick_on(cascade, EXACT, at, INFINITY)
    elif is_worth_trying(cascade, SINGLE, SINGLE_RETRY):
        if bank.terms == 1 and not (bank.spread or bank.has_masks) and picker.threshold > 0:
            if single_upper_bound(&cascade.screener, picker.template, block) < picker.threshold:
                record(picker.track, SINGLE, True)
                rule_out(cascade, SINGLE)
                return
        at = pick_on(cascade, SINGLE, at, cost_in_sums(bank, DOUBLE, hi - lo))
        record(picker.track, SINGLE, at == hi)
    if at < hi:
        pick_on(cascade, DOUBLE, at, INFINITY)
    close_range(picker, False)


cdef inline void search_tile(Cascade *cascade, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Search the windows lo .. hi - 1 for the picker's template."""
    cdef const Bank *bank = cascade.screener.bank
    cdef Picker *picker = &cascade.picker
    cdef Py_ssize_t step = hi - lo if bank.spread else bank.hop
    cdef bint packs = is_worth_trying(cascade, PACKED, PACKED_RETRY)
    if packs and picker.threshold > bank.min_threshold and not is_too_short(bank, hi - lo, 1):
        packs = packing_rules_out(&cascade.screener, picker.template, lo, hi, picker.threshold)
        if record(picker.track, PACKED, packs):
            set_range(picker, lo, hi)
            rule_out(cascade, PACKED)
            return
    while lo < hi:
        search_range(cascade, lo, min(lo + step, hi))
        lo += step
