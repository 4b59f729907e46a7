"""A recursive filter, and the loop that each build of _recursion.pyx exports."""

cdef enum:
    MAX_STATES = 64

# Sections in series, each in the transposed direct form II. A row has `order` states for each.
ctypedef struct Sections:
    const void *coefficients  # for each section, the numerator's and then the denominator's
    Py_ssize_t count, order
    bint is_sos  # whether to add in the order of sosfilt, or else of lfilter

# Up to a vector's lanes of contiguous rows, and their states. Pitches count bytes.
ctypedef struct Rows:
    const char *x
    char *y
    char *states
    Py_ssize_t x_pitch, y_pitch, count, length

ctypedef void (*Recursion)(const Sections *, const Rows *) noexcept nogil
