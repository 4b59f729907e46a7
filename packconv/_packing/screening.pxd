"""The argument types of the loops in screening.pxi."""

cdef enum:
    BIN = 64  # neighbouring windows that share one bound on their deviations

# A block in the FFT's own layout (see cores.h). Output `overlap + j` is the product of window j.
ctypedef struct Folded:
    void *data
    Py_ssize_t points, overlap
    int parts

# One block's place in a packed buffer. The top slot comes first.
ctypedef struct Slot:
    const double *samples  # a whole buffer of them
    double scale  # the paper's c_s
    const float *gains  # for each bin, what turns a product into at least its score
    double slack  # no product is wrong by more
    double ceiling  # the result: no window scores more

# The blocks that share a buffer.
ctypedef struct Packed:
    Slot[3] slots
    int count
    double base  # 1 / epsilon, a power of two
    Py_ssize_t bins
    bint absolute  # whether real scores count by magnitude


cdef inline Py_ssize_t place_of(
    const Folded *buffer, Py_ssize_t window, Py_ssize_t lanes
) noexcept nogil:
    """Return the real at which a vector of products begins. Its imaginary parts follow it."""
    cdef Py_ssize_t output = buffer.overlap + window
    return 2 * output if output < buffer.points else 2 * (output - buffer.points) + lanes
