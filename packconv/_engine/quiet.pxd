"""Finds the outputs of an FFT block that are too quiet for it, and must be summed directly.

An FFT spreads its rounding error evenly over a block. That is harmless to an output whose
products' magnitudes add up to far more than the error. The output itself is no larger than
that sum, which clears nearly all of them. Where it has cancelled, as a tone in a stop band
does, one large product will do, so a few strong taps are tried.

In N-D, such outputs are summed from just the samples that are not zero. That keeps a star field, a
hole or a padded edge cheap under a large kernel.
"""

from libc.math cimport fabs, isfinite

from packconv._backends.cores cimport pc_kernel
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._kernels cimport contiguous_taps
from packconv._engine.step cimport Step
from packconv._engine.vectors cimport MAX_STRONG_TAPS, QuietSearch
from packconv._engine.workspace cimport QuietStretches, Span, Workspace, output_at
from packconv._packing._in_use cimport survey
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


cdef inline void choose_strong_taps(
    QuietSearch *search, const Step *step, Reals taps
) noexcept nogil:
    """Store in `search` the largest tap of each of a few parts of the kernel, largest first."""
    cdef Py_ssize_t n_parts = step.slots.n_parts, n = step.taps * n_parts
    cdef Py_ssize_t stretch = (n - 1) // MAX_STRONG_TAPS + 1, first = 0, strongest, place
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
        search.weights[place], search.delays[place] = weight, strongest & -n_parts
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
    cdef QuietSearch *search = &work.search
    cdef Py_ssize_t n_parts = step.slots.n_parts
    search.out = shifted(work.row.out, (block.lo - work.row.start) * n_parts).data
    search.length = (block.hi - block.lo) * n_parts
    search.signal, search.signal_length = work.row.signal.data, work.row.length * n_parts
    search.origin, search.reach = block.lo * n_parts, (step.taps - 1) * n_parts
    search.paired, search.limit = n_parts == 2, limit
    search.scanned, search.last_nonzero = 0, -1
    if not search.strong_taps:
        choose_strong_taps(search, step, contiguous_taps(step, &work.taps, work.window))


cdef inline Span next_unresolved(Workspace *work, Span block, Py_ssize_t lo) noexcept nogil:
    """Return the block's next span to sum directly, from `lo` on, or an empty span."""
    cdef QuietSearch *search = &work.search
    cdef Py_ssize_t shift = search.paired, end
    find = vectors_for(work.row.signal.size).find_quiet
    cdef Py_ssize_t at = find(search, (lo - block.lo) << shift, False)
    end = find(search, at, True)
    return Span(block.lo + (at >> shift), block.lo + (end >> shift))


cdef inline Span trimmed(const Workspace *work, const Step *step, Span span) noexcept nogil:
    """Return a span without the outputs at its ends that are above the search's limit."""
    cdef Py_ssize_t n_parts = step.slots.n_parts, start = work.row.start
    cdef double limit = work.search.limit
    while span.lo < span.hi and size_of(work.row.out, (span.lo - start) * n_parts) > limit:
        span.lo += 1
    while span.lo < span.hi and size_of(work.row.out, (span.hi - 1 - start) * n_parts) > limit:
        span.hi -= 1
    return span


cdef enum:
    MAX_LISTED = 1 << 30  # samples, since the list has 32-bit places


cdef inline Py_ssize_t sparse_scratch(const Step *direct, Py_ssize_t samples) noexcept nogil:
    """Return the bytes needed to list so many samples, or 0 if the step cannot skip zeros."""
    if not direct.core_kernel.lines or samples > MAX_LISTED:
        return 0
    return direct.core.sparse.size(&direct.core_kernel, samples)


cdef inline double list_nonzero(Workspace *work, const Step *direct, Span block) noexcept nogil:
    """List the samples under a block's windows, and return the cost of scattering them.

    The step's kernel must be ready.
    """
    cdef pc_kernel kernel = direct.core_kernel
    cdef Py_ssize_t end = min(block.hi, work.row.length)
    cdef Py_ssize_t first = min(max(block.lo - direct.taps + 1, 0), end)
    kernel.prepared = direct.kernel.data
    return direct.core.sparse.list(&kernel, work.row.signal.data, first, end, work.nonzero)


cdef inline void scatter_nonzero(Workspace *work, const Step *direct, Span span) noexcept nogil:
    cdef pc_kernel kernel = direct.core_kernel
    kernel.stop_arg = work.poller
    direct.core.sparse.scatter(
        &kernel, work.nonzero, span.lo, span.hi - span.lo, output_at(work, direct, span.lo)
    )


cdef inline Py_ssize_t gather_nonzero(
    Workspace *work, const Step *direct, Span span, double *spent
) noexcept nogil:
    """Sum the span up to the first output whose samples are too dense, and return that output."""
    return span.lo + direct.core.sparse.gather(
        &direct.core_kernel, work.nonzero, span.lo, span.hi - span.lo,
        output_at(work, direct, span.lo), spent,
    )
