"""The argument types of Tier 1's vector loops, and the table in which each build exports them."""

from packconv._backends.runtime.strided cimport Strided
from packconv._packing.screening cimport Folded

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
    bint centres  # whether each window's mean is removed

# The lines of a strip, along which windows of `taps` samples begin at up to `runs * taps` places.
# The values of those windows are kept transposed: `taps` rows, with a column for each run.
ctypedef struct Line:
    Py_ssize_t taps, runs  # the latter is a multiple of the lanes in a vector
    double scale  # as in Windows
    bint centres
    double *scratch  # for (taps + 8) * (runs + 8) reals

# Extends windows along one more axis of a strip, by `taps` lines that are `stride` lines apart.
# A line of windows is `width` means and then as many variances.
ctypedef struct Stack:
    Py_ssize_t taps, stride, width
    Py_ssize_t first, next  # the numbers of the first line that it took, and of the next
    double size  # samples in a window, before it is extended
    double *room  # for each of `stride` lines: `taps` lines of windows, and three more rows

# A sample that is subtracted from others, after they are multiplied by `scale`, a power of two.
ctypedef struct Pivot:
    double[2] value
    double scale
    int parts

# The sums over one window. A complex sum has two parts.
ctypedef struct Sums:
    double[2] total, product
    double energy

# A screen's estimates of `count` scores, with room before and after them. The imaginary parts are
# `pitch` reals after the real ones. A height is within its error of the true one.
ctypedef struct Estimates:
    void *scores
    void *heights  # the scores themselves, unless those count by magnitude
    void *errors
    Py_ssize_t count, pitch

# What windows first .. end - 1 of a block add to the estimates `shift` places later.
ctypedef struct Share:
    Py_ssize_t first, end, shift
    const void *gains  # a score is a product times its gain and `weight`
    double weight
    double slack, relative  # its error is its gain times `slack`, plus `relative` times its size

ctypedef struct Vectors:
    Py_ssize_t (*find_chunk)(Search *, Py_ssize_t, bint) noexcept nogil
    void (*gather)(const Strided *, const Gathered *) noexcept nogil
    bint (*scatter)(const Gathered *, const Strided *) noexcept nogil
    void (*add_share)(const Estimates *, const Folded *, const Share *) noexcept nogil
    void (*find_heights)(const Estimates *, int) noexcept nogil
    Py_ssize_t (*find_candidate)(const Estimates *, Py_ssize_t, Py_ssize_t, double) noexcept nogil
    double (*find_gains)(const double *, void *, Py_ssize_t, double, double) noexcept nogil
    double (*dot)(const void *, const void *, Py_ssize_t) noexcept nogil
    # The rest are for float64 only.
    void (*sum_window)(
        const double *, const double *, Py_ssize_t, const Pivot *, Sums *
    ) noexcept nogil
    void (*sum_segments)(
        const double *, double *, Py_ssize_t, Py_ssize_t, const Pivot *, double *, Py_ssize_t
    ) noexcept nogil
    double (*centre)(const Windows *, void *) noexcept nogil
    void (*find_variances)(const Windows *, int, double *, double *) noexcept nogil
    void (*describe_line)(const Line *, const double *, double *, double *) noexcept nogil
    bint (*stack_line)(Stack *, double *, double *) noexcept nogil
    void (*untranspose)(const Line *, const double *, double *) noexcept nogil
    double (*divide_by_roots)(double *, const double *, Py_ssize_t) noexcept nogil
    void (*normalize)(const Windows *, double *, const double *, float *) noexcept nogil


cdef extern from *:
    """__attribute__((unused)) static const void *pc_vectors_in_use[2];"""
    const void *vectors_in_use "pc_vectors_in_use"[2]  # for float32 and float64; set on import


cdef inline const Vectors *vectors_for(Py_ssize_t word) noexcept nogil:
    return <const Vectors *>vectors_in_use[word == 8]


cdef inline double *next_line(const Stack *stack) noexcept nogil:
    """Return where the stack takes its next line of windows."""
    cdef Py_ssize_t place = stack.next // stack.stride % stack.taps
    return stack.room + (stack.next % stack.stride * (2 * stack.taps + 3) + 2 * place) * stack.width
