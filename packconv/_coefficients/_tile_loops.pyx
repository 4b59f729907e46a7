"""The vector loops of _tiles.pyx. Every array has room for a vector past its end."""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport fabs, hypot, sqrt, sqrtf

from packconv._coefficients.tile_loops cimport Rating, TileLoops
from packconv._packing.lanes cimport V, any_at_most, load, real, splat, store, vec


cdef void add_products(
    const void *first, const void *second, double factor, Py_ssize_t n, void *sums, bint adds
) noexcept nogil:
    """Write the products times `factor` to the sums, or add them. Without `second`, it is ones."""
    cdef Py_ssize_t i
    cdef vec product
    for i in range((n + V - 1) // V):
        product = load(first, i * V, False)
        if second:
            product = product * load(second, i * V, False)
        product = product * splat(factor)
        store(sums, i * V, product + load(sums, i * V, False) if adds else product, False)


cdef inline Py_ssize_t rate_all(const Rating rating, bint divides) noexcept nogil:
    cdef real *gains = <real *>rating.gains
    cdef real *errors = <real *>rating.errors
    cdef real weight = rating.weight, least = rating.least_error, root, error
    cdef real by_product = rating.product_error, by_variance = rating.variance_error
    cdef Py_ssize_t i
    cdef int taken = 0, takes
    for i in range(rating.count):
        takes = rating.pending[i] & (rating.variances[i] > rating.min_variance)
        root = <real>1
        if divides:
            root = <real>rating.variances[i]
            root = <real>1 / (<real>sqrtf(root) if sizeof(real) == 4 else <real>sqrt(root))
        error = weight * root * (by_product + by_variance * root) + least
        gains[i] = weight * root if takes else <real>0
        errors[i] += error if takes else <real>0
        rating.pending[i] -= takes
        taken += takes
    return taken


cdef Py_ssize_t rate(const Rating *rating) noexcept nogil:
    """Give each pending window that is loud enough its gain and error. Return how many are."""
    return rate_all(rating[0], True) if rating.divides else rate_all(rating[0], False)


cdef void take_magnitudes(void *values, const void *imaginary, Py_ssize_t n) noexcept nogil:
    cdef real *x = <real *>values
    cdef Py_ssize_t i
    if imaginary:
        for i in range(n):
            x[i] = hypot(x[i], (<const real *>imaginary)[i])
    else:
        for i in range(n):
            x[i] = fabs(x[i])


cdef Py_ssize_t next_candidate(
    const void *heights, const void *errors, double unit, double threshold, Py_ssize_t at,
    Py_ssize_t end,
) noexcept nogil:
    """Return the first place from `at` on whose height may reach the threshold, or else `end`."""
    cdef vec highs
    while at < end:
        if (<const real *>heights)[at] + (<const real *>errors)[at] * <real>unit >= <real>threshold:
            return at
        at += 1
        while not at % V and at < end:
            highs = load(heights, at, False) + load(errors, at, False) * splat(unit)
            if any_at_most(-highs, splat(-threshold)):
                break
            at += V
    return end


cdef void subtract(
    double *x, const double *mask, Py_ssize_t n, double before, double pivot, double after
) noexcept nogil:
    """Set x to (x * before - pivot) * after, and to 0 wherever a mask is given and is 0."""
    cdef Py_ssize_t i
    if mask:
        for i in range(n):
            x[i] = (x[i] * before - pivot) * after if mask[i] else 0
    else:
        for i in range(n):
            x[i] = (x[i] * before - pivot) * after


cdef bint keep_near(
    const double *x, Py_ssize_t n, double pivot, double reach, double factor, double *deviations,
    double *outside,
) noexcept nogil:
    """Write deviations times `factor`, or 0 and a mark if beyond `reach`. Return whether any is."""
    cdef Py_ssize_t found = 0, i
    cdef double deviation
    for i in range(n):
        deviation = x[i] - pivot
        found |= not fabs(deviation) <= reach
        deviations[i] = deviation * factor if fabs(deviation) <= reach else 0
    for i in range(n if found else 0):
        outside[i] = 0 if fabs(x[i] - pivot) <= reach else 1
    return found != 0


cdef void sum_runs(
    const void *x, Py_ssize_t n, Py_ssize_t taps, Py_ssize_t stride, void *sums
) noexcept nogil:
    """Sum each run of `taps` of the n values, `stride` apart, by doubling the length of the runs.

    Nothing is subtracted, so a sum's error is relative to its own terms. `taps` is at least 2.
    """
    cdef const void *runs = x
    cdef Py_ssize_t bit = 0, width, half, i
    cdef vec total
    while taps >> (bit + 1) > 1:
        bit += 1
    while bit >= 0:
        width, half = taps >> bit, (taps >> (bit + 1)) * stride
        for i in range((n - (width - 1) * stride + V - 1) // V):
            total = load(runs, i * V, False) + load(runs, i * V + half, False)
            if width & 1:
                total = total + load(x, i * V + 2 * half, False)
            store(sums, i * V, total, False)
        runs, bit = sums, bit - 1


cdef void clip(double *x, Py_ssize_t n, double limit) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = limit if x[i] > limit else -limit if x[i] < -limit else x[i]


cdef TileLoops loops = TileLoops(
    add_products, rate, take_magnitudes, next_candidate, sum_runs, subtract, keep_near, clip
)

LOOPS = PyCapsule_New(&loops, "packconv.loops", NULL)
