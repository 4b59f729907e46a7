"""Computes a batch of blocks by one step of a plan: compand, pack, convolve, unpack and check.

Read it from `attempt`, at the end. A native core that needs no companding reads the signal and
writes the output in place. Everything else goes through a buffer, which for real samples on the
native FFT is the core's own.

The kernels of a bank share the survey, the packing and the spectrum of a block. Each chooses its
base and levels as it would alone, so its outputs have the same bits. Kernels of like norms choose
alike, and the first few choices are kept.

The next block is prefetched meanwhile. That hides the wait for memory only if it is spread evenly
over the block's time, so each loop takes a share.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.math cimport INFINITY, frexp, isfinite, ldexp, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memmove, memset

from packconv._backends.cores cimport pc_block, pc_fetcher, pc_kernel
from packconv._backends.threads cimport cancel
from packconv._engine.job cimport HAD_NONFINITE
from packconv._engine.memory cimport array_on
from packconv._engine.step cimport PreparedKernel, Step
from packconv._engine.workspace cimport (
    MAX_BATCH, BlockState, LogEntry, QuietStretches, Shared, Spectrum, Workspace, blocks_in,
    is_checked, is_exact, is_measured, is_moderate,
)
from packconv._packing._in_use cimport convert, loops_for, survey
from packconv._packing.companding cimport (
    CompandedKernel, loudest_result, safe_levels, window_to_survey,
)
from packconv._packing.loops cimport (
    SURVEY_TICK, Buffer, Loops, Packer, Reals, Slots, Survey, Unpacker, idle_at, in_each_slot,
    shifted,
)


cdef inline bint can_share(const Step *step) noexcept nogil:
    """Return whether the step transforms a block, which is the work that kernels can share."""
    return step.core != NULL and not step.direct


cdef inline Shared *shared_by(const Workspace *work, const Step *step) noexcept nogil:
    return work.row.shared if step.index == 0 else NULL


cdef inline Spectrum *spectrum_of(Shared *shared, const BlockState *block) noexcept nogil:
    """Return the block's spectrum or the room for it, or NULL if there is neither."""
    cdef double base = block.packer.slots.base, levels = block.entry.levels
    cdef Spectrum *spectrum = shared.spectra
    while spectrum < shared.spectra + shared.count:
        if spectrum.base == base and spectrum.levels == levels:
            return spectrum
        spectrum += 1
    if shared.count == shared.room:
        return NULL
    spectrum.base, spectrum.levels, spectrum.ready = base, levels, False
    shared.count += 1
    return spectrum


cdef inline void use_spectrum(
    Workspace *work, const Step *step, Spectrum *spectrum, pc_block *call
) noexcept nogil:
    """Have a call of the core use the spectrum, which the first row to need it computes."""
    cdef pc_kernel forward = step.core_kernel
    if not spectrum.ready:
        if not call.src:  # a folded buffer is transformed where it lies
            memcpy(spectrum.data, work.scratch, step.buffer_size)
        forward.prepared, forward.scratch, forward.stop_arg = NULL, spectrum.data, work.poller
        call.next_src, call.next_dst, call.ahead = spectrum.data, spectrum.data, 0
        step.core.apply(&forward, call)
        spectrum.src_energy, spectrum.ready = call.src_energy, True
    call.spectrum, call.src_energy = spectrum.data, spectrum.src_energy


cdef enum:
    # A block of more bytes than this would push itself out of the cache by prefetching. A packed
    # one can have twice as many, since its buffer is small.
    MAX_AHEAD = 1 << 18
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
    const Workspace *work, const Step *step, const BlockState *block, bint in_place
) noexcept nogil:
    """Return the input (the next block's) and output (this one's, later if in place) to fetch."""
    cdef Py_ssize_t sample = work.row.signal.size * step.slots.n_parts, size = block.count * sample
    cdef Py_ssize_t early = 0 if not in_place else size if size <= NEAR else size // 4
    cdef Py_ssize_t end = min(block.lo + block.count, work.row.length)
    cdef size_t src = <size_t>work.row.signal.data + end * sample
    cdef size_t dst = <size_t>work.row.out.data + (block.lo - work.row.start) * sample + early
    return Prefetch(
        work.row.next_samples or src,
        work.row.next_outputs or dst,
        size if size <= MAX_AHEAD << (step.slots.count > 1) else 0,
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
    const Workspace *work, const Step *step, BlockState *block, Prefetch *ahead
) noexcept nogil:
    """Share the prefetching among survey, packing and unpacking. Leave the core's part in `ahead`.

    It divides in doubles, which some processors do many times faster than 64-bit integers.
    """
    cdef double lanes = loops_for(step.real_size).lanes
    cdef Py_ssize_t percent = ahead.size // 100
    cdef Py_ssize_t surveyed = block.packer.length * work.row.signal.size
    ahead.dst += UNPACKING * percent  # unpacking needs its output when it begins
    block.surveying = hand_out(ahead, SURVEYING * percent, surveyed // SURVEY_TICK)
    block.packer.next = hand_out(ahead, PACKING * percent, block.length / lanes)
    cdef Prefetch rest = ahead[0]
    block.unpacking = hand_out(&rest, UNPACKING * percent, block.packer.slots.gap / lanes)
    block.unpacking.src += rest.size
    ahead.size = rest.size


cdef inline bint is_folded(const Step *step) noexcept nogil:
    """Return whether the buffer is the core's scratch space, as cores.h describes."""
    return step.companded and step.core_kernel.points != 0 and step.slots.n_parts == 1


cdef inline Py_ssize_t buffer_reals(const Step *step, Py_ssize_t count) noexcept nogil:
    """Return the number of reals in the buffer that the core needs for `count` outputs."""
    cdef Slots slots = step.slots
    cdef Py_ssize_t overlap = step.overlap // 2 if slots.symmetric else step.overlap
    return (overlap + in_each_slot(slots, count)) * slots.n_parts


cdef inline Buffer buffer_at(const Step *step, Reals buffer) noexcept nogil:
    return Buffer(buffer.data, step.core_kernel.points if is_folded(step) else 0)


cdef inline void lay_out_buffer(
    Workspace *work, const Step *step, BlockState *block, Py_ssize_t maximum
) noexcept nogil:
    """Find the block's samples, and their place in a buffer that is made for `maximum` outputs."""
    cdef Packer *packer = &block.packer
    cdef Py_ssize_t n_parts = step.slots.n_parts, shift = step.slots.symmetric
    cdef Py_ssize_t begin = max(block.lo - step.overlap, 0)
    cdef Py_ssize_t zeros = begin - (block.lo - step.overlap)
    cdef Py_ssize_t samples = min(block.lo + block.count, work.row.length) - begin
    packer.samples, packer.length = shifted(work.row.signal, begin * n_parts), samples * n_parts
    packer.next = block.surveying = block.unpacking = idle_at(packer.samples.data)
    packer.slots = step.slots
    packer.slots.gap = in_each_slot(step.slots, maximum) * n_parts
    packer.origin = -zeros * n_parts
    block.first = (step.overlap >> shift) * n_parts
    block.length = block.first + packer.slots.gap
    if step.core != NULL and (step.slots.count == 1 or step.slots.symmetric):
        # Leave out the zero padding if every slot has it. The planner's costs assume this.
        block.first -= (zeros >> shift) * n_parts
        packer.origin = -(zeros & shift) * n_parts
        block.length = ((samples + (zeros & shift) + shift) >> shift) * n_parts


cdef inline void scrub_copy(
    Workspace *work, const Loops *loops, Reals *samples, Py_ssize_t n, double minimum
) noexcept nogil:
    samples.data = <char *>memmove(work.window, samples.data, n * samples.size)
    loops.scrub(samples.data, n, minimum)


cdef inline Survey inspect(
    Workspace *work, const Step *step, BlockState *block, Py_ssize_t window
) noexcept nogil:
    """Return a survey of the block's samples, from a copy if they are non-finite or extreme."""
    cdef Reals *samples = &block.packer.samples
    cdef Py_ssize_t n = block.packer.length, real_size = min(step.real_size, samples.size)
    cdef const Loops *loops = loops_for(samples.size)
    cdef Shared *shared = shared_by(work, step)
    cdef int exponent
    cdef Survey found
    if shared and shared.window == window:
        found = shared.survey
    else:
        found = loops.survey(samples.data, n, window, &block.surveying)
    if shared:
        shared.survey, shared.window = found, window
    if not isfinite(found.peak):
        block.failed = is_checked(work, step)
        work.outcome[0] |= HAD_NONFINITE
        scrub_copy(work, loops, samples, n, 0)
        found = loops.survey(samples.data, n, window, &block.surveying)
    block.silent = found.peak == 0
    work.row.state.needed_scaling = not is_moderate(found.peak * found.peak, real_size)
    while step.rescale and not (block.silent or is_moderate(found.peak * found.peak, real_size)):
        frexp(found.peak, &exponent)
        exponent = max(-1020, min(exponent, 1020))
        # What lies far below the peak's last digit would become subnormal, which is slow.
        scrub_copy(work, loops, samples, n, ldexp(found.peak, -50 if real_size == 4 else -120))
        convert(samples[0], samples[0], n, ldexp(1, -exponent))
        block.exponent += exponent
        found = loops.survey(samples.data, n, window, &block.surveying)
    return found


cdef inline void compand(Workspace *work, const Step *step, BlockState *block) noexcept nogil:
    """Choose the block's companding levels and gain. Mark it failed if it cannot be packed."""
    cdef const CompandedKernel *kernel = &step.kernel.companded
    cdef Survey found = inspect(work, step, block, window_to_survey(&step.compander, kernel))
    cdef int exponent
    if block.silent:
        return
    cdef double levels = safe_levels(&step.compander, kernel, found)
    if levels < max(step.compander.signal_levels, 1):
        block.failed |= step.slots.count > 1
        levels = step.compander.signal_levels or kernel.max_levels
    block.packer.slots.base = kernel.base
    block.packer.scale = levels / found.peak
    block.packer.measured = is_measured(work, step)
    block.gain = frexp(found.peak / levels * kernel.level_size, &exponent)
    block.exponent += exponent
    block.entry.levels = levels
    block.entry.signal = sqrt(found.energy) * block.packer.scale


cdef inline void pack(
    Workspace *work, const Step *step, BlockState *block, Reals buffer
) noexcept nogil:
    """Pack the block into `buffer`, unless another kernel of the bank packed it the same way."""
    cdef Packer *packer = &block.packer
    if shared_by(work, step):
        block.spectrum = spectrum_of(work.row.shared, block)
    if block.spectrum and block.spectrum.ready:
        packer.residue, packer.energy = block.spectrum.residue, block.spectrum.energy
        return
    loops_for(step.real_size).pack(packer, buffer_at(step, buffer), block.length)
    if block.spectrum:
        block.spectrum.residue, block.spectrum.energy = packer.residue, packer.energy


cdef inline void load(
    Workspace *work, const Step *step, BlockState *block, Reals buffer
) noexcept nogil:
    """Fill the block's buffer: scaled by a power of two, or companded and packed."""
    cdef Packer *packer = &block.packer
    cdef Py_ssize_t before = -packer.origin, end = before + packer.length
    cdef Survey found
    cdef int exponent = 0
    if step.companded:
        compand(work, step, block)
    else:
        found = inspect(work, step, block, 0)
    if block.silent or block.failed:
        memset(buffer.data, 0, block.length * buffer.size)  # a Python core may get it in a batch
    elif step.companded:
        pack(work, step, block, buffer)
    else:
        if step.rescale:
            frexp(found.peak, &exponent)
        memset(buffer.data, 0, before * buffer.size)
        convert(packer.samples, shifted(buffer, before), packer.length, ldexp(1, -exponent))
        memset(shifted(buffer, end).data, 0, (block.length - end) * buffer.size)
        block.exponent += exponent
        block.entry.signal = ldexp(sqrt(found.energy), -exponent)


cdef inline void unpack(
    Workspace *work, const Step *step, BlockState *block, Unpacker *unpacker, Reals buffer
) noexcept nogil:
    """Unpack the block, and fail it if its outputs are too loud to trust the lowest slot."""
    cdef bint exact = is_exact(step, block)
    cdef double rms, maximum = INFINITY
    if step.compander.signal_levels and not exact:
        rms = block.entry.signal / sqrt(block.packer.length)
        maximum = loudest_result(&step.kernel.companded, rms)
    unpacker.measured |= isfinite(maximum)
    # Rounding the lowest slot usually removes an FFT's error, but could double it.
    unpacker.round_lowest = not step.direct and (exact or not is_checked(work, step))
    loops_for(step.real_size).unpack(unpacker, buffer_at(step, buffer))
    block.failed |= unpacker.energy > maximum * maximum * unpacker.length


cdef inline void store(
    Workspace *work, const Step *step, BlockState *block, Reals buffer
) noexcept nogil:
    """Write the block's outputs from a folded buffer, or from one that begins with them."""
    cdef Slots slots = block.packer.slots
    cdef Py_ssize_t n = block.count * slots.n_parts
    cdef Reals out = shifted(work.row.out, (block.lo - work.row.start) * slots.n_parts)
    # A gain cannot hold every exponent, so some may be left for a second pass.
    cdef int maximum = 60 if step.companded and step.real_size == out.size == 4 else 900
    cdef int exponent = max(-maximum, min(block.exponent, maximum))
    cdef Unpacker unpacker = Unpacker(
        out, n, block.first if is_folded(step) else 0, slots, ldexp(block.gain, exponent), False,
        is_measured(work, step), 0, block.unpacking,
    )
    if block.silent:
        memset(out.data, 0, n * out.size)
        return
    if step.companded:
        unpack(work, step, block, &unpacker, buffer)
    else:
        convert(buffer, out, n, unpacker.gain)
        if unpacker.measured:
            unpacker.energy = survey(buffer, n).energy
    block.entry.result = sqrt(unpacker.energy)
    if exponent != block.exponent:
        convert(out, out, n, ldexp(1, min(block.exponent - exponent, 1020)))


cdef inline double unpacking_error(const Step *step, const BlockState *block) noexcept nogil:
    cdef const CompandedKernel *kernel = &step.kernel.companded
    if is_exact(step, block):
        return 0
    cdef double worst = kernel.worst_per_level * block.entry.levels
    worst += kernel.worst_per_norm * sqrt(block.packer.energy)
    return ldexp((worst + 0.5) * block.gain, block.exponent)


cdef inline void conclude(Workspace *work, const Step *step, BlockState *block) noexcept nogil:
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
        step.core != NULL and not step.companded and work.row.signal.size >= step.real_size
        and not step.kernel.exponent and not (work.row.state.needed_scaling and step.rescale)
    )


cdef inline bint run_in_place(Workspace *work, const Step *step, BlockState *block) noexcept nogil:
    """Convolve straight from the signal to the output. Return False if a buffer is needed."""
    cdef Py_ssize_t sample = work.row.signal.size * step.slots.n_parts, end = block.lo + block.count
    cdef Py_ssize_t begin = max(block.lo - step.overlap, 0)
    cdef pc_block call
    call.is_product = False
    call.src = work.row.signal.data + begin * sample
    call.length = min(end, work.row.length) - begin
    call.dst = work.row.out.data + (block.lo - work.row.start) * sample
    call.first = block.lo - begin
    call.count = block.count
    call.wide = work.row.signal.size > step.real_size
    call.resolution = step.kernel.resolution if step.resolution else 0
    call.spectrum = NULL
    if shared_by(work, step):
        use_spectrum(work, step, spectrum_of(work.row.shared, block), &call)
    apply_core(work, step, look_ahead(work, step, block, True), &call)
    if not step.rescale:  # then the block's range and error are not checked
        return True
    if not (is_moderate(call.src_energy, step.real_size) and isfinite(call.dst_energy)):
        return False
    block.entry.signal = sqrt(call.src_energy)
    block.entry.result = sqrt(call.dst_energy)
    if call.resolution:
        block.quiet = QuietStretches(0, call.quiet, begin, call.stretch)
    return True


cdef inline void call_native(
    Workspace *work, const Step *step, const BlockState *block, Prefetch ahead, Reals *result
) noexcept nogil:
    cdef Slots slots = block.packer.slots
    cdef Py_ssize_t sample = slots.n_parts * result.size
    cdef bint earlier = slots.symmetric and block.first > 0  # the preceding output is needed too
    cdef pc_block call
    call.src, call.spectrum, call.resolution, call.src_energy = NULL, NULL, 0, 0
    call.is_product = False
    if not is_folded(step):
        memset(work.results, 0, sample)
        result.data = work.results + slots.symmetric * sample
        call.src, call.length = work.buffers, block.length // slots.n_parts
        call.dst, call.wide = result.data - earlier * sample, False
        call.first = block.first // slots.n_parts - earlier
        call.count = slots.gap // slots.n_parts + earlier
    if block.spectrum:
        use_spectrum(work, step, block.spectrum, &call)
    apply_core(work, step, ahead, &call)


cdef inline bint call_python(
    Workspace *work, const Step *step, const BlockState *block, Py_ssize_t blocks, Reals *result,
    Py_ssize_t *stride,
) noexcept with gil:
    """Run a Python core on a batch of buffers. Return False if it raised or was too inexact."""
    cdef cnp.ndarray answer
    cdef Py_ssize_t[2] shape = [blocks, block.length // step.slots.n_parts]
    cdef int real = cnp.NPY_FLOAT64 if step.real_size == 8 else cnp.NPY_FLOAT32
    cdef int pair = cnp.NPY_COMPLEX128 if step.real_size == 8 else cnp.NPY_COMPLEX64
    cdef int type_num = pair if step.slots.n_parts == 2 else real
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
    result.data += (block.first - (step.core_kernel.taps - 1) * step.slots.n_parts) * step.real_size
    stride[0] = answer.strides[0] // step.real_size
    return exact is True or step.last


cdef inline void run_through_buffers(
    Workspace *work, const Step *step, BlockState *blocks, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t b, stride = 0
    cdef char *memory = work.scratch if is_folded(step) else work.buffers
    cdef Reals buffers = Reals(memory, step.real_size), results = buffers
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
    cdef BlockState[MAX_BATCH] blocks
    cdef Py_ssize_t b, count = blocks_in(step, hi - lo)
    cdef uint64_t failed = 0
    memset(blocks, 0, count * sizeof(BlockState))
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
