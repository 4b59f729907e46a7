# The search of a block for outputs that an FFT's rounding may have drowned; see block/quiet.pxd.

from libc.math cimport INFINITY
from libc.string cimport memset

from packconv._blocks.simd.table cimport Search
from packconv._packing.lanes cimport (
    V, any_at_most, larger_magnitude, load, real, smaller_magnitude, splat, swap_parts, vec,
)

cdef enum:
    SEARCH_VECTORS = 8  # vectors tested at once, as on the direct core: a "chunk" in names here


cdef inline bint any_small(const vec *sizes, vec limit, bint paired) noexcept nogil:
    """Return whether any of `sizes` is within `limit`. If `paired`, both parts must be."""
    cdef vec[SEARCH_VECTORS] least
    cdef int i
    for i in range(SEARCH_VECTORS):
        least[i] = larger_magnitude(sizes[i], swap_parts(sizes[i])) if paired else sizes[i]
    for i in range(4):
        least[i] = smaller_magnitude(least[i], least[i + 4])
    for i in range(2):
        least[i] = smaller_magnitude(least[i], least[i + 2])
    return any_at_most(smaller_magnitude(least[0], least[1]), limit)


cdef inline const real *chunk_at(
    const void *reals, Py_ssize_t length, Py_ssize_t at, real *spare, real padding
) noexcept nogil:
    """Return SEARCH_VECTORS vectors from `at`, as a padded copy in `spare` if past either end."""
    cdef Py_ssize_t i
    if 0 <= at <= length - SEARCH_VECTORS * V:
        return <const real *>reals + at
    for i in range(SEARCH_VECTORS * V):
        spare[i] = padding
    for i in range(max(-at, 0), min(length - at, SEARCH_VECTORS * V)):
        spare[i] = (<const real *>reals)[at + i]
    return spare


cdef inline void multiply_by_tap(
    const Search *search, int tap, Py_ssize_t at, vec *sizes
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


cdef inline bint is_resolved(const Search *search, Py_ssize_t at, bint paired) noexcept nogil:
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


cdef inline bint is_silent(Search *search, Py_ssize_t at, Py_ssize_t end) noexcept nogil:
    """Return whether outputs at .. end - 1 have only zeros in their windows."""
    cdef Py_ssize_t i, first = max(search.origin + at - search.reach, 0)
    end = min(search.origin + end, search.signal_length)
    for i in range(end - 1, max(first, search.scanned) - 1, -1):
        if (<const real *>search.signal)[i] != 0:
            search.last_nonzero = i
            break
    search.scanned = end
    return search.last_nonzero < first


cdef Py_ssize_t find_chunk(Search *search, Py_ssize_t at, bint settled) noexcept nogil:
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
