"""One attempt at a batch of blocks: compand, pack, convolve, unpack and check.

A native core that needs no companding reads the signal and writes the output in place. Everything
else goes through a buffer, which for real samples on the native FFT is the core's own.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.math cimport isfinite, ldexp, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from packconv._backends.cores cimport pc_block, pc_kernel
from packconv._backends.runtime.cancel cimport cancel
from packconv._backends.runtime.memory cimport array_on
from packconv._blocks.block.buffer cimport is_folded, lay_out_buffer, load, store
from packconv._blocks.block.prefetch cimport Prefetch, look_ahead, share_out
from packconv._blocks.block.sharing cimport shared_by, spectrum_of, use_spectrum
from packconv._blocks.block.step cimport PreparedKernel, Step
from packconv._blocks.block.workspace cimport (
    MAX_BATCH, Block, LogEntry, QuietStretches, Workspace, blocks_in, is_checked, is_exact,
    is_measured, is_moderate,
)
from packconv._blocks.scheduler.job cimport HAD_NONFINITE
from packconv._packing.companding cimport CompandedKernel
from packconv._packing.loops cimport Reals, Slots, shifted


cdef inline double unpacking_error(const Step *step, const Block *block) noexcept nogil:
    cdef const CompandedKernel *kernel = &step.kernel.companded
    if is_exact(step, block):
        return 0
    cdef double worst = kernel.worst_per_level * block.entry.levels
    worst += kernel.worst_per_norm * sqrt(block.packer.energy)
    return ldexp((worst + 0.5) * block.gain, block.exponent)


cdef inline void conclude(Workspace *work, const Step *step, Block *block) noexcept nogil:
    """Bound the block's error, fail the block if that misses the floor, and otherwise log it."""
    cdef const PreparedKernel *kernel = step.kernel
    cdef LogEntry *entry = &block.entry
    cdef double result = ldexp(entry.result * block.gain, block.exponent)
    cdef Py_ssize_t done = block.lo - work.row.start
    if work.row.norm_of_kept and not block.failed:
        result = work.row.norm_of_kept(work.row.worker, done, block.count)
        entry.result = min(ldexp(result, -block.exponent) / block.gain, entry.result)
    entry.bound = kernel.per_signal * entry.signal
    if step.companded:
        entry.bound += kernel.per_residue * sqrt(block.packer.residue)
        if not is_exact(step, block):
            entry.bound += kernel.per_buffer * sqrt(block.packer.energy)
    if is_checked(work, step) and not block.silent and not (
        entry.bound <= work.floor.ratio * entry.result
        and work.floor.smallest * sqrt(block.count) < result < work.floor.largest
    ):
        block.failed = True
    if work.row.log and not block.failed:
        entry.step = step.index
        entry.count = block.count
        if step.companded:
            entry.kernel_levels = kernel.companded.levels
            entry.unpacking_error = unpacking_error(step, block)
        work.row.log[done // work.log_block] = entry[0]


cdef inline void apply_core(
    Workspace *work, const Step *step, Prefetch ahead, pc_block *call
) noexcept nogil:
    """Run a native core on `call`, and have it prefetch `ahead` as it goes."""
    cdef pc_kernel core_kernel = step.core_kernel
    call.next_src, call.next_dst, call.ahead = <void *>ahead.src, <void *>ahead.dst, ahead.size
    core_kernel.prepared = step.kernel.data
    core_kernel.scratch = work.scratch
    core_kernel.stop_arg = work.poller
    step.core.apply(&core_kernel, call)


cdef inline bint may_run_in_place(const Workspace *work, const Step *step) noexcept nogil:
    """Return whether a native core can read the samples unscaled, as far as is known yet."""
    return (
        step.core != NULL and not step.companded and work.row.signal.size >= step.word
        and not step.kernel.exponent and not (work.row.state.needed_scaling and step.rescale)
    )


cdef inline bint run_in_place(Workspace *work, const Step *step, Block *block) noexcept nogil:
    """Convolve straight from the signal to the output. Return False if a buffer is needed."""
    cdef Py_ssize_t sample = work.row.signal.size * step.slots.parts, end = block.lo + block.count
    cdef Py_ssize_t begin = max(block.lo - step.overlap, 0)
    cdef pc_block call
    call.src = work.row.signal.data + begin * sample
    call.length = min(end, work.row.length) - begin
    call.dst = work.row.out.data + (block.lo - work.row.start) * sample
    call.first = block.lo - begin
    call.count = block.count
    call.wide = work.row.signal.size > step.word
    call.resolution = step.kernel.resolution if step.resolution else 0
    call.spectrum = NULL
    if shared_by(work, step):
        use_spectrum(work, step, spectrum_of(work.row.shared, block), &call)
    apply_core(work, step, look_ahead(work, step, block, True), &call)
    if not step.rescale:  # then the block's range and error are not checked
        return True
    if not (is_moderate(call.src_energy, step.word) and isfinite(call.dst_energy)):
        return False
    block.entry.signal = sqrt(call.src_energy)
    block.entry.result = sqrt(call.dst_energy)
    if call.resolution:
        block.quiet = QuietStretches(0, call.quiet, begin, call.stretch)
    return True


cdef inline void call_native(
    Workspace *work, const Step *step, const Block *block, Prefetch ahead, Reals *result
) noexcept nogil:
    cdef Slots slots = block.packer.slots
    cdef Py_ssize_t sample = slots.parts * result.size
    cdef bint earlier = slots.symmetric and block.first > 0  # the preceding output is needed too
    cdef pc_block call
    call.src, call.spectrum, call.resolution, call.src_energy = NULL, NULL, 0, 0
    if not is_folded(step):
        memset(work.results, 0, sample)
        result.data = work.results + slots.symmetric * sample
        call.src, call.length = work.buffers, block.length // slots.parts
        call.dst, call.wide = result.data - earlier * sample, False
        call.first = block.first // slots.parts - earlier
        call.count = slots.gap // slots.parts + earlier
    if block.spectrum:
        use_spectrum(work, step, block.spectrum, &call)
    apply_core(work, step, ahead, &call)


cdef inline bint call_python(
    Workspace *work, const Step *step, const Block *block, Py_ssize_t blocks, Reals *result,
    Py_ssize_t *stride,
) noexcept with gil:
    """Run a Python core on a batch of buffers. Return False if it raised or was too inexact."""
    cdef cnp.ndarray answer
    cdef Py_ssize_t[2] shape = [blocks, block.length // step.slots.parts]
    cdef int real = cnp.NPY_FLOAT64 if step.word == 8 else cnp.NPY_FLOAT32
    cdef int pair = cnp.NPY_COMPLEX128 if step.word == 8 else cnp.NPY_COMPLEX64
    cdef int type_num = pair if step.slots.parts == 2 else real
    try:
        buffers = array_on(<object>work.memory, work.buffers, 2, shape, type_num)
        answer, exact = (<object>step.kernel.bound)(buffers)
    except BaseException as error:
        cancel(work.poller, error)
        return False
    Py_INCREF(answer)
    Py_XDECREF(work.python_result)
    work.python_result = <PyObject *>answer
    result.data = <char *>cnp.PyArray_DATA(answer)
    result.data += (block.first - (step.core_kernel.taps - 1) * step.slots.parts) * step.word
    stride[0] = answer.strides[0] // step.word
    return exact is True or step.last


cdef inline void run_through_buffers(
    Workspace *work, const Step *step, Block *blocks, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t b, stride = 0
    cdef char *memory = work.scratch if is_folded(step) else work.buffers
    cdef Reals buffers = Reals(memory, step.word), results = buffers
    cdef Prefetch ahead = look_ahead(work, step, blocks, False)
    cdef bint needed = False, accurate = True
    for b in range(count):
        lay_out_buffer(work, step, blocks + b, blocks[0].count)
        if step.companded and step.core != NULL:
            share_out(work, step, blocks, &ahead)
        load(work, step, blocks + b, shifted(buffers, b * blocks[0].length))
        needed |= not (blocks[b].silent or blocks[b].failed)
    if needed and step.core:
        call_native(work, step, blocks, ahead, &results)
    elif needed:
        accurate = call_python(work, step, blocks, count, &results, &stride)
    for b in range(count):
        blocks[b].failed |= not accurate
        if not blocks[b].failed:
            store(work, step, blocks + b, shifted(results, b * stride))


cdef inline uint64_t attempt(
    Workspace *work, const Step *step, Py_ssize_t lo, Py_ssize_t hi, QuietStretches *quiet
) noexcept nogil:
    """Compute outputs lo .. hi - 1, one batch at most. Return a bit for each failed block.

    If the step has a resolution, `quiet` gets the outputs that each block may not resolve.
    """
    cdef Block[MAX_BATCH] blocks
    cdef Py_ssize_t b, count = blocks_in(step, hi - lo)
    cdef uint64_t failed = 0
    memset(blocks, 0, count * sizeof(Block))
    for b in range(count):
        blocks[b].lo = lo + b * step.block
        blocks[b].count = min(step.block, hi - blocks[b].lo)
        blocks[b].quiet = QuietStretches(0, 1, blocks[b].lo, blocks[b].count)
        blocks[b].gain = 1
        blocks[b].exponent = step.kernel.exponent
    if step.kernel.had_nonfinite:
        work.outcome[0] |= HAD_NONFINITE
        if is_checked(work, step):
            return ~failed
    if not (may_run_in_place(work, step) and run_in_place(work, step, blocks)):
        run_through_buffers(work, step, blocks, count)
    for b in range(count):
        if is_measured(work, step):
            conclude(work, step, blocks + b)
        if step.resolution:
            quiet[b] = blocks[b].quiet
            quiet[b].limit = step.kernel.resolution * blocks[b].entry.signal
            if blocks[b].exponent:
                quiet[b].limit = ldexp(quiet[b].limit, blocks[b].exponent)
        failed |= <uint64_t>blocks[b].failed << b
    return failed
