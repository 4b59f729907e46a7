"""Finds the outputs of an FFT block that are too quiet for it, and must be summed directly.

An FFT spreads its rounding error evenly over a block. That is harmless to an output whose
products' magnitudes add up to far more than the error. The output itself is no larger than
that sum, which clears nearly all of them. Where it has cancelled, as a tone in a stop band
does, one large product will do, so a few strong taps are asked: the witnesses.
"""

from libc.math cimport fabs, isfinite

from packconv._native.dispatch cimport MOST_WITNESSES, Reals, Search, loops_for, shifted, survey


cdef inline double size_of(Reals taps, Py_ssize_t at) noexcept nogil:
    return fabs((<double *>taps.data)[at] if taps.size == 8 else (<float *>taps.data)[at])


cdef Py_ssize_t strongest_tap(
    const Recipe *recipe, Reals taps, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    cdef Py_ssize_t i, direction = -1 if recipe.backwards else 1
    cdef Reals lowest = shifted(taps, 1 - end if recipe.backwards else first)
    cdef double peak = survey(recipe.loops, lowest, end - first).peak
    for i in range(first, end):
        if size_of(taps, direction * i) == peak:
            return i
    return first


cdef void choose_witnesses(Search *search, const Recipe *recipe, Py_ssize_t row) noexcept nogil:
    """The strongest tap in each of a few stretches of the kernel, strongest first."""
    cdef Reals taps = Reals(recipe.kernels.data + row * recipe.kernel_stride, recipe.kernels.size)
    cdef Py_ssize_t parts = recipe.slots.parts, n = recipe.taps * parts
    cdef Py_ssize_t stretch = (n - 1) // MOST_WITNESSES + 1, first = 0, strongest, place
    cdef double weight
    while first < n:
        strongest = strongest_tap(recipe, taps, first, min(first + stretch, n))
        weight = size_of(taps, -strongest if recipe.backwards else strongest)
        weight = weight if isfinite(weight) else 0
        place = search.witnesses
        while place and search.weights[place - 1] < weight:
            search.weights[place] = search.weights[place - 1]
            search.delays[place] = search.delays[place - 1]
            place -= 1
        search.weights[place], search.delays[place] = weight, strongest & -parts
        search.witnesses += 1
        first += stretch


cdef Span take_stretches(Quiet *quiet, Span block) noexcept nogil:
    """The block's outputs in the first run of marked stretches, which are then unmarked."""
    cdef Py_ssize_t lo
    while not quiet.bits & 1:
        quiet.bits, quiet.origin = quiet.bits >> 1, quiet.origin + quiet.stretch
    lo = quiet.origin
    while quiet.bits & 1:
        quiet.bits, quiet.origin = quiet.bits >> 1, quiet.origin + quiet.stretch
    return Span(max(lo, block.lo), min(quiet.origin, block.hi))


cdef void begin_search(
    Worker *w, const Recipe *recipe, Py_ssize_t row, Span block, double limit
) noexcept nogil:
    """Outputs are in doubt if they and their products are no larger than `limit`."""
    cdef Search *search = &w.search
    cdef Py_ssize_t parts = recipe.slots.parts
    search.out = shifted(w.out, (block.lo - w.start) * parts).data
    search.length = (block.hi - block.lo) * parts
    search.signal, search.signal_length = w.signal.data, w.length * parts
    search.origin, search.reach = block.lo * parts, (recipe.taps - 1) * parts
    search.paired, search.limit = parts == 2, limit
    search.scanned, search.last_sound = 0, -1
    if not search.witnesses:
        choose_witnesses(search, recipe, row)


cdef Span next_unresolved(Worker *w, Loops loops, Span block, Py_ssize_t lo) noexcept nogil:
    """The next outputs of the block, from `lo` on, to sum directly. Empty if there are none."""
    cdef Search *search = &w.search
    cdef Py_ssize_t shift = search.paired, end
    find = loops_for(loops, w.out.size).find_tile
    cdef Py_ssize_t at = find(search, (lo - block.lo) << shift, False)
    end = find(search, at, True)
    return Span(block.lo + (at >> shift), block.lo + (end >> shift))
