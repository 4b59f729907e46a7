"""The argument types of the loops in _vectors.pyx, and the table that each build exports."""

from packconv._engine.strided cimport Strided

cdef enum:
    MAX_STRONG_TAPS = 8

# The state of a search for a block's quiet outputs. Lengths and indices count reals.
ctypedef struct QuietSearch:
    void *out
    Py_ssize_t length
    const void *signal  # the whole row
    Py_ssize_t signal_length
    Py_ssize_t origin  # index of the real that the first tap multiplies for the first output
    Py_ssize_t reach  # from the first tap to the last
    bint paired  # the samples are complex
    double limit
    int strong_taps  # 0 until they are chosen
    Py_ssize_t[MAX_STRONG_TAPS] delays
    double[MAX_STRONG_TAPS] weights
    Py_ssize_t scanned  # how far zeros were looked for
    Py_ssize_t last_nonzero

# Rows of contiguous samples in a worker's buffer, of the table's precision.
ctypedef struct Contiguous:
    char *data
    int n_parts
    Py_ssize_t rows, length
    Py_ssize_t pitch  # bytes from one row to the next

ctypedef struct Vectors:
    Py_ssize_t (*find_quiet)(QuietSearch *, Py_ssize_t, bint) noexcept nogil
    void (*gather)(const Strided *, const Contiguous *) noexcept nogil
    bint (*scatter)(const Contiguous *, const Strided *) noexcept nogil
    double (*dot)(const void *, const void *, Py_ssize_t) noexcept nogil
