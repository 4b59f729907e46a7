"""What Tier 1's vector loops take, and the table in which each build hands them out."""

cdef enum:
    MOST_STRONG_TAPS = 8

# A block's outputs, as they are searched. Lengths and places count reals.
ctypedef struct Search:
    void *out
    Py_ssize_t length
    const void *signal  # the whole row
    Py_ssize_t signal_length
    Py_ssize_t origin  # the real of the signal that the first output and the first tap meet at
    Py_ssize_t reach  # from the first tap to the last
    bint paired  # the samples are complex
    double limit
    int strong_taps  # 0 until they are chosen
    Py_ssize_t[MOST_STRONG_TAPS] delays
    double[MOST_STRONG_TAPS] weights
    Py_ssize_t scanned  # how far zeros were looked for
    Py_ssize_t last_nonzero

cdef enum Element:
    UNSUPPORTED, BOOL, INT8, UINT8, INT16, UINT16, INT32, UINT32, INT64, UINT64, FLOAT32, FLOAT64

# Rows of samples in the caller's memory. Strides count bytes.
ctypedef struct Strided:
    char *data
    Element element  # of each part
    int parts
    Py_ssize_t stride, row_stride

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
    Py_ssize_t (*find_tile)(Search *, Py_ssize_t, bint) noexcept nogil
    void (*gather)(const Strided *, const Gathered *) noexcept nogil
    bint (*scatter)(const Gathered *, const Strided *) noexcept nogil
    # These three are for float64 only.
    double (*centre)(const Windows *, void *) noexcept nogil
    void (*find_variances)(const Windows *, int, double *, double *) noexcept nogil
    Py_ssize_t (*divide)(const Windows *, double *, const double *, double) noexcept nogil


cdef inline bint is_contiguous(const Strided *rows, Py_ssize_t word, int parts) noexcept nogil:
    """Whether a core can take each row as it is."""
    return (
        rows.element == (FLOAT64 if word == 8 else FLOAT32)
        and rows.parts == parts and rows.stride == word * parts
    )
