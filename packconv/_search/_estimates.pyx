"""The vector loops of a search, built once for each instruction set and precision."""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport sqrt

from packconv._coefficients.windows cimport Pivot
from packconv._packing.lanes cimport (
    V, alternating, any_at_most, larger, load, magnitude, multiply_add, real, smaller, splat,
    square_root, store, sum_each, vec,
)
from packconv._packing.loops cimport Folded, place_of
from packconv._search.estimates cimport Estimates, SearchLoops, Share


cdef inline void sum_segments_of(
    const double *x, double *y, Py_ssize_t count, Py_ssize_t n, const Pivot *pivot, int n_parts,
    double *sums, Py_ssize_t pitch,
) noexcept nogil:
    cdef vec scale = splat(<real>pivot.scale), value, total, energy
    cdef vec shift = alternating(<real>-pivot.value[0], <real>-pivot.value[n_parts - 1])
    cdef vec[V] energies, totals, imaginary
    cdef Py_ssize_t first = 0, at = 0, end, i
    while first < count:
        for i in range(V):
            total = energy = splat(0)
            end = at + n if first + i < count else at
            while at < end:
                value = multiply_add(load(x, at, False), scale, shift)
                store(y, at, value, False)
                total, energy = total + value, multiply_add(value, value, energy)
                at += V
            energies[i], totals[i] = energy, total * alternating(1, 0) if n_parts == 2 else total
            if n_parts == 2:
                imaginary[i] = total * alternating(0, 1)
        store(sums, first, sum_each(energies), False)
        store(sums, pitch + first, sum_each(totals), False)
        store(sums, 2 * pitch + first, sum_each(imaginary) if n_parts == 2 else splat(0), False)
        first += V


cdef void sum_segments(
    const double *x, double *y, Py_ssize_t count, Py_ssize_t n, const Pivot *pivot, double *sums,
    Py_ssize_t pitch,
) noexcept nogil:
    """Write `count` segments of n reals to `y`, about the pivot. n is a multiple of 8.

    `sums` has three rows, `pitch` apart, for each segment's energy and the sums of its two parts.
    """
    if pivot.n_parts == 2:
        sum_segments_of(x, y, count, n, pivot, 2, sums, pitch)
    else:
        sum_segments_of(x, y, count, n, pivot, 1, sums, pitch)


cdef inline void add_share_of(
    const Estimates *estimates, const Folded *products, const Share *share, int n_parts,
    bint is_rare,
) noexcept nogil:
    cdef vec weight = splat(<real>share.weight), slack = splat(<real>share.slack)
    cdef vec relative = splat(<real>share.relative), gain, score, error, inverse, live
    # The largest gain stands for an energy that is not known. All of that row's score is then
    # error, and a joint score may be off by `missing`.
    cdef vec per_largest = splat(<real>(1.001e-12 if sizeof(real) == 4 else 1.001e-50))
    cdef vec missing = splat(<real>(4 * sqrt(share.energy)))
    cdef real *scores = <real *>estimates.scores + share.shift
    cdef real *errors = <real *>estimates.errors + share.shift
    cdef const void *gains = share.gains
    cdef Folded buffer = products[0]
    cdef Py_ssize_t window = share.first & -V, end = share.end, at, place
    cdef Py_ssize_t pitch = estimates.pitch
    cdef int part
    while window < end:
        gain, place = load(gains, window, False), place_of(&buffer, window, V)
        error = load(errors, window, False)
        if is_rare:  # a gain is 0, or at least about 1
            at, live = window + share.shift, smaller(gain + gain, splat(1))
            if share.live:
                score = multiply_add(live, splat(<real>share.live), load(estimates.live, at, False))
                store(estimates.live, at, score, False)
            if estimates.energies:
                inverse = splat(1) / larger(gain, splat(0.5))
                score = inverse * inverse * live * splat(<real>share.energy)
                store(estimates.energies, at, load(estimates.energies, at, False) + score, False)
                error, gain = multiply_add(gain * per_largest, missing, error), live
            relative = multiply_add(gain, per_largest, splat(<real>share.relative))
        error = multiply_add(gain, slack, error)
        gain = gain * weight
        for part in range(n_parts):
            score, at = load(buffer.data, place + part * V, False) * gain, window + part * pitch
            if is_rare or sizeof(real) == 8:  # else the slack has it
                error = multiply_add(magnitude(score), relative, error)
            store(scores, at, load(scores, at, False) + score, False)
        store(errors, window, error, False)
        window += V


cdef void add_share(
    const Estimates *estimates, const Folded *products, const Share *share
) noexcept nogil:
    """Add one block's share to the scores and their errors. It may go a vector past each end."""
    if estimates.energies != NULL or share.live != 0 or share.relative > 1e-5:
        add_share_of(estimates, products, share, products.n_parts, True)
    elif products.n_parts == 2:
        add_share_of(estimates, products, share, 2, False)
    else:
        add_share_of(estimates, products, share, 1, False)


cdef void divide(const Estimates *estimates, int n_parts, double rounding) noexcept nogil:
    """Divide joint sums and their errors by the roots of energies that have that `rounding`."""
    cdef Estimates own = estimates[0]
    cdef vec tiny = splat(<real>(1e-30 if sizeof(real) == 4 else 1e-300)), root, inverse, error
    cdef Py_ssize_t i, at
    cdef int part
    for i in range((own.count + V - 1) // V):
        root = square_root(load(own.energies, i * V, False))
        inverse = splat(1) / larger(root, tiny)
        error = multiply_add(root, splat(<real>rounding), load(own.errors, i * V, False))
        store(own.errors, i * V, error * inverse, False)
        for part in range(n_parts):
            at = i * V + part * own.pitch
            store(own.scores, at, load(own.scores, at, False) * inverse, False)


cdef void find_roots(const Estimates *estimates, double others, double norm) noexcept nogil:
    """Turn the sums of squared weights, with the `others`, into roots over the `norm` of all."""
    cdef Py_ssize_t i
    cdef vec roots
    for i in range((estimates.count + V - 1) // V):
        roots = square_root(load(estimates.live, i * V, False) + splat(<real>others))
        store(estimates.live, i * V, roots * splat(<real>(1 / norm)), False)


cdef void find_heights(const Estimates *estimates, int n_parts) noexcept nogil:
    """Set the heights to the magnitudes of the scores."""
    cdef Estimates own = estimates[0]
    cdef Py_ssize_t i
    cdef vec score, imaginary
    for i in range((own.count + V - 1) // V):
        score = load(own.scores, i * V, False)
        if n_parts == 2:
            imaginary = load(own.scores, own.pitch + i * V, False)
            score = square_root(score * score + imaginary * imaginary)
        store(own.heights, i * V, magnitude(score), False)


cdef inline vec bound_at(const Estimates *estimates, Py_ssize_t at, bint upper) noexcept nogil:
    cdef vec height = load(estimates.heights, at, False), error = load(estimates.errors, at, False)
    return height + error if upper else height - error


cdef Py_ssize_t find_candidate(
    const Estimates *estimates, Py_ssize_t at, Py_ssize_t end, double minimum
) noexcept nogil:
    """Return the next window that may reach `minimum` and end a peak; or `end`, if none does.

    It reads up to two vectors past `end`.
    """
    cdef Estimates own = estimates[0]
    minimum = max(minimum, own.full) if own.full and not own.live else minimum
    cdef vec bar = splat(<real>minimum), upper, needed
    cdef vec tiny = splat(<real>(1e-36 if sizeof(real) == 4 else 1e-300))
    cdef real[V] uppers, needs
    cdef int i
    while at < end:
        upper = bound_at(&own, at, True)
        if own.live:
            bar = smaller(load(own.live, at, False), load(own.live, at + V, False))
            bar = larger(bar * splat(<real>own.full), splat(<real>minimum))
        if not any_at_most(bar, larger(upper, bound_at(&own, at + V, True))):
            at += 2 * V
            continue
        needed = larger(bound_at(&own, at - 1, False), bound_at(&own, at + 1, False) + tiny)
        needed = larger(needed, bar)
        if own.live:
            needed = larger(needed, load(own.live, at, False) * splat(<real>own.full))
        if any_at_most(needed, upper):
            store(uppers, 0, upper, False)
            store(needs, 0, needed, False)
            for i in range(V):
                if needs[i] <= uppers[i]:
                    return min(at + i, end)
        at += V
    return end


cdef SearchLoops loops = SearchLoops(
    add_share, divide, find_roots, find_heights, find_candidate, NULL
)
if sizeof(real) == 8:
    loops.sum_segments = sum_segments

LOOPS = PyCapsule_New(&loops, "packconv.loops", NULL)
