"""Templates of one length, and the screens that a search tries on them, cheapest first."""

from cpython.object cimport PyObject

from packconv._backends.cores cimport pc_core

cdef enum:
    PACKED, SINGLE, DOUBLE  # the screens: a packing, float32 and float64
    SCREENS  # how many there are. As an index it stands for exact sums.

# One channel of one template, as one screen has prepared it.
ctypedef struct Spectrum:
    bint is_claimed  # by the thread that prepares it
    bint ready
    char *memory  # which holds `data`; NULL until it is needed
    char *data
    # These describe a quantized template, in its levels.
    double norm, residue, total  # its 2-norm; that of what rounding took; the size of its sum

ctypedef struct Screen:
    int slots  # 0 if the screen is not in use
    Py_ssize_t word
    const pc_core *core  # NULL if the bank has a Python core
    const void *table
    double rounding  # the largest error of a product, over its block's and its template's 2-norms
    double nanoseconds  # for one buffer and one template
    Spectrum *spectra

# A row is one channel of one template. Lengths count samples.
ctypedef struct Bank:
    Py_ssize_t templates, channels, taps
    int parts
    bint centres, normalizes, absolute  # whether means are removed; norms divided by; signs ignored
    const double *rows  # `taps` for each row, scaled so that no square leaves the range
    const double *scales  # for each row, what undoes that scaling
    const double *norms  # for each row
    const double *weights  # for each row
    const double *totals  # of each template's weights
    const Py_ssize_t *offsets  # for each row
    const Py_ssize_t *least_offsets  # for each channel
    Py_ssize_t reach  # from a window's index to just past the last sample that any row needs
    Py_ssize_t spread  # the most by which two offsets of one channel differ
    # A block has `size` samples and `hop` windows, and its energy is summed by `segment`s.
    Py_ssize_t size, hop, segment
    Screen[SCREENS] screens
    double base, signal_norm, template_norm  # of the packing; the norms are of a window, in levels
    double least_threshold  # under which the packing has no chance
    double sum_nanoseconds  # for one exact score
    PyObject *python_core
