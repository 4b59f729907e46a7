"""One attempt at a batch of blocks: compand, pack, convolve, unpack and check.

A native core that needs no companding reads the signal and writes the output in place.
Everything else is staged through a row, which for real samples on the native FFT is packed
and unpacked where the core works on it.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.math cimport isfinite, ldexp, sqrt
from libc.string cimport memset

from packconv._native._companding cimport Companded
from packconv._native._memory cimport address
from packconv._native._row cimport is_folded, lay_out_row, load, store
from packconv._native._stage cimport Prepared, Recipe
from packconv._native._watch cimport ring
from packconv._native.ahead cimport Ahead, look_ahead, share_out
from packconv._native.cores cimport pc_block, pc_plan
from packconv._native.dispatch cimport Reals, Slots, shifted
from packconv._native.worker cimport Block, Entry, blocks_in, checked, is_exact, measured, moderate

cnp.import_array()


cdef double unpacking_error(const Rung *rung, const Block *block) noexcept nogil:
    cdef const Companded *kernel = &rung.kernel.companded
    if is_exact(rung, block):
        return 0
    cdef double worst = kernel.worst_per_level * block.entry.levels
    worst += kernel.worst_per_norm * sqrt(block.packer.energy)
    return ldexp((worst + 0.5) * block.step, block.exponent)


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
            entry.kernel_levels = kernel.companded.levels
            entry.unpacking_error = unpacking_error(rung, block)
        w.log[(block.lo - w.start) // w.log_block] = entry[0]


cdef void apply_core(Worker *w, const Rung *rung, Ahead ahead, pc_block *call) noexcept nogil:
    """Run a native core, which meanwhile prefetches."""
    cdef pc_plan plan = rung.recipe.plan
    call.next_src, call.next_dst, call.ahead = <void *>ahead.src, <void *>ahead.dst, ahead.size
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
    call.resolution = rung.kernel.resolution if r.resolution else 0
    apply_core(w, rung, look_ahead(w, rung, block, True), &call)
    if r.rescale and not (moderate(call.src_energy, r.word) and isfinite(call.dst_energy)):
        return False
    block.entry.signal = sqrt(call.src_energy)
    block.entry.result = sqrt(call.dst_energy)
    if call.resolution:
        block.quiet = Quiet(0, call.quiet, begin, call.stretch)
    return True


cdef void call_native(
    Worker *w, const Rung *rung, const Block *block, Ahead ahead, Reals *result
) noexcept nogil:
    cdef Slots slots = block.packer.slots
    cdef Py_ssize_t sample = slots.parts * result.size
    cdef bint earlier = slots.symmetric and block.first > 0  # the output before it is wanted
    cdef pc_block call
    call.src, call.resolution = NULL, 0
    if not is_folded(rung.recipe):
        memset(w.results, 0, sample)
        result.data = w.results + slots.symmetric * sample
        call.src, call.length = w.rows, block.length // slots.parts
        call.dst, call.wide = result.data - earlier * sample, False
        call.first = block.first // slots.parts - earlier
        call.count = slots.gap // slots.parts + earlier
    apply_core(w, rung, ahead, &call)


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
    cdef char *memory = w.scratch if is_folded(r) else w.rows
    cdef Reals rows = Reals(memory, r.word), results = rows
    cdef Ahead ahead = look_ahead(w, rung, blocks, False)
    cdef bint needed = False, sound = True
    for b in range(count):
        lay_out_row(w, rung, blocks + b, blocks[0].count)
        if r.companded and r.core != NULL:
            share_out(w, rung, blocks, &ahead)
        load(w, rung, blocks + b, shifted(rows, b * blocks[0].length))
        needed |= not (blocks[b].silent or blocks[b].failed)
    if needed and r.core:
        call_native(w, rung, blocks, ahead, &results)
    elif needed:
        sound = call_python(w, rung, blocks, count, &results, &stride)
    for b in range(count):
        blocks[b].failed |= not sound
        if not blocks[b].failed:
            store(w, rung, blocks + b, shifted(results, b * stride))


cdef uint64_t attempt(
    Worker *w, const Rung *rung, Py_ssize_t lo, Py_ssize_t hi, Quiet *quiet
) noexcept nogil:
    """Compute outputs lo .. hi - 1, one batch at most. Returns a bit for each failed block.

    If the stage has a resolution, `quiet` gets the outputs that each block may not resolve.
    """
    cdef const Recipe *r = rung.recipe
    cdef Block[MAX_BATCH] blocks
    cdef Py_ssize_t b, count = blocks_in(rung, hi - lo)
    cdef uint64_t failed = 0
    memset(blocks, 0, count * sizeof(Block))
    for b in range(count):
        blocks[b].lo = lo + b * rung.block
        blocks[b].count = min(rung.block, hi - blocks[b].lo)
        blocks[b].quiet = Quiet(0, 1, blocks[b].lo, blocks[b].count)
        blocks[b].step = 1
        blocks[b].exponent = rung.kernel.exponent
    if rung.kernel.spoilt:
        w.spoilt = True
        if checked(w, rung):
            return ~failed
    if not (
        r.core and not r.companded and not rung.kernel.exponent and w.signal.size >= r.word
        and not (w.extreme and r.rescale) and run_in_place(w, rung, blocks)
    ):
        run_staged(w, rung, blocks, count)
    for b in range(count):
        if measured(w, rung):
            conclude(w, rung, blocks + b)
        if r.resolution:
            quiet[b] = blocks[b].quiet
            quiet[b].limit = rung.kernel.resolution * blocks[b].entry.signal
            if blocks[b].exponent:
                quiet[b].limit = ldexp(quiet[b].limit, blocks[b].exponent)
        failed |= <uint64_t>blocks[b].failed << b
    return failed
