"""Picks one template's matches from a screen's bounds, and sums a window only where those overlap.

A peak is found at its last window, which is higher than the next. If the windows before it are its
equals, they are a plateau, and the peak is in its middle.

``scipy.signal.find_peaks`` takes the best peak, drops those near it, and repeats. That is done here
in one pass. From left to right, only a peak that beats all since the last match's reach can ever be
taken. Those wait on a stack. Once nothing better has come within `distance` of its top, the top is
a match. So is the next one down that lies `distance` before it, and so on.
"""

from cpython.mem cimport PyMem_RawRealloc
from libc.math cimport INFINITY, NAN, isfinite, isnan
from libc.string cimport memmove

from packconv._backends.threads cimport Poller, cancel, should_stop
from packconv._search._loops_in_use cimport search_loops
from packconv._search.scores cimport STAGES, Score, Scorer, set_value, unknown_score
from packconv._search.screens cimport Screened, estimated_score, settle_for_estimate

# matching.py has this as a dtype.
ctypedef struct Peak:
    Score score
    double fraction  # NaN until the peak is exact and complete

# A list that grows.
ctypedef struct PeakList:
    Peak *items
    Py_ssize_t count, room

# The state of one template's search.
ctypedef struct Track:
    PeakList peaks  # the matches, and then the waiting peaks
    Py_ssize_t matches
    # If the scores have risen to a plateau that the next window continues: its first window, and
    # each one at which its sign or phase changes.
    PeakList plateau
    Py_ssize_t[STAGES] success_counts  # see cascade.pxd
    Py_ssize_t searched  # the summed screen has finished the windows before this one


cdef inline Peak *best_waiting(const Track *track) noexcept nogil:
    return &track.peaks.items[track.peaks.count - 1] if track.peaks.count > track.matches else NULL


cdef inline bint push(PeakList *peaks, const Peak *peak) noexcept nogil:
    """Append a peak. Return False if memory ran out."""
    cdef void *larger
    if peaks.count == peaks.room:
        larger = PyMem_RawRealloc(peaks.items, (2 * peaks.room + 8) * sizeof(Peak))
        if not larger:
            return False
        peaks.items, peaks.room = <Peak *>larger, 2 * peaks.room + 8
    peaks.items[peaks.count] = peak[0]
    peaks.count += 1
    return True


cdef inline void settle(Track *track, Py_ssize_t distance) noexcept nogil:
    """Make matches of the waiting peaks that survive, and drop the others."""
    cdef Peak *peaks = track.peaks.items
    cdef Py_ssize_t count = track.peaks.count, kept = count - 1, i
    for i in range(count - 2, track.matches - 1, -1):
        if peaks[kept].score.index - peaks[i].score.index >= distance:
            kept -= 1
            peaks[kept] = peaks[i]
    memmove(peaks + track.matches, peaks + kept, (count - kept) * sizeof(Peak))
    track.matches = track.peaks.count = track.matches + count - kept


cdef enum:
    REMEMBERED = 4  # exact scores, since neighbours are compared more than once

ctypedef struct Picker:
    Scorer *scorer
    Poller *poller
    Screened screened
    Track *track
    Py_ssize_t template, distance
    Py_ssize_t end  # of all of the template's windows
    # A match reaches `threshold`, and `full` times the scorer's `live`. The latter is no greater
    # than the former unless the threshold follows the gaps.
    double threshold, full
    bint is_dense  # whether matches may be so many that precise estimates must do for their scores
    Py_ssize_t complete  # the peaks before this one need no more work
    Score[REMEMBERED] recent


cdef inline void select_template(Picker *picker, Py_ssize_t template, Track *track) noexcept nogil:
    cdef int i
    picker.template, picker.track, picker.complete = template, track, track.peaks.count
    for i in range(REMEMBERED):
        picker.recent[i].index = -2


cdef inline Score score_at(const Picker *picker, Py_ssize_t index) noexcept nogil:
    """Return what is known of a window. Beyond the ends, the height is minus infinity."""
    cdef Score score = picker.recent[index & (REMEMBERED - 1)]
    if score.index == index:
        return score
    if 0 <= index < picker.end:
        return estimated_score(&picker.screened, index)
    score = unknown_score(index)
    score.high = -INFINITY
    return score


cdef inline void suggest(Picker *picker, const Score *bounds) noexcept nogil:
    """Tell the picker the bounds of one of its windows, unless it knows that window already."""
    cdef Score *known = &picker.recent[bounds.index & (REMEMBERED - 1)]
    if picker.screened.lo <= bounds.index < picker.screened.hi and known.index != bounds.index:
        known[0] = bounds[0]


cdef inline void make_exact(Picker *picker, Score *score) noexcept nogil:
    if score.low != score.high:
        score[0] = score_at(picker, score.index)
    if score.low != score.high:
        picker.scorer.bank.compute(picker.scorer, picker.template, score)
        picker.recent[score.index & (REMEMBERED - 1)] = score[0]


cdef inline int compare(Picker *picker, Score *first, Score *second) noexcept nogil:
    """Return the sign of the first height minus the second."""
    while first.low <= second.high and second.low <= first.high:
        if first.low == first.high and second.low == second.high:
            return 0
        if second.low == second.high or first.high - first.low > second.high - second.low:
            make_exact(picker, first)
        else:
            make_exact(picker, second)
    return 1 if first.low > second.high else -1


cdef inline bint reaches_threshold(Picker *picker, Score *score) noexcept nogil:
    if score.high < picker.threshold or score.low >= max(picker.threshold, picker.full):
        return score.high >= picker.threshold
    if picker.full <= picker.threshold:
        make_exact(picker, score)
        return score.low >= picker.threshold
    picker.scorer.bank.compute(picker.scorer, picker.template, score)
    picker.recent[score.index & (REMEMBERED - 1)] = score[0]
    return score.low >= max(picker.threshold, picker.full * picker.scorer.live)


cdef inline Py_ssize_t start_of_rise(Picker *picker, Score *last) noexcept nogil:
    """Return the first of the equal windows that end at `last`; -1 if a higher one is before it."""
    cdef const PeakList *plateau = &picker.track.plateau
    cdef Py_ssize_t first = last.index
    cdef Score before
    cdef int order
    while not should_stop(picker.poller):
        before = score_at(picker, first - 1)
        order = compare(picker, last, &before)
        if order or not first:
            return first if order >= 0 else -1
        if first == picker.screened.lo:
            return plateau.items[0].score.index if plateau.count else -1
        first -= 1
    return -1


cdef inline double height_beside(
    const Picker *picker, const Score *score, const Score *peak
) noexcept nogil:
    """Return the height of a peak's neighbour. A real score of the other sign is negative."""
    if picker.scorer.bank.n_parts == 1 and picker.scorer.bank.absolute:
        return -score.value[0] if peak.value[0] < 0 else score.value[0]
    return score.low


cdef inline void complete(Picker *picker, Peak *peak, bint may_estimate) noexcept nogil:
    """Give a peak its score, and its fraction: the top of the parabola through three windows."""
    cdef const Screened *screened = &picker.screened
    cdef Py_ssize_t index = peak.score.index, i
    cdef Score[3] around
    cdef Score *score
    may_estimate &= screened.is_precise and screened.lo < index < screened.hi - 1
    for i in range(3):
        score = &around[i]
        score[0] = peak.score if i == 1 else score_at(picker, index + i - 1)
        if may_estimate and score.low != score.high:
            settle_for_estimate(screened, picker.scorer.bank.n_parts, score)
            set_value(picker.scorer.bank, score, score.value[0], score.value[1])
        make_exact(picker, score)
    cdef double rise = around[1].low - height_beside(picker, &around[0], &around[1])
    cdef double fall = around[1].low - height_beside(picker, &around[2], &around[1])
    cdef double fraction = (rise - fall) / (rise + fall) / 2
    peak.score, peak.fraction = around[1], 0
    if 0 < index < picker.end - 1 and isfinite(fraction):
        peak.fraction = min(max(fraction, -0.5), 0.5)


cdef inline void complete_peaks(Picker *picker, bint are_matches) noexcept nogil:
    """Complete the new peaks. Unless matches are dense, no finer screen would save those sums."""
    cdef Track *track = picker.track
    cdef Py_ssize_t sums = picker.scorer.sums, i
    for i in range(picker.complete, track.peaks.count):
        if isnan(track.peaks.items[i].fraction) and not should_stop(picker.poller):
            complete(picker, &track.peaks.items[i], are_matches and picker.is_dense)
    picker.complete = track.peaks.count
    picker.scorer.unavoidable += 0 if picker.is_dense else picker.scorer.sums - sums


cdef inline void settle_before(Picker *picker, Py_ssize_t index) noexcept nogil:
    """Settle the waiting peaks, if no peak from `index` on can be near them."""
    cdef Track *track = picker.track
    cdef const Peak *best = best_waiting(track)
    if best and index - best.score.index >= picker.distance:
        picker.complete = min(picker.complete, track.matches)
        settle(track, picker.distance)
        complete_peaks(picker, True)


cdef inline void fail_for_memory(Poller *poller) noexcept with gil:
    cancel(poller, MemoryError("no memory for the matches; raise threshold, or give top"))


cdef inline void keep(Picker *picker, PeakList *peaks, const Peak *peak) noexcept nogil:
    if not push(peaks, peak):
        fail_for_memory(picker.poller)


cdef inline Peak middle_of(Picker *picker, Py_ssize_t first, Score last) noexcept nogil:
    """Return the peak of a plateau. Its windows may differ in sign or phase."""
    cdef const PeakList *changes = &picker.track.plateau
    cdef Py_ssize_t middle = (first + last.index) // 2, i = changes.count - 1
    cdef Peak peak = Peak(last, (last.index - first) % 2 * 0.5)
    if middle < picker.screened.lo:
        while changes.items[i].score.index > middle:
            i -= 1
        peak.score = changes.items[i].score
    else:
        peak.score = score_at(picker, middle)
        make_exact(picker, &peak.score)
    peak.score.index = middle
    return peak


cdef inline void record_plateau(Picker *picker, Py_ssize_t first, const Score *last) noexcept nogil:
    """Bring the track's plateau up to its window `last`."""
    cdef PeakList *changes = &picker.track.plateau
    cdef Py_ssize_t index = max(first, picker.screened.lo), end = last.index + 1
    cdef Peak peak = Peak(last[0], 0)
    cdef const double *known
    if first >= picker.screened.lo:
        changes.count = 0
    if not (picker.scorer.bank.absolute and last.low):  # then no value can differ
        end = index + 1
    while index < end and not should_stop(picker.poller):
        peak.score = score_at(picker, index)
        make_exact(picker, &peak.score)
        known = changes.items[changes.count - 1].score.value if changes.count else NULL
        if not known or known[0] != peak.score.value[0] or known[1] != peak.score.value[1]:
            keep(picker, changes, &peak)
        index += 1


cdef inline void consider(Picker *picker, Py_ssize_t index) noexcept nogil:
    """Keep the peak that ends at this window, if there is one and it may become a match."""
    cdef Score after = score_at(picker, index + 1)
    cdef Peak peak = Peak(score_at(picker, index), NAN)
    if not reaches_threshold(picker, &peak.score):
        return
    if compare(picker, &peak.score, &after) <= 0 and index + 1 < picker.end:
        return
    cdef Py_ssize_t first = start_of_rise(picker, &peak.score)
    if first < 0:
        return
    if first < index:
        peak = middle_of(picker, first, peak.score)
    settle_before(picker, peak.score.index)
    cdef Peak *best = best_waiting(picker.track)
    if not best or compare(picker, &peak.score, &best.score) > 0:  # of equals, the first wins
        keep(picker, &picker.track.peaks, &peak)


cdef inline Py_ssize_t pick_peaks(Picker *picker, Py_ssize_t at, double max_sums) noexcept nogil:
    """Pick from window `at` on. Stop early, and return the place, after so many avoidable sums."""
    cdef const Screened *screened = &picker.screened
    cdef const Scorer *scorer = picker.scorer
    cdef const Peak *best
    cdef Py_ssize_t end
    cdef double minimum
    max_sums += scorer.sums - scorer.unavoidable
    while at < screened.hi and scorer.sums - scorer.unavoidable <= max_sums:
        if should_stop(picker.poller):
            return screened.hi
        best, minimum, end = best_waiting(picker.track), picker.threshold, screened.hi
        if best and at - best.score.index < picker.distance:
            minimum = max(minimum, best.score.low)
            end = min(end, best.score.index + picker.distance)
        if screened.real_size:
            at = screened.lo + search_loops(screened.real_size).find_candidate(
                &screened.estimates, at - screened.lo, end - screened.lo, minimum / screened.unit
            )
        if at < end:
            consider(picker, at)
            at += 1
    return at


cdef inline void close_range(Picker *picker, bint is_ruled_out) noexcept nogil:
    """Leave the track with exact values only, and ready for the window after the screened ones."""
    cdef Py_ssize_t hi = picker.screened.hi, plateau = -1
    cdef Score last, after
    if not is_ruled_out and hi < picker.end:
        last, after = score_at(picker, hi - 1), score_at(picker, hi)
        if reaches_threshold(picker, &last) and not compare(picker, &last, &after):
            plateau = start_of_rise(picker, &last)
    if plateau < 0:
        picker.track.plateau.count = 0
    else:
        record_plateau(picker, plateau, &last)
    if hi == picker.end:
        settle_before(picker, hi + picker.distance)
    settle_before(picker, hi if plateau < 0 else (plateau + hi) // 2)
    complete_peaks(picker, False)
