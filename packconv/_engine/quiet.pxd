"""Finds the outputs of an FFT block that are too quiet for it, and must be summed directly.

An FFT spreads its rounding error evenly over a block. That is harmless to an output whose
products' magnitudes add up to far more than the error. The output itself is no larger than
that sum, which clears nearly all of them. Where it has cancelled, as a tone in a stop band
does, one large product will do, so a few strong taps are tried.
"""

from libc.math cimport fabs, isfinite

from packconv._blocks.block.prepare cimport contiguous_taps
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport QuietStretches, Span, Workspace
from packconv._blocks.simd.table cimport MOST_STRONG_TAPS, Search, vectors_for
from packconv._packing.dispatch cimport survey
from packconv._packing.loops cimport Reals, shifted


cdef inline double size_of(Reals x, Py_ssize_t at) noexcept nogil:
    return fabs((<double *>x.data)[at] if x.size == 8 else (<float *>x.data)[at])


cdef inline Py_ssize_t strongest_tap(Reals taps, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
    cdef double peak = survey(shifted(taps, first), end - first).peak
    cdef Py_ssize_t i
    while end - first > 256 and survey(shifted(taps, first), 256).peak < peak:
        first += 256
    for i in range(first, end):
        if size_of(taps, i) == peak:
            return i
    return first


cdef inline void choose_strong_taps(Search *search, const Step *step, Reals taps) noexcept nogil:
    """Store in `search` the largest tap of each of a few parts of the kernel, largest first."""
    cdef Py_ssize_t parts = step.slots.parts, n = step.taps * parts
    cdef Py_ssize_t stretch = (n - 1) // MOST_STRONG_TAPS + 1, first = 0, strongest, place
    cdef double weight
    while first < n:
        strongest = strongest_tap(taps, first, min(first + stretch, n))
        weight = size_of(taps, strongest)
        weight = weight if isfinite(weight) else 0
        place = search.strong_taps
        while place and search.weights[place - 1] < weight:
            search.weights[place] = search.weights[place - 1]
            search.delays[place] = search.delays[place - 1]
            place -= 1
        search.weights[place], search.delays[place] = weight, strongest & -parts
        search.strong_taps += 1
        first += stretch


cdef inline Span take_stretches(QuietStretches *quiet, Span block) noexcept nogil:
    """Unmark the first run of marked stretches, and return the block's outputs that it covers."""
    cdef Py_ssize_t lo
    while not quiet.bits & 1:
        quiet.bits, quiet.origin = quiet.bits >> 1, quiet.origin + quiet.stretch
    lo = quiet.origin
    while quiet.bits & 1:
        quiet.bits, quiet.origin = quiet.bits >> 1, quiet.origin + quiet.stretch
    return Span(max(lo, block.lo), min(quiet.origin, block.hi))


cdef inline void begin_search(
    Workspace *work, const Step *step, Span block, double limit
) noexcept nogil:
    """Start a search of `block` for outputs that, like their products, are within `limit`."""
    cdef Search *search = &work.search
    cdef Py_ssize_t parts = step.slots.parts
    search.out = shifted(work.row.out, (block.lo - work.row.start) * parts).data
    search.length = (block.hi - block.lo) * parts
    search.signal, search.signal_length = work.row.signal.data, work.row.length * parts
    search.origin, search.reach = block.lo * parts, (step.taps - 1) * parts
    search.paired, search.limit = parts == 2, limit
    search.scanned, search.last_nonzero = 0, -1
    if not search.strong_taps:
        choose_strong_taps(search, step, contiguous_taps(step, &work.taps, work.window))


cdef inline Span next_unresolved(Workspace *work, Span block, Py_ssize_t lo) noexcept nogil:
    """Return the block's next span to sum directly, from `lo` on, or an empty span."""
    cdef Search *search = &work.search
    cdef Py_ssize_t shift = search.paired, end
    find = vectors_for(work.row.signal.size).find_chunk
    cdef Py_ssize_t at = find(search, (lo - block.lo) << shift, False)
    end = find(search, at, True)
    return Span(block.lo + (at >> shift), block.lo + (end >> shift))


cdef inline Span trimmed(const Workspace *work, const Step *step, Span span) noexcept nogil:
    """Return a span without the outputs at its ends that are above the search's limit."""
    cdef Py_ssize_t parts = step.slots.parts, start = work.row.start
    cdef double limit = work.search.limit
    while span.lo < span.hi and size_of(work.row.out, (span.lo - start) * parts) > limit:
        span.lo += 1
    while span.lo < span.hi and size_of(work.row.out, (span.hi - 1 - start) * parts) > limit:
        span.hi -= 1
    return span
