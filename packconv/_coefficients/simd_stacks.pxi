# The means and variances of N-D windows: along the lines of a strip, then along each other axis.
#
# Each axis is cut into runs of `taps`, as in `find_variances`, so a window is the end of one run
# and the start of the next. Both are summed about that run's last value. So a window's sums hold
# only its own samples, and equal samples give a variance of exactly 0.

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from packconv._blocks.simd.table cimport Line, Stack, next_line
from packconv._packing.lanes cimport (
    V, inverse_root, lane, larger, largest_lane, load, smaller, splat, store, transpose_square, vec,
)


cdef inline void copy_square(
    const double *x, Py_ssize_t x_pitch, double *y, Py_ssize_t y_pitch
) noexcept nogil:
    cdef vec[V] square
    cdef int i
    for i in range(V):
        square[i] = load(x, i * x_pitch, False)
    transpose_square(square)
    for i in range(V):
        store(y, i * y_pitch, square[i], False)


cdef void describe_line(
    const Line *line, const double *x, double *means, double *variances
) noexcept nogil:
    """Find the means and variances of a line's windows. It reads (runs + 9) * taps + 8 samples."""
    cdef Py_ssize_t taps = line.taps, runs = line.runs, pitch = runs + V, run, j
    cdef vec scale = splat(line.scale), share = splat(line.centres / <double>taps)
    cdef vec pivot, value, total, squares, whole
    cdef double *rows = line.scratch
    for run in range(pitch // V):
        for j in range((taps + V - 1) // V):
            copy_square(x + (run * taps + j) * V, taps, rows + (j * pitch + run) * V, pitch)
    for run in range(runs // V):
        pivot = load(rows, (taps - 1) * pitch, False) * scale if line.centres else splat(0)
        total = squares = splat(0)
        for j in range(taps - 1, -1, -1):
            value = load(rows, j * pitch, False) * scale - pivot
            total, squares = total + value, squares + value * value
            store(means, j * runs, total, False)
            store(variances, j * runs, squares, False)
        total = squares = splat(0)
        for j in range(taps):
            whole = load(means, j * runs, False) + total
            value = load(variances, j * runs, False) + squares
            store(means, j * runs, whole * share + pivot, False)
            store(variances, j * runs, value - whole * share * whole, False)
            value = load(rows, j * pitch + 1, False) * scale - pivot
            total, squares = total + value, squares + value * value
        rows, means, variances = rows + V, means + V, variances + V


cdef inline void sum_backwards(
    const Stack *stack, double *run, Py_ssize_t earlier, double *pivots
) noexcept nogil:
    """Replace a run's last line, and so many `earlier` ones, by sums from there to its end.

    The sums are of deviations from the last line's means, and of their squares.
    """
    cdef Py_ssize_t width = stack.width, i
    cdef double *line = run + 2 * width * (stack.taps - 1)
    cdef vec size = splat(stack.size), deviation, squares
    memcpy(pivots, line, 8 * width)
    memset(line, 0, 8 * width)
    for _ in range(earlier):
        line -= 2 * width
        for i in range(width // V):
            deviation = load(line, i * V, False) - load(pivots, i * V, False)
            squares = load(line + width, i * V, False) + deviation * deviation * size
            store(line, i * V, load(line + 2 * width, i * V, False) + deviation, False)
            store(line + width, i * V, load(line + 3 * width, i * V, False) + squares, False)


cdef bint stack_line(Stack *stack, double *means, double *variances) noexcept nogil:
    """Take the `next_line`, and describe the extended windows that end with it, if there are any.

    `means` may be NULL.
    """
    cdef Py_ssize_t width = stack.width, taps = stack.taps, at = 0
    cdef Py_ssize_t place = stack.next // stack.stride % taps
    cdef Py_ssize_t earlier = min((stack.next - stack.first) // stack.stride, taps - 1)
    cdef double *line = next_line(stack)
    cdef double *run = line - 2 * width * place
    cdef double *pivots = run + 2 * width * taps
    cdef double *heads = pivots + width  # the sums over the next run so far
    cdef bint is_whole_run = place == taps - 1
    cdef const double *tails = run if is_whole_run else line + 2 * width
    cdef vec size = splat(stack.size), share = splat(1.0 / taps), pivot, deviation, total, squares
    stack.next += 1
    if is_whole_run:
        sum_backwards(stack, run, earlier, pivots)
    elif earlier <= place:  # the run before this one was not taken
        return False
    while at < width:
        pivot, total, squares = load(pivots, at, False), splat(0), splat(0)
        if not is_whole_run:
            deviation = load(line, at, False) - pivot
            total = load(heads, at, False) + deviation
            squares = load(line + width, at, False) + deviation * deviation * size
            squares = squares + load(heads + width, at, False)
        store(heads, at, total, False)
        store(heads + width, at, squares, False)
        total = total + load(tails, at, False)
        squares = squares + load(tails + width, at, False)
        if means:
            store(means, at, total * share + pivot, False)
        store(variances, at, squares - total * total * (share * size), False)
        at += V
    return earlier == taps - 1


cdef void untranspose(const Line *line, const double *rows, double *values) noexcept nogil:
    """Put a line's values in order. It reads up to 8 more rows, and writes 8 more values."""
    cdef Py_ssize_t taps = line.taps, runs = line.runs, run, j
    for j in range((taps - 1) // V, -1, -1):  # what passes the end of a run is then overwritten
        for run in range(runs // V):
            copy_square(rows + (j * runs + run) * V, runs, values + (run * taps + j) * V, taps)


cdef inline vec divided(vec products, vec variances) noexcept nogil:
    return smaller(splat(1), larger(splat(-1), products * inverse_root(variances)))


cdef double divide_by_roots(
    double *products, const double *variances, Py_ssize_t count
) noexcept nogil:
    """Turn real products into coefficients. Return the least variance that is not NaN."""
    cdef vec least = splat(INFINITY), values
    cdef Py_ssize_t i
    for i in range(count // V):
        values = load(variances, i * V, False)
        least = smaller(values, least)
        store(products, i * V, divided(load(products, i * V, False), values), False)
    for i in range(count & -V, count):
        least = smaller(splat(variances[i]), least)
        products[i] = lane(divided(splat(products[i]), splat(variances[i])), 0)
    return -largest_lane(-least)
