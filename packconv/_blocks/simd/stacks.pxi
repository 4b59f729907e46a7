# Extends the means and variances of windows from lines to the other axes of a strip.
#
# It works as `find_variances` does, on whole lines at a time. The lines are cut into runs of `taps`,
# and a window is the end of one run and the start of the next. Both are summed about the mean of
# that run's last line. So equal samples give a variance of exactly 0.

from libc.string cimport memcpy, memset

from packconv._blocks.simd.table cimport Stack
from packconv._packing.lanes cimport V, load, splat, store, vec


cdef inline void sum_backwards(const Stack *stack, double *run, const double *pivots) noexcept nogil:
    """Replace each line of a run by the sums of deviations, and of squares, from it to the end."""
    cdef Py_ssize_t width = stack.width, i
    cdef double *line = run + 2 * width * (stack.taps - 1)
    cdef vec size = splat(stack.size), deviation, squares
    memset(line, 0, 8 * width)
    while line > run:
        line -= 2 * width
        for i in range(width // V):
            deviation = load(line, i * V, False) - load(pivots, i * V, False)
            squares = load(line + width, i * V, False) + deviation * deviation * size
            store(line, i * V, load(line + 2 * width, i * V, False) + deviation, False)
            store(line + width, i * V, load(line + 3 * width, i * V, False) + squares, False)


cdef bint stack_line(Stack *stack, double *line) noexcept nogil:
    """Replace a line of windows by the extended ones that end with it. Return False if none do."""
    cdef Py_ssize_t width = stack.width, taps = stack.taps, at = 0
    cdef Py_ssize_t index = stack.seen // stack.stride, place = index % taps
    cdef double *run = stack.room + stack.seen % stack.stride * (2 * taps + 3) * width
    cdef double *own = run + 2 * width * place
    cdef double *pivots = run + 2 * width * taps
    cdef double *heads = pivots + width  # the sums over the next run so far
    cdef const double *tails = own + 2 * width
    cdef vec size = splat(stack.size), share = splat(1.0 / taps), pivot, deviation, total, squares
    stack.seen += 1
    memcpy(own, line, 16 * width)
    if place == taps - 1:
        memcpy(pivots, line, 8 * width)
        sum_backwards(stack, run, pivots)
        memset(heads, 0, 16 * width)
        memset(line + width, 0, 8 * width)  # the tails have them
        tails = run
    elif index < taps:
        return False
    while at < width:
        pivot = load(pivots, at, False)
        deviation = load(line, at, False) - pivot
        total = load(heads, at, False) + deviation
        squares = load(line + width, at, False) + deviation * deviation * size
        squares = squares + load(heads + width, at, False)
        store(heads, at, total, False)
        store(heads + width, at, squares, False)
        total = total + load(tails, at, False)
        squares = squares + load(tails + width, at, False)
        store(line, at, total * share + pivot, False)
        store(line + width, at, squares - total * share * total * size, False)
        at += V
    return True
