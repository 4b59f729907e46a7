"""The argument types of Tier 1's vector loops, and the table in which each build exports them."""

from packconv._backends.runtime.strided cimport Strided

cdef enum:
    MOST_STRONG_TAPS = 8

# The state of a search for a block's quiet outputs. Lengths and indices count reals.
ctypedef struct Search:
    void *out
    Py_ssize_t length
    const void *signal  # the whole row
    Py_ssize_t signal_length
    Py_ssize_t origin  # index of the real that the first tap multiplies for the first output
    Py_ssize_t reach  # from the first tap to the last
    bint paired  # the samples are complex
    double limit
    int strong_taps  # 0 until they are chosen
    Py_ssize_t[MOST_STRONG_TAPS] delays
    double[MOST_STRONG_TAPS] weights
    Py_ssize_t scanned  # how far zeros were looked for
    Py_ssize_t last_nonzero

# Rows of contiguous samples in a worker's buffer, of the table's precision.
ctypedef struct Gathered:
    char *data
    int parts
    Py_ssize_t rows, length
    Py_ssize_t pitch  # bytes from one row to the next

# Overlapping windows of contiguous samples, each taken times `scale`.
ctypedef struct Windows:
    const double *samples
    int parts
    Py_ssize_t taps, count
    double scale

ctypedef struct Vectors:
    Py_ssize_t (*find_chunk)(Search *, Py_ssize_t, bint) noexcept nogil
    void (*gather)(const Strided *, const Gathered *) noexcept nogil
    bint (*scatter)(const Gathered *, const Strided *) noexcept nogil
    # These three are for float64 only.
    double (*centre)(const Windows *, void *) noexcept nogil
    void (*find_variances)(const Windows *, int, double *, double *) noexcept nogil
    Py_ssize_t (*divide)(const Windows *, double *, const double *, double) noexcept nogil


cdef extern from *:
    """__attribute__((unused)) static const void *pc_vectors_in_use[2];"""
    const void *vectors_in_use "pc_vectors_in_use"[2]  # for float32 and float64; set on import


cdef inline const Vectors *vectors_for(Py_ssize_t word) noexcept nogil:
    return <const Vectors *>vectors_in_use[word == 8]
