"""The argument types of the loops in _windows.pyx, and the table that each build exports."""

# Overlapping windows of contiguous samples, each taken times `scale`.
ctypedef struct Windows:
    const double *samples
    int n_parts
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
    int n_parts

# The sums over one window. A complex sum has two parts.
ctypedef struct Sums:
    double[2] total, product
    double energy

ctypedef struct WindowLoops:
    double (*find_gains)(const double *, void *, Py_ssize_t, double, double) noexcept nogil
    # The rest are for float64 only.
    void (*sum_window)(
        const double *, const double *, Py_ssize_t, const Pivot *, Sums *
    ) noexcept nogil
    double (*centre)(const Windows *, void *) noexcept nogil
    void (*find_variances)(const Windows *, int, double *, double *) noexcept nogil
    void (*describe_line)(const Line *, const double *, double *, double *) noexcept nogil
    bint (*stack_line)(Stack *, double *, double *) noexcept nogil
    void (*untranspose)(const Line *, const double *, double *) noexcept nogil
    double (*divide_by_roots)(double *, const double *, Py_ssize_t) noexcept nogil
    void (*normalize)(const Windows *, double *, const double *, float *) noexcept nogil


cdef inline double *next_line(const Stack *stack) noexcept nogil:
    """Return where the stack takes its next line of windows."""
    cdef Py_ssize_t place = stack.next // stack.stride % stack.taps
    return stack.room + (stack.next % stack.stride * (2 * stack.taps + 3) + 2 * place) * stack.width
