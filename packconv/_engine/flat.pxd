"""Finds the outputs of an FFT block whose windows are flat: they hold one repeated value.

A direct sum gives such windows equal outputs, and programs that look for peaks rely on that. An
FFT does not, so one of them is summed directly, and the others copy it. The window of an N-D
kernel is several lines of a strip, and each must lie in a run of the same value. Windows of
zeros are left to the search for quiet outputs.
"""

from libc.string cimport memcpy

from packconv._engine.runs cimport Run, Samples, are_equal, find_runs
from packconv._engine.step cimport Step
from packconv._engine.workspace cimport Span, Workspace

# The state of a search of one block for flat windows. A window's place is its first sample's index.
ctypedef struct FlatSearch:
    Samples samples
    Py_ssize_t reach  # from a window's place to its output
    Py_ssize_t lines, line_taps
    const ptrdiff_t *line_starts
    Run *runs
    Py_ssize_t count
    Py_ssize_t at, end  # the places that are left to try
    Run *first  # the runs under the first line of the windows that were last found,
    Run *second  # and under their second line, if they have one


cdef inline Py_ssize_t shortest_run(const Step *direct) noexcept nogil:
    return max(direct.core_kernel.line_taps if direct.core_kernel.lines else direct.taps, 2)


cdef inline Py_ssize_t flat_scratch(const Step *direct, Py_ssize_t samples) noexcept nogil:
    """Return the bytes needed to list the runs in `samples` samples, for the direct step."""
    return (samples // shortest_run(direct) + 1) * sizeof(Run)


cdef inline bint may_have_flat_lines(
    const FlatSearch *search, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Return whether a run lies in any of a few lines, chosen so each N-D window covers one."""
    cdef Py_ssize_t pitch = search.line_starts[1], lines = 2, end
    cdef Run run
    while lines < search.lines and search.line_starts[lines] == lines * pitch:
        lines += 1
    while lo < hi:
        end = min(lo + pitch + search.line_taps, hi)
        if find_runs(search.samples, lo, end, search.line_taps, &run, 1):
            return True
        lo += lines * pitch
    return False


cdef inline bint begin_flat_search(
    FlatSearch *search, const Workspace *work, const Step *direct, Span block
) noexcept nogil:
    """Start a search by finding the runs under a block's windows. Return whether any exist."""
    cdef Py_ssize_t size = work.row.signal.size * direct.slots.n_parts
    cdef Py_ssize_t lo = max(block.lo - direct.taps + 1, 0), hi = min(block.hi, work.row.length)
    search.samples, search.reach = Samples(work.row.signal.data, size, size), direct.taps - 1
    search.lines, search.line_starts = direct.core_kernel.lines, direct.core_kernel.line_starts
    search.line_taps = shortest_run(direct)
    if search.lines > 1 and not may_have_flat_lines(search, lo, hi):
        return False
    search.runs = search.first = search.second = <Run *>work.runs
    search.count = find_runs(search.samples, lo, hi, search.line_taps, search.runs, hi - lo)
    search.at, search.end = lo, hi - search.reach
    return search.count > 0


cdef inline Run *narrow_to_line(
    const FlatSearch *search, Py_ssize_t line, Span *places
) noexcept nogil:
    """Narrow `places` to the first windows whose `line` lies in a run of the first line's value.

    Return that run, or NULL if there is none.
    """
    cdef Py_ssize_t start = search.line_starts[line], reach = start + search.line_taps - 1
    cdef Run *run = search.first
    cdef Run *end = search.runs + search.count
    cdef Py_ssize_t left = end - run
    while left:  # by bisection, to the first run that does not end too soon
        if run[left // 2].hi - reach <= places.lo:
            run, left = run + left // 2 + 1, (left - 1) // 2
        else:
            left //= 2
    while run < end and run.lo - start < places.hi:
        if are_equal(search.samples, run.lo, search.first.lo):
            places[0] = Span(max(places.lo, run.lo - start), min(places.hi, run.hi - reach))
            return run
        run += 1
    return NULL


cdef inline Span next_flat(FlatSearch *search) noexcept nogil:
    """Return the next span of outputs whose windows are flat at one value, or an empty span."""
    cdef Py_ssize_t line
    cdef Span places
    cdef Run *run
    while search.first < search.runs + search.count:
        places.lo = max(search.at, search.first.lo)
        places.hi = min(search.first.hi - search.line_taps + 1, search.end)
        if places.lo >= places.hi:
            search.first += 1
            continue
        run = search.second = search.first
        line = 1
        while run and line < search.lines:
            run = narrow_to_line(search, line, &places)
            search.second = run if line == 1 else search.second
            line += 1
        search.at = places.hi
        if run:
            return Span(places.lo + search.reach, places.hi + search.reach)
    return Span(0, 0)


cdef inline void repeat_output(
    Workspace *work, Py_ssize_t size, Py_ssize_t known, Span to
) noexcept nogil:
    """Copy output `known`, of `size` bytes, to every output in the span `to`."""
    cdef char *first = work.row.out.data + (to.lo - work.row.start) * size
    cdef Py_ssize_t done = size, total = (to.hi - to.lo) * size
    if known != to.lo:
        memcpy(first, work.row.out.data + (known - work.row.start) * size, size)
    while done < total:
        memcpy(first + done, first, min(done, total - done))
        done *= 2
