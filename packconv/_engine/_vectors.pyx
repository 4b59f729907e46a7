"""The engine's vector loops, built once for each instruction set and precision.

They copy between the caller's arrays and a thread's buffers, search a block for quiet outputs (see
quiet.pxd), and take dot products.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, fabsf, rint
from libc.stdint cimport int16_t, int32_t, int64_t, int8_t, uint16_t, uint32_t, uint64_t, uint8_t
from libc.stdlib cimport llabs
from libc.string cimport memset

from packconv._engine.strided cimport Element, Strided
from packconv._engine.vectors cimport Contiguous, QuietSearch, Vectors
from packconv._packing.lanes cimport (
    V, any_at_most, deal_samples, larger_magnitude, load, multiply_add, prefetch, real,
    smaller_magnitude, splat, store, sum_lanes, swap_parts, transpose_square, vec, vec_pair,
    zip_samples,
)

ctypedef fused number:
    int8_t
    uint8_t
    int16_t
    uint16_t
    int32_t
    uint32_t
    int64_t
    uint64_t
    float
    double

cdef enum:
    # Interleaved rows are copied this many samples at a time, so that each row finds the cache
    # lines that the row before it loaded. A frame is one sample of every row.
    FRAMES = 32
    DENSE_FRAMES = 256  # instead, if a frame fits in a cache line
    FRAMES_AHEAD = 24  # to prefetch, where rows are transposed
    ROWS_AHEAD = 3  # to prefetch, where short rows lie apart, as the lines of a strip do


cdef inline void transpose_rows(
    const Strided *outer, const Contiguous *inner, Py_ssize_t rows, Py_ssize_t length, bint inward
) noexcept nogil:
    """Copy interleaved rows to `inner` if `inward`, else back, by transposing V x V squares."""
    cdef Py_ssize_t stride = outer.stride, pitch = inner.pitch, at = 0, row, i
    cdef vec[V] square
    cdef char *frame
    cdef char *own
    while at < length:
        row = 0
        while row < rows:
            frame = outer.data + at * stride + row * sizeof(real)
            own = inner.data + row * pitch + at * sizeof(real)
            for i in range(V):
                square[i] = load(frame + i * stride if inward else own + i * pitch, 0, False)
                prefetch(frame, (i + FRAMES_AHEAD) * stride)
                prefetch(own + i * pitch, 128)
            transpose_square(square)
            for i in range(V):
                store(own + i * pitch if inward else frame + i * stride, 0, square[i], False)
            row += V
        at += V


cdef inline void transpose_pair(
    const Strided *outer, const Contiguous *inner, Py_ssize_t length, bint inward
) noexcept nogil:
    """Copy as `transpose_rows` does, for exactly two interleaved rows, as in stereo."""
    cdef char *frames = outer.data
    cdef char *left = inner.data
    cdef char *right = inner.data + inner.pitch
    cdef Py_ssize_t at = 0
    cdef vec_pair pair
    while at < length:
        if inward:
            pair = deal_samples(load(frames, 2 * at, False), load(frames, 2 * at + V, False), 1)
            store(left, at, pair.first, False)
            store(right, at, pair.second, False)
        else:
            pair = zip_samples(load(left, at, False), load(right, at, False), 1)
            store(frames, 2 * at, pair.first, False)
            store(frames, 2 * at + V, pair.second, False)
        at += V


cdef inline Py_ssize_t transpose(
    const Strided *outer, const Contiguous *inner, bint inward
) noexcept nogil:
    """Copy whole vectors by transposing, if the layout allows. Return how many rows that did."""
    cdef bint same = outer.element == (Element.FLOAT64 if sizeof(real) == 8 else Element.FLOAT32)
    if not (same and outer.n_parts == inner.n_parts == 1 and outer.row_stride == sizeof(real)):
        return 0
    if inner.rows == 2 and outer.stride == 2 * sizeof(real):
        transpose_pair(outer, inner, inner.length & -V, inward)
        return 2
    if inner.rows >= V:
        transpose_rows(outer, inner, inner.rows & -V, inner.length & -V, inward)
    return inner.rows & -V


cdef inline void read_run(
    const number *x, Py_ssize_t step, real *y, Py_ssize_t n_parts, Py_ssize_t n, bint truth
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        y[i * n_parts] = <real>(x[i * step] != 0) if truth else <real>x[i * step]


cdef inline bint write_run(
    const real *y, Py_ssize_t n_parts, number *x, Py_ssize_t step, Py_ssize_t n, bint truth
) noexcept nogil:
    """Convert `n` reals from `y` into `x`. Return whether any did not fit its type."""
    cdef Py_ssize_t i
    cdef int overflowed = 0
    cdef int64_t exact, lost = 0
    for i in range(n):
        if number is float or number is double:
            x[i * step] = <number>y[i * n_parts]
            if sizeof(number) < sizeof(real):
                overflowed |= fabsf(<float>y[i * n_parts]) > FLT_MAX
        else:
            exact = <int64_t>rint(y[i * n_parts])
            x[i * step] = exact != 0 if truth else <number>exact
            lost |= exact >> 63 if number is uint64_t else <int64_t><number>exact ^ exact
    if overflowed:  # unless each of those values was infinite already
        overflowed = 0
        for i in range(n):
            overflowed |= (fabsf(<float>y[i * n_parts]) > FLT_MAX) & (y[i * n_parts] * 0 == 0)
    return overflowed or (lost != 0 and not truth)


cdef inline bint copy_run(
    number *x, Py_ssize_t step, real *y, Py_ssize_t n_parts, Py_ssize_t n, bint truth, bint inward
) noexcept nogil:
    """Call `read_run` or `write_run`, with the usual strides as constants so they vectorize."""
    cdef bint is_float = number is float or number is double
    truth = truth and number is uint8_t
    if not inward and (is_float or sizeof(real) == 8):  # integers are summed in float64
        if step == n_parts == 1:
            return write_run(y, 1, x, 1, n, truth)
        return write_run(y, n_parts, x, step, n, truth)
    if not inward:
        return True
    if step == n_parts == 1 and not truth:
        read_run(x, 1, y, 1, n, False)
    elif is_float and step == -1 and n_parts == 1:
        read_run(x, -1, y, 1, n, False)
    elif (is_float or number is int16_t) and step == 2 and n_parts == 1:
        read_run(x, 2, y, 1, n, False)
    elif (is_float or number is int16_t) and n_parts == 1:
        read_run(x, step, y, 1, n, False)
    else:
        read_run(x, step, y, n_parts, n, truth)
    return False


cdef bint copy_rows(
    number *first, const Strided *outer, const Contiguous *inner, Py_ssize_t transposed, bint inward
) noexcept nogil:
    """Copy what `transpose` left: all but the whole vectors of the first `transposed` rows."""
    cdef Py_ssize_t step = outer.stride // <Py_ssize_t>sizeof(number), whole = inner.length & -V
    cdef Py_ssize_t at = whole if transposed == inner.rows else 0, begin, end, row, part
    cdef bint interleaved = inner.rows > 1 and llabs(outer.row_stride) < llabs(outer.stride)
    cdef Py_ssize_t frames = FRAMES if interleaved else inner.length
    cdef bint overflowed = False
    if llabs(outer.stride) <= 64:
        frames = max(frames, <Py_ssize_t>DENSE_FRAMES)
    cdef Py_ssize_t size = inner.length * outer.stride, line
    cdef bint are_apart = inner.rows > ROWS_AHEAD and 0 < size < min(outer.row_stride, 4096)
    cdef Py_ssize_t lines_ahead = size // 64 + 1 if are_apart else 0
    cdef number *x
    cdef real *y
    while at < inner.length:
        end = min(at + frames, inner.length)
        for row in range(inner.rows):
            begin = max(at, whole) if row < transposed else at
            x = <number *>(<char *>first + row * outer.row_stride) + begin * step
            y = <real *>(inner.data + row * inner.pitch) + begin * inner.n_parts
            for line in range(lines_ahead):
                prefetch(x, ROWS_AHEAD * outer.row_stride + 64 * line)
            for part in range(outer.n_parts):
                overflowed |= copy_run(
                    x + part, step, y + part, inner.n_parts, end - begin,
                    outer.element == Element.BOOL, inward,
                )
        at = end
    return overflowed


cdef bint copy_by_type(
    const Strided *outer, const Contiguous *inner, Py_ssize_t transposed, bint inward
) noexcept nogil:
    cdef Element element = outer.element
    if element == Element.FLOAT64:
        return copy_rows(<double *>outer.data, outer, inner, transposed, inward)
    elif element == Element.FLOAT32:
        return copy_rows(<float *>outer.data, outer, inner, transposed, inward)
    elif element == Element.INT64:
        return copy_rows(<int64_t *>outer.data, outer, inner, transposed, inward)
    elif element == Element.UINT64:
        return copy_rows(<uint64_t *>outer.data, outer, inner, transposed, inward)
    elif element == Element.INT32:
        return copy_rows(<int32_t *>outer.data, outer, inner, transposed, inward)
    elif element == Element.UINT32:
        return copy_rows(<uint32_t *>outer.data, outer, inner, transposed, inward)
    elif element == Element.INT16:
        return copy_rows(<int16_t *>outer.data, outer, inner, transposed, inward)
    elif element == Element.UINT16:
        return copy_rows(<uint16_t *>outer.data, outer, inner, transposed, inward)
    elif element == Element.INT8:
        return copy_rows(<int8_t *>outer.data, outer, inner, transposed, inward)
    return copy_rows(<uint8_t *>outer.data, outer, inner, transposed, inward)


cdef void gather(const Strided *source, const Contiguous *target) noexcept nogil:
    """Copy strided rows into contiguous ones, converting the type. Real may become complex."""
    cdef Py_ssize_t row
    for row in range(target.rows if source.n_parts < target.n_parts else 0):
        memset(target.data + row * target.pitch, 0, 2 * target.length * sizeof(real))
    copy_by_type(source, target, transpose(source, target, True), True)


cdef bint scatter(const Contiguous *source, const Strided *target) noexcept nogil:
    """Copy rows out, rounding integers (within 2 ** 63). Return whether a value did not fit."""
    return copy_by_type(target, source, transpose(target, source, False), False)


cdef enum:
    SEARCH_VECTORS = 8  # vectors tested at once, as on the direct core: a "chunk" in names here


cdef inline bint any_small(const vec *sizes, vec limit, bint paired) noexcept nogil:
    """Return whether any of `sizes` is within `limit`. If `paired`, both parts must be."""
    cdef vec[SEARCH_VECTORS] minimum
    cdef int i
    for i in range(SEARCH_VECTORS):
        minimum[i] = larger_magnitude(sizes[i], swap_parts(sizes[i])) if paired else sizes[i]
    for i in range(4):
        minimum[i] = smaller_magnitude(minimum[i], minimum[i + 4])
    for i in range(2):
        minimum[i] = smaller_magnitude(minimum[i], minimum[i + 2])
    return any_at_most(smaller_magnitude(minimum[0], minimum[1]), limit)


cdef inline const real *chunk_at(
    const void *values, Py_ssize_t length, Py_ssize_t at, real *spare, real padding
) noexcept nogil:
    """Return SEARCH_VECTORS vectors from `at`, as a padded copy in `spare` if past either end."""
    cdef Py_ssize_t i
    if 0 <= at <= length - SEARCH_VECTORS * V:
        return <const real *>values + at
    for i in range(SEARCH_VECTORS * V):
        spare[i] = padding
    for i in range(max(-at, 0), min(length - at, SEARCH_VECTORS * V)):
        spare[i] = (<const real *>values)[at + i]
    return spare


cdef inline void multiply_by_tap(
    const QuietSearch *search, int tap, Py_ssize_t at, vec *sizes
) noexcept nogil:
    """Raise each of `sizes` to the magnitude of that output's product with one tap, if larger."""
    cdef real[SEARCH_VECTORS * V] spare
    cdef vec weight = splat(<real>search.weights[tap])
    cdef const real *x = chunk_at(
        search.signal, search.signal_length, search.origin + at - search.delays[tap], spare, 0
    )
    cdef int i
    for i in range(SEARCH_VECTORS):
        sizes[i] = larger_magnitude(weight * load(x, i * V, False), sizes[i])


cdef inline bint is_resolved(const QuietSearch *search, Py_ssize_t at, bint paired) noexcept nogil:
    """Return whether each output of the vectors at `at`, or a product of it, is above the limit.

    They are searched because a nearby output is small, so the strongest tap is tried first.
    """
    cdef real[SEARCH_VECTORS * V] spare
    cdef vec[SEARCH_VECTORS] sizes
    cdef vec limit = splat(<real>search.limit)
    cdef int i, tap = 1
    for i in range(SEARCH_VECTORS):
        sizes[i] = splat(0)
    multiply_by_tap(search, 0, at, sizes)
    if not any_small(sizes, limit, paired):
        return True
    cdef const real *outputs = chunk_at(search.out, search.length, at, spare, <real>INFINITY)
    for i in range(SEARCH_VECTORS):
        sizes[i] = larger_magnitude(load(outputs, i * V, False), sizes[i])
    while any_small(sizes, limit, paired):
        if tap == search.strong_taps:
            return False
        multiply_by_tap(search, tap, at, sizes)
        tap += 1
    return True


cdef inline bint is_silent(QuietSearch *search, Py_ssize_t at, Py_ssize_t end) noexcept nogil:
    """Return whether outputs at .. end - 1 have only zeros in their windows."""
    cdef Py_ssize_t i, first = max(search.origin + at - search.reach, 0)
    end = min(search.origin + end, search.signal_length)
    for i in range(end - 1, max(first, search.scanned) - 1, -1):
        if (<const real *>search.signal)[i] != 0:
            search.last_nonzero = i
            break
    search.scanned = end
    return search.last_nonzero < first


cdef Py_ssize_t find_quiet(QuietSearch *search, Py_ssize_t at, bint settled) noexcept nogil:
    """Return the first index from `at` on whose vectors' state is `settled`, or the block's end.

    Vectors are settled if they are resolved or silent. Silent ones are zeroed on the way.
    """
    cdef Py_ssize_t end
    cdef bint is_settled
    while at < search.length:
        end = min(at + SEARCH_VECTORS * V, search.length)
        if search.paired:
            is_settled = is_resolved(search, at, True)
        else:
            is_settled = is_resolved(search, at, False)
        if not is_settled and is_silent(search, at, end):
            memset(<real *>search.out + at, 0, (end - at) * sizeof(real))
            is_settled = True
        if is_settled == settled:
            break
        at = end
    return at


cdef enum:
    DOT_DEPTH = 128  # float32 products that a lane adds up, so few that it rounds little
    DOT_AHEAD = 2048  # bytes, to prefetch


cdef double dot(const void *first, const void *second, Py_ssize_t n) noexcept nogil:
    cdef const real *a = <const real *>first
    cdef const real *b = <const real *>second
    cdef Py_ssize_t at = 0, whole = n & -(4 * V), end, i
    cdef double total = 0
    cdef vec[4] sums
    while at < whole:
        end = min(at + DOT_DEPTH * <Py_ssize_t>sizeof(vec), whole)
        sums[0] = sums[1] = sums[2] = sums[3] = splat(0)
        while at < end:
            for i in range(4 * sizeof(vec) // 64):
                prefetch(a + at, DOT_AHEAD + 64 * i)
                prefetch(b + at, DOT_AHEAD + 64 * i)
            for i in range(4):
                sums[i] = multiply_add(load(a, at, False), load(b, at, False), sums[i])
                at += V
        total += sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]))
    for i in range(whole, n):
        total += <double>a[i] * b[i]
    return total


cdef Vectors vectors = Vectors(find_quiet, gather, scatter, dot)

LOOPS = PyCapsule_New(&vectors, "packconv.loops", NULL)
