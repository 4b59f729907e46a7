"""The means and variances of sliding windows. It is built for each instruction set and precision.

Each axis is cut into runs of `taps`, so a window is the end of one run and the start of the next.
Both are summed about that run's last value. So a window's sums hold only its own samples, and equal
samples give a variance of exactly 0. In N-D that is done along the lines of a strip, and then along
each other axis.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from packconv._coefficients.windows cimport (
    Line, Pivot, Stack, Sums, WindowLoops, Windows, next_line,
)
from packconv._packing.lanes cimport (
    V, alternating, inverse_root, lane, larger, largest_lane, load, magnitude, multiply_add, real,
    running_sums, smaller, splat, square_root, store, sum_lanes, swap_parts, transpose_square, vec,
)


cdef double centre(const Windows *windows, void *centred) noexcept nogil:
    """Write the finite samples to `centred`, less their mean if asked. Return their energy."""
    cdef const real *x = <const real *>windows.samples
    cdef real *y = <real *>centred
    cdef Py_ssize_t length = windows.count + windows.taps - 1, n = length * windows.n_parts, i
    cdef vec scale = splat(<real>windows.scale), total = splat(0), mean, value
    cdef real[V] lanes
    cdef real[2] sums = [0, 0]
    cdef double energy = 0
    for i in range(n // V if windows.centres else 0):
        total = total + load(x, i * V, False) * scale
    store(lanes, 0, total, False)
    for i in range(n & -V, n):
        lanes[i % V] += x[i] * windows.scale
    for i in range(V):
        sums[i & (windows.n_parts - 1)] += lanes[i]
    for i in range(V):
        lanes[i] = sums[i & (windows.n_parts - 1)] / length if windows.centres else 0
    mean, total = load(lanes, 0, False), splat(0)
    for i in range(n // V):
        value = load(x, i * V, False) * scale - mean
        store(y, i * V, value, False)
        total = total + value * value
    for i in range(n & -V, n):
        y[i] = x[i] * windows.scale - lanes[i % V]
        energy += y[i] * y[i]
    return energy + sum_lanes(total)


cdef inline void sum_ends(
    const double *x, const Windows *windows, double pivot, double *sums, double *squares
) noexcept nogil:
    """Fill `sums` and `squares` with the suffix sums of one window, less `pivot` in each sample."""
    cdef Py_ssize_t n_parts = windows.n_parts, taps = windows.taps
    cdef double scale = windows.scale, value
    cdef vec total = splat(0), energy = splat(0), values, squared
    cdef Py_ssize_t left = taps, j
    while n_parts == 1 and left >= V:
        left -= V
        values = load(x, left, False) * splat(scale) - splat(pivot)
        values, squared = running_sums(values, True), running_sums(values * values, True)
        store(sums, left, total + values, False)
        store(squares, left, energy + squared, False)
        total, energy = total + splat(lane(values, 0)), energy + splat(lane(squared, 0))
    cdef double one_total = lane(total, 0), one_energy = lane(energy, 0)
    for j in range(left - 1, -1, -1):
        value = x[j * n_parts] * scale - pivot
        sums[j] = one_total = one_total + value
        squares[j] = one_energy = one_energy + value * value


cdef void find_variances(
    const Windows *windows, int part, double *variances, double *scratch
) noexcept nogil:
    """Fill `variances` with each window's sum of squared deviations. Part 1 adds to part 0's.

    With the samples cut into runs of `taps`, a window is the end of one run and the start of the
    next. Both are summed outwards from that run's last sample, which is subtracted first. So a
    window's sums hold its own samples only, and its offset never enters them. `scratch` has
    2 * taps reals.
    """
    cdef Py_ssize_t taps = windows.taps, n_parts = windows.n_parts, first = 0, count, done, j
    cdef double *sums = scratch
    cdef double *squares = scratch + taps
    cdef const double *last
    cdef double scale = windows.scale, share = windows.centres / <double>taps
    cdef double pivot, value, one_total, one_energy
    cdef vec total, energy, values, squared, whole
    while first < windows.count:
        count = min(taps, windows.count - first)
        last = windows.samples + (first + taps - 1) * n_parts + part
        pivot, done = last[0] * scale if windows.centres else 0, 0
        sum_ends(windows.samples + first * n_parts + part, windows, pivot, sums, squares)
        value = last[0] * scale - pivot  # this sample is in both sums
        total, energy = splat(0), splat(-value * value)
        while n_parts == 1 and done + V <= count:
            values = load(last, done, False) * splat(scale) - splat(pivot)
            values, squared = running_sums(values, False), running_sums(values * values, False)
            whole = load(sums, done, False) + (total + values)
            whole = load(squares, done, False) + (energy + squared) - whole * whole * splat(share)
            store(variances, first + done, whole, False)
            total, energy = total + splat(lane(values, V - 1)), energy + splat(lane(squared, V - 1))
            done += V
        one_total, one_energy = lane(total, 0), lane(energy, 0)
        for j in range(done, count):
            value = last[j * n_parts] * scale - pivot
            one_total, one_energy = one_total + value, one_energy + value * value
            value = squares[j] + one_energy - (sums[j] + one_total) * (sums[j] + one_total) * share
            variances[first + j] = variances[first + j] + value if part else value
        first += taps


cdef double find_gains(
    const double *variances, void *gains, Py_ssize_t count, double norm, double maximum
) noexcept nogil:
    """Set each gain to `norm` over the root of its variance, but to no more than `maximum`.

    Returns the least variance, rounded to a real. One that is NaN gives a NaN, and does not count.
    """
    cdef vec minimum = splat(INFINITY), values
    cdef double[V] rest
    cdef real[V] last
    cdef Py_ssize_t whole = count & -V, at = 0, i
    for i in range(V):
        rest[i] = variances[whole + i] if whole + i < count else INFINITY
    while at <= whole:
        values = load(variances + at if at < whole else rest, 0, sizeof(real) == 4)
        minimum = smaller(values, minimum)
        values = magnitude(larger(splat(0), values))  # an underflow can leave -0
        values = splat(<real>norm) / square_root(values)
        values = smaller(splat(<real>maximum), values)
        store(<real *>gains + at if at < whole else last, 0, values, False)
        at += V
    memcpy(<real *>gains + whole, last, (count - whole) * sizeof(real))
    return -largest_lane(-minimum)


cdef void normalize(
    const Windows *windows, double *products, const double *gains, float *narrow
) noexcept nogil:
    """Turn `products` into coefficients, of sizes up to 1. Real ones may go to `narrow` instead."""
    cdef Py_ssize_t i, count = windows.count, done = count & -V if windows.n_parts == 1 else 0
    cdef double value, re, im
    cdef vec values
    for i in range(done // V):
        values = larger(splat(-1), load(products, i * V, False) * load(gains, i * V, False))
        values = smaller(splat(1), values)
        if narrow:
            store(narrow, i * V, values, True)
        else:
            store(products, i * V, values, False)
    for i in range(done, count if windows.n_parts == 1 else 0):
        value = products[i] * gains[i]
        products[i] = 1 if value > 1 else -1 if value < -1 else value
        if narrow:
            narrow[i] = <float>products[i]
    for i in range(count if windows.n_parts == 2 else 0):
        re, im = products[2 * i] * gains[i], products[2 * i + 1] * gains[i]
        value = re * re + im * im
        if value > 1:
            re, im = re / sqrt(value), im / sqrt(value)
        products[2 * i], products[2 * i + 1] = re, im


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
    for _ in range(runs // V):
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
    cdef vec minimum = splat(INFINITY), values
    cdef Py_ssize_t i
    for i in range(count // V):
        values = load(variances, i * V, False)
        minimum = smaller(values, minimum)
        store(products, i * V, divided(load(products, i * V, False), values), False)
    for i in range(count & -V, count):
        minimum = smaller(splat(variances[i]), minimum)
        products[i] = lane(divided(splat(products[i]), splat(variances[i])), 0)
    return -largest_lane(-minimum)


ctypedef struct LaneSums:
    vec total, energy, product, crossed


cdef inline void add_to_sums(LaneSums *sums, vec value, vec taps, int n_parts) noexcept nogil:
    sums.total = sums.total + value
    sums.energy = multiply_add(value, value, sums.energy)
    sums.product = multiply_add(value, taps, sums.product)
    if n_parts == 2:
        sums.crossed = multiply_add(value, swap_parts(taps), sums.crossed)


cdef inline void sum_window_of(
    const real *x, const real *taps, Py_ssize_t n, const Pivot *pivot, int n_parts, Sums *sums
) noexcept nogil:
    cdef vec scale = splat(<real>pivot.scale), signs = alternating(1, -1)
    cdef vec shift = alternating(<real>-pivot.value[0], <real>-pivot.value[n_parts - 1])
    cdef LaneSums even = LaneSums(splat(0), splat(0), splat(0), splat(0)), odd = even
    cdef real[2 * V] rest, rest_of_taps
    cdef Py_ssize_t at = 0, i
    cdef vec first, second
    while at + 2 * V <= n:
        first = multiply_add(load(x, at, False), scale, shift)
        second = multiply_add(load(x, at + V, False), scale, shift)
        add_to_sums(&even, first, load(taps, at, False), n_parts)
        add_to_sums(&odd, second, load(taps, at + V, False), n_parts)
        at += 2 * V
    if at < n:
        for i in range(2 * V):
            rest[i] = x[at + i] * pivot.scale - pivot.value[i % n_parts] if at + i < n else 0
            rest_of_taps[i] = taps[at + i] if at + i < n else 0
        add_to_sums(&even, load(rest, 0, False), load(rest_of_taps, 0, False), n_parts)
        add_to_sums(&odd, load(rest, V, False), load(rest_of_taps, V, False), n_parts)
    first = even.total + odd.total
    sums.energy = sum_lanes(even.energy + odd.energy)
    sums.product[0] = sum_lanes(even.product + odd.product)
    sums.total[0] = sum_lanes(first * alternating(1, n_parts == 1))
    sums.total[1] = sum_lanes(first * alternating(0, 1)) if n_parts == 2 else 0
    sums.product[1] = -sum_lanes((even.crossed + odd.crossed) * signs) if n_parts == 2 else 0


cdef void sum_window(
    const double *x, const double *taps, Py_ssize_t n, const Pivot *pivot, Sums *sums
) noexcept nogil:
    """Sum n reals about the pivot, their squares, and their products with the conjugate taps.

    The order of the sums is fixed, so equal windows get equal bits.
    """
    if pivot.n_parts == 2:
        sum_window_of(<const real *>x, <const real *>taps, n, pivot, 2, sums)
    else:
        sum_window_of(<const real *>x, <const real *>taps, n, pivot, 1, sums)


cdef WindowLoops loops = WindowLoops(find_gains, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)
if sizeof(real) == 8:
    loops = WindowLoops(
        find_gains, sum_window, centre, find_variances, describe_line, stack_line, untranspose,
        divide_by_roots, normalize,
    )

LOOPS = PyCapsule_New(&loops, "packconv.loops", NULL)
