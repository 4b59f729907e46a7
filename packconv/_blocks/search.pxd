# What _search.pyx takes, and the function that each of its builds hands out.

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

ctypedef Py_ssize_t (*FindTile)(Search *, Py_ssize_t, bint) noexcept nogil
