"""One attempt at a batch of blocks: compand, pack, convolve, unpack and check.

A native core that needs no companding reads the signal and writes the output in place.
Everything else is staged through the worker's buffers.
"""

cimport numpy as cnp
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.math cimport floor, frexp, isfinite, ldexp, sqrt
from libc.string cimport memcpy, memset

from packconv._native._memory cimport address
from packconv._native._stage cimport Stage
from packconv._native._watch cimport ring
from packconv._native.cores cimport pc_block, pc_plan
from packconv._native.dispatch cimport Dispatch, Slots, shifted

cnp.import_array()

# A block of more bytes than this would push itself out of the cache by prefetching.
cdef Py_ssize_t MOST_AHEAD = 1 << 18
# Up to this many bytes, there is room in the cache for a whole block of output in advance.
cdef Py_ssize_t NEAR = 1 << 16

ctypedef struct Block:
    Py_ssize_t lo, count
    bint silent, failed
    double step  # the output is the core's, times step * 2 ** exponent
    int exponent
    Entry entry


cdef Py_ssize_t row_reals(const Recipe *recipe, Py_ssize_t count) noexcept nogil:
    """The length of the row that the core needs for `count` outputs."""
    cdef Slots slots = recipe.slots
    cdef Py_ssize_t lead = recipe.lead // 2 if slots.symmetric else recipe.lead
    return (lead + (count + slots.count - 1) // slots.count) * slots.parts


cdef inline bint checked(const Worker *w, const Rung *rung) noexcept nogil:
    return w.floor.ratio > 0 and not rung.last


cdef inline bint moderate(double energy, Py_ssize_t word) noexcept nogil:
    """Whether a block can meet a normalized kernel with no overflow or underflow."""
    return 1e-200 < energy < 1e200 if word == 8 else 1e-20 < energy < 1e30


cdef void conclude(Worker *w, const Rung *rung, Block *block) noexcept nogil:
    """Bound the block's error, hold that against the floor, and log the block if it stands."""
    cdef const Recipe *r = rung.recipe
    cdef Entry *entry = &block.entry
    cdef double rounding = r.rounding * rung.kernel.gain + r.casting * rung.kernel.norm
    entry.step = ldexp(block.step, block.exponent)
    entry.bound = (
        r.per_residue * entry.residue + (r.per_signal + rounding) * (entry.signal + entry.residue)
    )
    if checked(w, rung) and not block.silent and not (
        entry.bound <= w.floor.ratio * entry.result
        and w.floor.smallest * sqrt(block.count) < entry.result * entry.step < w.floor.largest
    ):
        block.failed = True
    if w.log and not block.failed:
        entry.stage = rung.index
        entry.count = block.count
        w.log[(block.lo - w.start) // w.log_block] = entry[0]


cdef void apply_core(
    Worker *w, const Rung *rung, const Block *block, pc_block *call
) noexcept nogil:
    """Run a native core, which meanwhile prefetches the input and output that come next."""
    cdef pc_plan plan = rung.recipe.plan
    cdef Py_ssize_t sample = w.signal.size * plan.parts, end = block.lo + block.count
    cdef Py_ssize_t size = block.count * sample, early = size if size <= NEAR else size // 4
    call.next_src = w.signal.data + min(end, w.length) * sample
    call.next_dst = w.out.data + (block.lo - w.start) * sample
    if call.dst == call.next_dst:  # written in place, so it is needed sooner
        call.next_dst = <const char *>call.dst + early
    call.ahead = size if size <= MOST_AHEAD else 0
    plan.kernel = rung.kernel.data
    plan.scratch = w.scratch
    plan.stop_arg = &w.watch
    rung.recipe.core.apply(&plan, call)


cdef bint run_in_place(Worker *w, const Rung *rung, Block *block) noexcept nogil:
    """Convolve straight from the signal to the output. False if the block must be staged."""
    cdef const Recipe *r = rung.recipe
    cdef Py_ssize_t sample = w.signal.size * r.slots.parts, end = block.lo + block.count
    cdef Py_ssize_t begin = max(block.lo - r.lead, 0)
    cdef pc_block call
    call.src = w.signal.data + begin * sample
    call.length = min(end, w.length) - begin
    call.dst = w.out.data + (block.lo - w.start) * sample
    call.first = block.lo - begin
    call.count = block.count
    call.wide = w.signal.size > r.word
    apply_core(w, rung, block, &call)
    if r.rescale and not (moderate(call.src_energy, r.word) and isfinite(call.dst_energy)):
        return False
    block.entry.signal = sqrt(call.src_energy)
    block.entry.result = sqrt(call.dst_energy)
    return True


cdef double safe_levels(const Recipe *r, Reals window, Py_ssize_t n, double peak) noexcept nogil:
    """The most levels, up to the stage's, at which no slot can reach into its neighbour.

    A slot holds at most S_q times the kernel's 1-norm and, by Cauchy and Schwarz, at most
    the product of the 2-norms of the kernel and the loudest window. `slack` per level is
    set aside for the core's rounding.
    """
    cdef Py_ssize_t reach = (r.lead + 1) * r.slots.parts
    cdef double levels = floor(r.room / (r.l1 + r.slack)), loudest
    if levels < r.levels:
        loudest = sqrt(r.dispatch.loudest(window, n, reach, peak))
        levels = max(
            levels, floor((r.room - 0.5 * sqrt(reach) * r.l2) / (loudest * r.l2 + r.slack))
        )
    return min(levels, r.levels)


cdef Reals padded_window(
    Worker *w, const Recipe *r, const Block *block, Py_ssize_t n, bint copy
) noexcept nogil:
    """The n reals from the block's first input on, with zeros where it has none."""
    cdef Py_ssize_t parts = r.slots.parts, size = w.signal.size
    cdef Py_ssize_t first = (block.lo - r.lead) * parts, before = max(-first, 0)
    cdef Py_ssize_t end = min(block.lo + block.count, w.length) * parts - first
    if not copy and before == 0 and end == n:
        return shifted(w.signal, first)
    memset(w.window, 0, before * size)
    memcpy(w.window + before * size, shifted(w.signal, first + before).data, (end - before) * size)
    memset(w.window + end * size, 0, (n - end) * size)
    return Reals(w.window, size)


cdef void load(
    Worker *w, const Rung *rung, Block *block, Slots slots, Reals row, Py_ssize_t length
) noexcept nogil:
    """Fill the block's row: scaled by a power of two, or companded and packed."""
    cdef const Recipe *r = rung.recipe
    cdef const Dispatch *loops = r.dispatch
    cdef Py_ssize_t n = r.lead * slots.parts + slots.gap * slots.count
    cdef Reals window = padded_window(w, r, block, n, False)
    cdef double peak = loops.peak(window, n), scale = 1, energy, residue
    cdef int exponent = 0
    if not isfinite(peak):
        block.failed = checked(w, rung)
        w.spoilt = True
        window = padded_window(w, r, block, n, True)
        loops.scrub(window, n)
        peak = loops.peak(window, n)
    block.silent = peak == 0
    w.extreme = block.silent or not (moderate(peak * peak, r.word))
    if (r.rescale or r.levels) and 0 < peak < 1e-250:  # 1 / peak could overflow
        loops.convert(window, Reals(w.window, window.size), n, ldexp(1, 600))
        window.data = w.window
        peak = ldexp(peak, 600)
        block.exponent -= 600
    if r.levels and not block.silent:
        block.entry.levels = safe_levels(r, window, n, peak) if r.room else r.levels
        if block.entry.levels < r.least_levels:
            block.failed |= slots.count > 1
            block.entry.levels = r.levels
    if block.silent or block.failed:
        memset(row.data, 0, length * row.size)
        return

    if r.levels:
        scale = block.entry.levels / peak
        block.step *= frexp(peak, &exponent) / block.entry.levels
        loops.pack(window, <double *>row.data, length, scale, slots)
    else:
        if r.rescale:
            frexp(peak, &exponent)
            exponent = min(exponent, 1020)
            scale = ldexp(1, -exponent)
        loops.convert(window, row, n, scale)
    block.exponent += exponent
    if w.log or checked(w, rung):
        loops.moments(window, n, scale, &energy, &residue)
        block.entry.signal = sqrt(energy)
        block.entry.residue = sqrt(residue) if r.levels else 0


cdef void store(Worker *w, const Rung *rung, Block *block, Slots slots, Reals row) noexcept nogil:
    """Write the block's outputs from the core's row."""
    cdef const Dispatch *loops = rung.recipe.dispatch
    cdef Py_ssize_t n = block.count * slots.parts
    cdef Reals out = shifted(w.out, (block.lo - w.start) * slots.parts), to = out
    cdef int first = max(-900, min(block.exponent, 900))  # the rest may not fit a double
    cdef double step = ldexp(block.step, first), energy, _residue
    if block.silent:
        memset(out.data, 0, n * out.size)
        return
    if not rung.recipe.levels:
        loops.convert(row, out, n, step)
    else:
        if slots.gap * slots.count > n:
            to.data = w.window
        loops.unpack(<double *>row.data, to, step, slots)
        if to.data != out.data:
            memcpy(out.data, to.data, n * out.size)
    if w.log or checked(w, rung):
        loops.moments(out, n, 1 / step, &energy, &_residue)
        block.entry.result = sqrt(energy)
    if first != block.exponent:
        loops.convert(out, out, n, ldexp(1, min(block.exponent - first, 1020)))


cdef void call_native(
    Worker *w, const Rung *rung, const Block *block, Py_ssize_t length
) noexcept nogil:
    cdef const Recipe *r = rung.recipe
    cdef Py_ssize_t parts = r.slots.parts, skip = 0
    cdef pc_block call
    call.length = length // parts
    call.first = r.plan.taps - 1
    if r.slots.count == 1:  # the planner counts on the padding being left out
        skip = max(r.lead - block.lo, 0)
        call.first = r.lead - skip
    call.count = call.length - skip - call.first
    if r.slots.count == 1:
        call.length = min(block.lo + block.count, w.length) - max(block.lo - r.lead, 0)
    call.src = w.rows + skip * parts * r.word
    call.dst = w.results
    call.wide = False
    apply_core(w, rung, block, &call)


cdef bint call_python(
    Worker *w, const Rung *rung, Py_ssize_t blocks, Py_ssize_t length, Reals *result,
    Py_ssize_t *stride,
) noexcept with gil:
    """Run a Python core. False if it raised, or is too inexact for this stage."""
    cdef const Recipe *r = rung.recipe
    cdef cnp.ndarray answer
    try:
        memory = <object>w.memory
        at = w.rows - address(memory)
        dtype = f"{'fc'[r.slots.parts - 1]}{r.word * r.slots.parts}"
        rows = memory[at:at + blocks * length * r.word].view(dtype).reshape(blocks, -1)
        answer, exact = (<Stage>r.owner).prepared(rows)
    except BaseException as error:
        ring(w.watch.alarm, error)
        return False
    Py_INCREF(answer)
    Py_XDECREF(w.held)
    w.held = <PyObject *>answer
    result.data = <char *>cnp.PyArray_DATA(answer)
    stride[0] = answer.strides[0] // r.word
    if r.slots.count == 1:
        result.data += (r.lead + 1 - r.plan.taps) * r.slots.parts * r.word
    return exact is True or rung.last


cdef void run_staged(Worker *w, const Rung *rung, Block *blocks, Py_ssize_t count) noexcept nogil:
    cdef const Recipe *r = rung.recipe
    cdef Slots slots = r.slots
    cdef Py_ssize_t b, stride = 0, length = row_reals(r, blocks[0].count)
    cdef Reals rows = Reals(w.rows, r.word), results = Reals(w.results, r.word)
    cdef bint needed = False, sound = True
    slots.gap = (blocks[0].count + slots.count - 1) // slots.count * slots.parts
    for b in range(count):
        load(w, rung, blocks + b, slots, shifted(rows, b * length), length)
        needed |= not (blocks[b].silent or blocks[b].failed)
    if needed and r.core:
        call_native(w, rung, blocks, length)
    elif needed:
        sound = call_python(w, rung, count, length, &results, &stride)
    for b in range(count):
        blocks[b].failed |= not sound
        if not blocks[b].failed:
            store(w, rung, blocks + b, slots, shifted(results, b * stride))


cdef uint64_t attempt(Worker *w, const Rung *rung, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Compute outputs lo .. hi - 1, one batch at most. Returns a bit for each failed block."""
    cdef const Recipe *r = rung.recipe
    cdef Block[MAX_BATCH] blocks
    cdef Py_ssize_t b, count = (hi - lo + rung.block - 1) // rung.block
    cdef uint64_t failed = 0
    memset(blocks, 0, count * sizeof(Block))
    for b in range(count):
        blocks[b].lo = lo + b * rung.block
        blocks[b].count = min(rung.block, hi - blocks[b].lo)
        blocks[b].step = r.step
        blocks[b].exponent = r.step_exponent + rung.kernel.exponent
    if rung.kernel.spoilt:
        w.spoilt = True
        if checked(w, rung):
            return ~failed
    if not (
        r.core and not r.levels and not rung.kernel.exponent and w.signal.size >= r.word
        and not (w.extreme and r.rescale) and run_in_place(w, rung, blocks)
    ):
        run_staged(w, rung, blocks, count)
    for b in range(count):
        if w.log or checked(w, rung):
            conclude(w, rung, blocks + b)
        failed |= <uint64_t>blocks[b].failed << b
    return failed
