"""One attempt at a batch of blocks: compand, pack, convolve, unpack and check.

A native core that needs no companding reads the signal and writes the output in place. The
native FFT also has a packed row made and taken apart a tile at a time, as it goes. Everything
else is staged through the worker's buffers.
"""

cimport numpy as cnp
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.math cimport frexp, hypot, isfinite, ldexp, sqrt
from libc.string cimport memcpy, memset

from packconv._native._companding cimport Companded, safe_levels, window_to_survey
from packconv._native._memory cimport address
from packconv._native._watch cimport ring
from packconv._native.cores cimport pc_block, pc_plan, pc_tiles
from packconv._native.dispatch cimport (
    Dispatch, Packer, Slots, Survey, Unpacker, convert, loops_for, shifted, survey,
)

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
    # Its row, in reals: where the samples are and where they begin in it, its own length, and
    # where in the core's output the block's begins.
    Packer packer
    Py_ssize_t length, first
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


cdef inline bint measured(const Worker *w, const Rung *rung) noexcept nogil:
    return w.log != NULL or checked(w, rung)


cdef inline bint is_exact(const Rung *rung, const Block *block) noexcept nogil:
    """Whether unpacking is sure to give the convolution of the companded values."""
    return block.entry.levels <= rung.kernel.companded.exact_levels


cdef void estimate(const Rung *rung, Block *block) noexcept nogil:
    """Equation (18), with the errors that were measured in place of those assumed."""
    cdef const Companded *kernel = &rung.kernel.companded
    cdef Entry *entry = &block.entry
    cdef Slots slots = block.packer.slots
    cdef double outputs = block.count * slots.parts, lead = rung.recipe.lead * slots.parts
    cdef double signal = entry.signal / sqrt(outputs + lead), noise = kernel.lost
    if not slots.symmetric:  # each slot has a lead of its own
        lead *= slots.count
    if not is_exact(rung, block):
        noise = hypot(noise, kernel.l2 * kernel.noise)
        entry.unpacking_error = ldexp(
            (entry.levels * kernel.worst + 0.5) * block.step, block.exponent
        )
    entry.kernel_levels = kernel.levels
    entry.noise = sqrt(outputs) * hypot(
        sqrt(block.packer.residue / (outputs + lead)) * kernel.l2, signal * noise
    )


cdef void conclude(Worker *w, const Rung *rung, Block *block) noexcept nogil:
    """Bound the block's error, hold that against the floor, and log the block if it stands."""
    cdef const Prepared *kernel = rung.kernel
    cdef Entry *entry = &block.entry
    cdef double result = ldexp(entry.result * block.step, block.exponent)
    entry.bound = kernel.per_signal * entry.signal
    if rung.recipe.companded:
        entry.bound += kernel.per_residue * sqrt(block.packer.residue)
        if not is_exact(rung, block):
            entry.bound += kernel.per_row * sqrt(block.packer.energy)
    if checked(w, rung) and not block.silent and not (
        entry.bound <= w.floor.ratio * entry.result
        and w.floor.smallest * sqrt(block.count) < result < w.floor.largest
    ):
        block.failed = True
    if w.log and not block.failed:
        entry.stage = rung.index
        entry.count = block.count
        if rung.recipe.companded:
            estimate(rung, block)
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
    if call.tiles or call.dst == call.next_dst:  # written in place, so it is needed sooner
        call.next_dst = <const char *>call.next_dst + early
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
    call.tiles = NULL
    apply_core(w, rung, block, &call)
    if r.rescale and not (moderate(call.src_energy, r.word) and isfinite(call.dst_energy)):
        return False
    block.entry.signal = sqrt(call.src_energy)
    block.entry.result = sqrt(call.dst_energy)
    return True


cdef void lay_out_row(Worker *w, const Rung *rung, Block *block, Py_ssize_t most) noexcept nogil:
    """Find the block's samples, and their place in a row that is made for `most` outputs."""
    cdef const Recipe *r = rung.recipe
    cdef Packer *packer = &block.packer
    cdef Py_ssize_t parts = r.slots.parts, shift = r.slots.symmetric
    cdef Py_ssize_t begin = max(block.lo - r.lead, 0), zeros = begin - (block.lo - r.lead)
    packer.samples = shifted(w.signal, begin * parts)
    packer.length = (min(block.lo + block.count, w.length) - begin) * parts
    packer.slots = r.slots
    packer.slots.gap = (most + r.slots.count - 1) // r.slots.count * parts
    packer.origin = -zeros * parts
    block.first = (r.lead >> shift) * parts
    block.length = block.first + packer.slots.gap
    if r.core and (r.slots.count == 1 or shift and r.plan.table):
        # The planner counts on the padding being left out, where all slots have it.
        block.first -= (zeros >> shift) * parts
        packer.origin = -(zeros & shift) * parts
        block.length = (((packer.length - packer.origin) // parts + shift) >> shift) * parts


cdef Survey inspect(Worker *w, const Rung *rung, Block *block, Py_ssize_t window) noexcept nogil:
    """Survey the block's samples, once a copy has made them finite and of a moderate size."""
    cdef const Recipe *r = rung.recipe
    cdef Reals *samples = &block.packer.samples
    cdef Py_ssize_t n = block.packer.length, word = min(r.word, samples.size)
    cdef Survey found = survey(r.loops, samples[0], n, window)
    cdef int exponent
    if not isfinite(found.peak):
        block.failed = checked(w, rung)
        w.spoilt = True
        samples.data = <char *>memcpy(w.window, samples.data, n * samples.size)
        loops_for(r.loops, samples.size).scrub(samples.data, n)
        found = survey(r.loops, samples[0], n, window)
    block.silent = found.peak == 0
    w.extreme = not moderate(found.peak * found.peak, word)
    while r.rescale and not (block.silent or moderate(found.peak * found.peak, word)):
        frexp(found.peak, &exponent)
        exponent = max(-1020, min(exponent, 1020))
        convert(r.loops, samples[0], Reals(w.window, samples.size), n, ldexp(1, -exponent))
        samples.data = w.window
        block.exponent += exponent
        found = survey(r.loops, samples[0], n, window)
    return found


cdef void compand(Worker *w, const Rung *rung, Block *block) noexcept nogil:
    """Choose the block's levels, or find that it cannot be packed."""
    cdef const Recipe *r = rung.recipe
    cdef const Companded *kernel = &rung.kernel.companded
    cdef Survey found = inspect(w, rung, block, window_to_survey(&r.compander, kernel))
    cdef int exponent
    if block.silent:
        return
    cdef double levels = safe_levels(&r.compander, kernel, found)
    if levels < max(r.compander.signal_levels, 1):
        block.failed |= r.slots.count > 1
        levels = r.compander.signal_levels or kernel.most_levels
    block.packer.slots.base = kernel.base
    block.packer.scale = levels / found.peak
    block.packer.measured = measured(w, rung)
    block.step = frexp(found.peak / levels * kernel.step, &exponent)
    block.exponent += exponent
    block.entry.levels = levels
    block.entry.signal = sqrt(found.energy) * block.packer.scale


cdef void load(Worker *w, const Rung *rung, Block *block, Reals row) noexcept nogil:
    """Fill the block's row: scaled by a power of two, or companded and packed."""
    cdef const Recipe *r = rung.recipe
    cdef Packer *packer = &block.packer
    cdef Py_ssize_t before = -packer.origin, end = before + packer.length
    cdef Survey found
    cdef int exponent = 0
    if r.companded:
        compand(w, rung, block)
    else:
        found = inspect(w, rung, block, 0)
    if block.silent or block.failed:
        memset(row.data, 0, block.length * row.size)
    elif r.companded:
        loops_for(r.loops, r.word).pack(packer, row.data, 0, block.length)
    else:
        if r.rescale:
            frexp(found.peak, &exponent)
        memset(row.data, 0, before * row.size)
        convert(r.loops, packer.samples, shifted(row, before), packer.length, ldexp(1, -exponent))
        memset(shifted(row, end).data, 0, (block.length - end) * row.size)
        block.exponent += exponent
        block.entry.signal = ldexp(sqrt(found.energy), -exponent)


cdef inline int first_exponent(const Worker *w, const Rung *rung, const Block *block) noexcept nogil:
    """As much of the block's exponent as a step can hold. `finish` applies the rest."""
    cdef int most = 60 if rung.recipe.companded and rung.recipe.word == w.out.size == 4 else 900
    return max(-most, min(block.exponent, most))


cdef Unpacker unpacker_for(Worker *w, const Rung *rung, const Block *block) noexcept nogil:
    cdef Slots slots = block.packer.slots
    # Rounding the lowest slot usually removes the core's error, but could double it.
    cdef bint round_lowest = not rung.recipe.compander.own.direct and (
        is_exact(rung, block) or not checked(w, rung)
    )
    return Unpacker(
        shifted(w.out, (block.lo - w.start) * slots.parts), block.count * slots.parts, block.first,
        slots, ldexp(block.step, first_exponent(w, rung, block)), round_lowest, measured(w, rung),
        0,
    )


cdef void store(Worker *w, const Rung *rung, Block *block, Reals row) noexcept nogil:
    """Write the block's outputs from the core's, which `row` holds from the first wanted on."""
    cdef const Recipe *r = rung.recipe
    cdef Unpacker unpacker = unpacker_for(w, rung, block)
    if r.companded:
        loops_for(r.loops, r.word).unpack(&unpacker, row.data, block.first, unpacker.slots.gap)
    else:
        convert(r.loops, row, unpacker.out, unpacker.length, unpacker.step)
        if unpacker.measured:
            unpacker.energy = survey(r.loops, row, unpacker.length, 0).energy
    block.entry.result = sqrt(unpacker.energy)


cdef void finish(Worker *w, const Rung *rung, const Block *block) noexcept nogil:
    """Write a silent block's zeros, or scale outputs that one step could not."""
    cdef Py_ssize_t parts = rung.recipe.slots.parts, n = block.count * parts
    cdef Reals out = shifted(w.out, (block.lo - w.start) * parts)
    cdef int rest = block.exponent - first_exponent(w, rung, block)
    if block.silent:
        memset(out.data, 0, n * out.size)
    elif rest:
        convert(rung.recipe.loops, out, out, n, ldexp(1, min(rest, 1020)))


cdef void run_tiled(Worker *w, const Rung *rung, Block *block) noexcept nogil:
    """Have the native FFT pack and unpack as it goes."""
    cdef const Recipe *r = rung.recipe
    cdef const Dispatch *loops = loops_for(r.loops, r.word)
    cdef Unpacker unpacker
    cdef pc_tiles tiles = pc_tiles(loops.pack, &block.packer, loops.unpack, &unpacker)
    cdef pc_block call
    lay_out_row(w, rung, block, block.count)
    compand(w, rung, block)
    if block.failed:
        return
    if not block.silent:
        unpacker = unpacker_for(w, rung, block)
        call.tiles = &tiles
        call.length = block.length // r.slots.parts
        apply_core(w, rung, block, &call)
        block.entry.result = sqrt(unpacker.energy)
    finish(w, rung, block)


cdef void call_native(
    Worker *w, const Rung *rung, const Block *block, Reals *result
) noexcept nogil:
    cdef Slots slots = block.packer.slots
    cdef pc_block call
    call.src = w.rows
    call.length = block.length // slots.parts
    call.dst = w.results
    call.first = block.first // slots.parts - slots.symmetric
    call.count = slots.gap // slots.parts + slots.symmetric
    call.wide = False
    call.tiles = NULL
    apply_core(w, rung, block, &call)
    result.data = w.results + slots.symmetric * slots.parts * result.size


cdef bint call_python(
    Worker *w, const Rung *rung, const Block *block, Py_ssize_t blocks, Reals *result,
    Py_ssize_t *stride,
) noexcept with gil:
    """Run a Python core on rows like `block`'s. False if it raised, or is too inexact."""
    cdef const Recipe *r = rung.recipe
    cdef cnp.ndarray answer
    try:
        memory = <object>w.memory
        at = w.rows - address(memory)
        dtype = f"{'fc'[r.slots.parts - 1]}{r.word * r.slots.parts}"
        rows = memory[at:at + blocks * block.length * r.word].view(dtype).reshape(blocks, -1)
        answer, exact = (<object>rung.kernel.bound)(rows)
    except BaseException as error:
        ring(w.watch.alarm, error)
        return False
    Py_INCREF(answer)
    Py_XDECREF(w.held)
    w.held = <PyObject *>answer
    result.data = <char *>cnp.PyArray_DATA(answer)
    result.data += (block.first - (r.plan.taps - 1) * r.slots.parts) * r.word
    stride[0] = answer.strides[0] // r.word
    return exact is True or rung.last


cdef void run_staged(Worker *w, const Rung *rung, Block *blocks, Py_ssize_t count) noexcept nogil:
    cdef const Recipe *r = rung.recipe
    cdef Py_ssize_t b, stride = 0
    cdef Reals rows = Reals(w.rows, r.word), results = Reals(NULL, r.word)
    cdef bint needed = False, sound = True
    for b in range(count):
        lay_out_row(w, rung, blocks + b, blocks[0].count)
        load(w, rung, blocks + b, shifted(rows, b * blocks[0].length))
        needed |= not (blocks[b].silent or blocks[b].failed)
    if needed and r.core:
        call_native(w, rung, blocks, &results)
    elif needed:
        sound = call_python(w, rung, blocks, count, &results, &stride)
    for b in range(count):
        blocks[b].failed |= not sound
        if not (blocks[b].failed or blocks[b].silent):
            store(w, rung, blocks + b, shifted(results, b * stride))
        if not blocks[b].failed:
            finish(w, rung, blocks + b)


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
        blocks[b].step = 1
        blocks[b].exponent = rung.kernel.exponent
    if rung.kernel.spoilt:
        w.spoilt = True
        if checked(w, rung):
            return ~failed
    if r.companded and r.plan.table:
        run_tiled(w, rung, blocks)
    elif not (
        r.core and not r.companded and not rung.kernel.exponent and w.signal.size >= r.word
        and not (w.extreme and r.rescale) and run_in_place(w, rung, blocks)
    ):
        run_staged(w, rung, blocks, count)
    for b in range(count):
        if measured(w, rung):
            conclude(w, rung, blocks + b)
        failed |= <uint64_t>blocks[b].failed << b
    return failed
