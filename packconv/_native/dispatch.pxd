# Everything that is built once per instruction set and precision, as one table of functions.

from packconv._native.cores cimport pc_core, pc_fetcher


# Untyped memory: `size` is the bytes in one real, 4 or 8.
ctypedef struct Reals:
    char *data
    Py_ssize_t size

# What one pass tells of some reals. The sums can overflow and underflow; the peak cannot.
ctypedef struct Survey:
    double peak  # NaN if any value is not finite
    double energy
    double loudest  # given a window: no less than the energy of any that many neighbours
    double l1  # given none: the sum of the magnitudes

# How a block lies in a packed row.
ctypedef struct Slots:
    int count  # samples in each real of the row
    bint symmetric
    int parts  # 2 for complex samples
    double base  # 1 / epsilon, a power of two
    Py_ssize_t gap  # reals of the row that hold outputs

# The reals of a core's row: in order or, with a `half`, folded as cores.h describes.
ctypedef struct Row:
    void *data
    Py_ssize_t half

# Samples on their way into a row. There are zeros on both sides of them.
ctypedef struct Packer:
    Reals samples
    Py_ssize_t length
    Py_ssize_t origin  # the real at which the row begins; it may be negative
    Slots slots
    double scale  # the paper's c_s
    bint measured  # whether to add up the two energies:
    double residue  # of what rounding took away, in levels,
    double energy  # and of the row
    pc_fetcher next  # ticks once for each vector of the row

# The core's row on its way to the output.
ctypedef struct Unpacker:
    Reals out
    Py_ssize_t length
    # The real of the row that holds the first output. Symmetric packing needs the sample before
    # it too, which is zero at the start of a folded row and in memory before any other.
    Py_ssize_t first
    Slots slots
    double step  # undoes the companding
    bint round_lowest  # the slot that holds the core's error
    bint measured
    double energy  # of the outputs, before `step`
    pc_fetcher next

cdef enum:
    MOST_WITNESSES = 8

# A block's outputs, as _quiet.pyx searches them. Lengths and places count reals.
ctypedef struct Search:
    void *out
    Py_ssize_t length
    const void *signal  # the whole row
    Py_ssize_t signal_length
    Py_ssize_t origin  # the real of the signal that the first output and the first tap meet at
    Py_ssize_t reach  # from the first tap to the last
    bint paired  # the samples are complex
    double limit
    int witnesses  # 0 until they are chosen
    Py_ssize_t[MOST_WITNESSES] delays
    double[MOST_WITNESSES] weights
    Py_ssize_t scanned, last_sound  # how far zeros were looked for, and the last real that was not

# Untyped arrays hold reals of the table's precision.
ctypedef struct Dispatch:
    const pc_core *direct
    const pc_core *fft
    Py_ssize_t lanes  # reals in a vector
    Survey (*survey)(const void *, Py_ssize_t, Py_ssize_t, const pc_fetcher *) noexcept nogil
    void (*scrub)(void *, Py_ssize_t, double) noexcept nogil
    void (*reverse)(const void *, void *, Py_ssize_t) noexcept nogil
    void (*convert)(const void *, Reals, Py_ssize_t, double) noexcept nogil
    void (*pack)(Packer *, Row, Py_ssize_t) noexcept nogil
    void (*unpack)(Unpacker *, Row) noexcept nogil
    Py_ssize_t (*find_tile)(Search *, Py_ssize_t, bint) noexcept nogil

cdef enum:
    SURVEY_TICK = 256  # bytes that a survey takes for each tick of its fetcher

# One instruction set's tables.
ctypedef struct Loops:
    const Dispatch *float32
    const Dispatch *float64


cdef inline const Dispatch *loops_for(Loops loops, Py_ssize_t size) noexcept nogil:
    return loops.float64 if size == 8 else loops.float32


cdef inline pc_fetcher idle_at(const void *address) noexcept nogil:
    """A fetcher that stays on memory that is in use anyway."""
    return pc_fetcher(<size_t>address, 0, 0)


cdef inline Survey survey(Loops loops, Reals x, Py_ssize_t n) noexcept nogil:
    """With no window, and no prefetching."""
    cdef pc_fetcher idle = idle_at(x.data)
    return loops_for(loops, x.size).survey(x.data, n, 0, &idle)


cdef inline void convert(Loops loops, Reals x, Reals y, Py_ssize_t n, double scale) noexcept nogil:
    loops_for(loops, x.size).convert(x.data, y, n, scale)


cdef inline Reals shifted(Reals x, Py_ssize_t reals) noexcept nogil:
    x.data += reals * x.size
    return x
