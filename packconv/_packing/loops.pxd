"""The argument types of the loops in _loops.pyx, and the table that each build exports."""

from packconv._backends.cores cimport pc_fetcher

cdef enum:
    BIN = 64  # neighbouring windows that share one bound on their deviations

# A block in the FFT's own layout (see cores.h). Output `overlap + j` is the product of window j.
ctypedef struct Folded:
    void *data
    Py_ssize_t points, overlap
    int n_parts

# One block's place in a packed buffer. The top slot comes first.
ctypedef struct Slot:
    const double *samples  # a whole buffer of them
    double scale  # the paper's c_s
    const float *gains  # for each bin, what turns a product into at least its score
    double slack  # no product is wrong by more
    double upper_bound  # the result: no window scores more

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


# Untyped memory: `size` is the bytes in one real, 4 or 8.
ctypedef struct Reals:
    char *data
    Py_ssize_t size

# The norms that one pass finds of some reals. The sums can overflow and underflow; the peak cannot.
ctypedef struct Survey:
    double peak  # NaN if any value is not finite
    double energy
    double loudest  # with a window: an upper bound on the energy of any window of that length
    double l1  # without a window: the sum of the magnitudes

# How a block lies in a packed buffer.
ctypedef struct Slots:
    int count  # samples in each real of the buffer
    bint symmetric
    int n_parts  # 2 for complex samples
    double base  # 1 / epsilon, a power of two
    Py_ssize_t gap  # reals of the buffer that hold outputs

# The reals of a core's buffer: in order or, with a `half`, folded as cores.h describes.
ctypedef struct Buffer:
    void *data
    Py_ssize_t half

# The arguments and results of packing samples into a buffer. Zeros pad the samples on both sides.
ctypedef struct Packer:
    Reals samples
    Py_ssize_t length
    Py_ssize_t origin  # the real at which the buffer begins; it may be negative
    Slots slots
    double scale  # the paper's c_s
    bint measured  # whether to add up the two energies:
    double residue  # of what rounding took away, in levels,
    double energy  # and of the buffer
    pc_fetcher next  # ticks once for each vector of the buffer

# The arguments and results of unpacking the core's buffer to the output.
ctypedef struct Unpacker:
    Reals out
    Py_ssize_t length
    # The real of the buffer that holds the first output. Symmetric packing needs the sample before
    # it too, which is zero at the start of a folded buffer and in memory before any other.
    Py_ssize_t first
    Slots slots
    double gain  # undoes the companding
    bint round_lowest  # whether to round the lowest slot, which holds the core's error
    bint measured
    double energy  # of the outputs, before `gain`
    pc_fetcher next

# One build's loops. Untyped arrays hold reals of that build's precision.
ctypedef struct Loops:
    Py_ssize_t lanes  # reals in a vector
    Survey (*survey)(const void *, Py_ssize_t, Py_ssize_t, const pc_fetcher *) noexcept nogil
    void (*scrub)(void *, Py_ssize_t, double) noexcept nogil
    void (*convert)(const void *, Reals, Py_ssize_t, double) noexcept nogil
    void (*pack)(Packer *, Buffer, Py_ssize_t) noexcept nogil
    void (*unpack)(Unpacker *, Buffer) noexcept nogil
    void (*fold)(const Packed *, const Folded *) noexcept nogil
    void (*find_upper_bounds)(Packed *, const Folded *) noexcept nogil

cdef enum:
    SURVEY_TICK = 256  # bytes that a survey takes for each tick of its fetcher


cdef inline pc_fetcher idle_at(const void *address) noexcept nogil:
    """Return a fetcher that fetches nothing new: it stays at an address already in use."""
    return pc_fetcher(<size_t>address, 0, 0)


cdef inline Reals shifted(Reals x, Py_ssize_t n_reals) noexcept nogil:
    x.data += n_reals * x.size
    return x


cdef inline Py_ssize_t in_each_slot(Slots slots, Py_ssize_t count) noexcept nogil:
    """Return `count` over the slot count, rounded up. Constant divisors are many times faster."""
    return (count + 2) // 3 if slots.count == 3 else (count + 1) // 2 if slots.count == 2 else count
