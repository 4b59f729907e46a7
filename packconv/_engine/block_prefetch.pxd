# Which input and output to prefetch while a block is computed, and which loop does how much.
# The wait for memory is hidden only if it is spread evenly over the block's time.

from packconv._backends.cores cimport pc_fetcher
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport Block, Workspace
from packconv._packing.dispatch cimport loops_for
from packconv._packing.loops cimport SURVEY_TICK

cdef enum:
    # A block of more bytes than this would push itself out of the cache by prefetching. A packed
    # one can have twice as many, since its buffer is small.
    MOST_AHEAD = 1 << 18
    # Up to this many bytes, there is room in the cache for a whole block of output in advance.
    NEAR = 1 << 16
    # Percentages of a packed block's time. The core has the rest.
    SURVEYING = 15
    PACKING = 15
    UNPACKING = 20

ctypedef struct Prefetch:
    size_t src, dst
    Py_ssize_t size  # bytes of each


cdef inline Prefetch look_ahead(
    const Workspace *work, const Step *step, const Block *block, bint in_place
) noexcept nogil:
    """Return the input (the next block's) and output (this one's, later if in place) to fetch."""
    cdef Py_ssize_t sample = work.row.signal.size * step.slots.parts, size = block.count * sample
    cdef Py_ssize_t early = 0 if not in_place else size if size <= NEAR else size // 4
    cdef Py_ssize_t end = min(block.lo + block.count, work.row.length)
    cdef size_t src = <size_t>work.row.signal.data + end * sample
    cdef size_t dst = <size_t>work.row.out.data + (block.lo - work.row.start) * sample + early
    return Prefetch(
        work.row.next_samples or src,
        work.row.next_outputs or dst,
        size if size <= MOST_AHEAD << (step.slots.count > 1) else 0,
    )


cdef inline pc_fetcher hand_out(Prefetch *ahead, double size, double ticks) noexcept nogil:
    """Take up to `size` bytes off `ahead`. Return their fetcher, of at most 64 bytes a tick."""
    cdef Py_ssize_t step = <Py_ssize_t>min(size / max(ticks, 1), 64)
    cdef Py_ssize_t taken = <Py_ssize_t>(step * ticks)
    cdef pc_fetcher fetcher = pc_fetcher(ahead.src, ahead.dst - ahead.src, step)
    ahead.src += taken
    ahead.dst += taken
    ahead.size -= taken
    return fetcher


cdef inline void share_out(
    const Workspace *work, const Step *step, Block *block, Prefetch *ahead
) noexcept nogil:
    """Share the prefetching among survey, packing and unpacking. Leave the core's part in `ahead`.

    It divides in doubles, which some processors do many times faster than 64-bit integers.
    """
    cdef double lanes = loops_for(step.word).lanes
    cdef Py_ssize_t percent = ahead.size // 100
    cdef Py_ssize_t surveyed = block.packer.length * work.row.signal.size
    ahead.dst += UNPACKING * percent  # unpacking needs its output when it begins
    block.surveying = hand_out(ahead, SURVEYING * percent, surveyed // SURVEY_TICK)
    block.packer.next = hand_out(ahead, PACKING * percent, block.length / lanes)
    cdef Prefetch rest = ahead[0]
    block.unpacking = hand_out(&rest, UNPACKING * percent, block.packer.slots.gap / lanes)
    block.unpacking.src += rest.size
    ahead.size = rest.size
