"""Tries the screens on one template and one tile, cheapest first.

A packing either rules the whole tile out or is not used. Float32 gives way to float64 once its
doubts have cost as many exact sums as that screen would cost. A screen that keeps failing loses its
credit, and is then tried only on one tile in several.
"""

from libc.math cimport INFINITY

from packconv._search.peaks cimport Picker, close_range, pick_peaks
from packconv._search.scores cimport DOUBLE, PACKED, SCREENS, SINGLE, Bank
from packconv._search.screens cimport Screener, estimate_scores, packing_rules_out, single_ceiling

cdef enum:
    MOST_CREDIT = 6  # a success earns 1,
    FAILURE = 2  # and a failure loses this much
    PACKED_RETRY = 32  # tiles. The templates retry on the same ones, and share that work.
    SINGLE_RETRY = 8

# One thread's search.
ctypedef struct Ladder:
    Screener screener
    Picker picker
    Py_ssize_t tiles  # so far in the signal
    Py_ssize_t[SCREENS + 1] windows  # that each screen finished; and those left to exact sums


cdef inline bint is_worth_trying(const Ladder *ladder, int screen, Py_ssize_t retry) noexcept nogil:
    if not ladder.screener.bank.screens[screen].slots:
        return False
    return ladder.picker.track.credits[screen] > 0 or ladder.tiles % retry == retry - 1


cdef inline bint record(Ladder *ladder, int screen, bint succeeded) noexcept nogil:
    cdef Py_ssize_t *credit = &ladder.picker.track.credits[screen]
    credit[0] = min(credit[0] + 1, MOST_CREDIT) if succeeded else max(credit[0] - FAILURE, 0)
    return succeeded


cdef inline double cost_in_sums(const Bank *bank, int screen, Py_ssize_t windows) noexcept nogil:
    """Return how many rows could be summed in the time that a screen takes for so many windows."""
    cdef Py_ssize_t buffers = bank.channels * ((windows - 1) // bank.hop + 1)
    return buffers * bank.screens[screen].nanoseconds / bank.sum_nanoseconds


cdef inline void rule_out(Ladder *ladder, int screen) noexcept nogil:
    ladder.windows[screen] += ladder.picker.screened.hi - ladder.picker.screened.lo
    close_range(&ladder.picker, True)


cdef inline Py_ssize_t pick_on(
    Ladder *ladder, int screen, Py_ssize_t at, double most_sums
) noexcept nogil:
    cdef Picker *picker = &ladder.picker
    if screen != SCREENS:
        estimate_scores(&ladder.screener, screen, picker.template, &picker.screened)
    cdef Py_ssize_t end = pick_peaks(picker, at, most_sums)
    ladder.windows[screen if picker.screened.word else <int>SCREENS] += end - at
    return end


cdef inline void set_range(Picker *picker, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    picker.screened.lo, picker.screened.hi = lo, hi
    picker.screened.word, picker.screened.is_precise = 0, False


cdef inline bint is_too_short(
    const Bank *bank, Py_ssize_t windows, Py_ssize_t stride
) noexcept nogil:
    """Return whether no screen costs less than summing one window in each `stride`."""
    if not bank.screens[<int>DOUBLE].slots:
        return True
    return windows * bank.channels <= stride * cost_in_sums(bank, DOUBLE, windows)


cdef inline void search_range(Ladder *ladder, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    cdef const Bank *bank = ladder.screener.bank
    cdef Picker *picker = &ladder.picker
    cdef Py_ssize_t at = lo, block = (lo - ladder.screener.lo) // bank.hop
    set_range(picker, lo, hi)
    if is_too_short(bank, hi - lo, 1):
        at = pick_on(ladder, SCREENS, at, INFINITY)
    elif is_worth_trying(ladder, SINGLE, SINGLE_RETRY):
        if bank.channels == 1 and not bank.spread and picker.threshold > 0:
            if single_ceiling(&ladder.screener, picker.template, block) < picker.threshold:
                record(ladder, SINGLE, True)
                rule_out(ladder, SINGLE)
                return
        at = pick_on(ladder, SINGLE, at, cost_in_sums(bank, DOUBLE, hi - lo))
        record(ladder, SINGLE, at == hi)
    if at < hi:
        pick_on(ladder, DOUBLE, at, INFINITY)
    close_range(picker, False)


cdef inline void search_tile(Ladder *ladder, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Search the windows lo .. hi - 1 for the picker's template."""
    cdef const Bank *bank = ladder.screener.bank
    cdef Picker *picker = &ladder.picker
    cdef Py_ssize_t step = hi - lo if bank.spread else bank.hop
    cdef bint packs = is_worth_trying(ladder, PACKED, PACKED_RETRY)
    if packs and picker.threshold > bank.least_threshold and not is_too_short(bank, hi - lo, 1):
        packs = packing_rules_out(&ladder.screener, picker.template, lo, hi, picker.threshold)
        if record(ladder, PACKED, packs):
            set_range(picker, lo, hi)
            rule_out(ladder, PACKED)
            return
    while lo < hi:
        search_range(ladder, lo, min(lo + step, hi))
        lo += step
