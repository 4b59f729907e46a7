"""Keeps the peaks of one template that no better match is near, in one pass.

``scipy.signal.find_peaks`` takes the best peak, drops those near it, and repeats. From left to
right, only a peak that beats all since the last match's reach can ever be taken. Those wait on a
stack. Once nothing better has come within `distance` of its top, the top is a match. So is the next
one down that lies `distance` before it, and so on.
"""

from cpython.mem cimport PyMem_RawRealloc
from libc.string cimport memmove

from packconv._blocks.find.bank cimport SCREENS
from packconv._blocks.find.scores cimport Score


# _filters/search/state.py has this as a dtype.
ctypedef struct Peak:
    Score score
    double fraction  # NaN until the peak is exact and complete

# A list that grows.
ctypedef struct Peaks:
    Peak *items
    Py_ssize_t count, room

ctypedef struct Track:
    Peaks peaks  # the matches, and then the waiting peaks
    Py_ssize_t matches
    # If the scores have risen to a plateau that the next window continues: its first window, and
    # each one at which its sign or phase changes.
    Peaks plateau
    Py_ssize_t[SCREENS] credits  # see ladder.pxd


cdef inline Peak *best_waiting(const Track *track) noexcept nogil:
    return &track.peaks.items[track.peaks.count - 1] if track.peaks.count > track.matches else NULL


cdef inline bint push(Peaks *peaks, const Peak *peak) noexcept nogil:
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
