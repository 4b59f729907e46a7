"""The argument types of the loops in _tile_loops.pyx, and the table that each build exports."""

# What one layer adds to the windows of a tile. The arrays of reals have the table's precision.
ctypedef struct Rating:
    const double *variances  # sums of squared deviations; NaN where a sample is left out
    char *pending
    void *gains
    void *errors
    Py_ssize_t count
    bint divides  # by the root of the variance
    double weight, min_variance
    double product_error, variance_error, least_error

ctypedef struct TileLoops:
    void (*add_products)(
        const void *, const void *, double, Py_ssize_t, void *, bint
    ) noexcept nogil
    Py_ssize_t (*rate)(const Rating *) noexcept nogil
    void (*take_magnitudes)(void *, const void *, Py_ssize_t) noexcept nogil
    Py_ssize_t (*next_candidate)(
        const void *, const void *, double, double, Py_ssize_t, Py_ssize_t
    ) noexcept nogil
    void (*sum_runs)(const void *, Py_ssize_t, Py_ssize_t, Py_ssize_t, void *) noexcept nogil
    # The rest are on float64 in every build.
    void (*subtract)(double *, const double *, Py_ssize_t, double, double, double) noexcept nogil
    bint (*keep_near)(
        const double *, Py_ssize_t, double, double, double, double *, double *
    ) noexcept nogil
    void (*clip)(double *, Py_ssize_t, double) noexcept nogil
