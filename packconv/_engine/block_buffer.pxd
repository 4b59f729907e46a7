"""Loads a block into a core's buffer, scaled or companded and packed, and stores its outputs."""

from libc.math cimport INFINITY, frexp, isfinite, ldexp, sqrt
from libc.string cimport memmove, memset

from packconv._blocks.block.sharing cimport shared_by, spectrum_of
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport (
    Block, Shared, Workspace, is_checked, is_exact, is_measured, is_moderate,
)
from packconv._blocks.scheduler.job cimport HAD_NONFINITE
from packconv._packing.companding cimport (
    CompandedKernel, loudest_result, safe_levels, window_to_survey,
)
from packconv._packing.dispatch cimport convert, loops_for, survey
from packconv._packing.loops cimport (
    Buffer, Loops, Packer, Reals, Slots, Survey, Unpacker, idle_at, in_each_slot, shifted,
)


cdef inline bint is_folded(const Step *step) noexcept nogil:
    """Return whether the buffer is the core's scratch space, as cores.h describes."""
    return step.companded and step.core_kernel.points != 0 and step.slots.parts == 1


cdef inline Py_ssize_t buffer_reals(const Step *step, Py_ssize_t count) noexcept nogil:
    """Return the number of reals in the buffer that the core needs for `count` outputs."""
    cdef Slots slots = step.slots
    cdef Py_ssize_t overlap = step.overlap // 2 if slots.symmetric else step.overlap
    return (overlap + in_each_slot(slots, count)) * slots.parts


cdef inline Buffer buffer_at(const Step *step, Reals buffer) noexcept nogil:
    return Buffer(buffer.data, step.core_kernel.points if is_folded(step) else 0)


cdef inline void lay_out_buffer(
    Workspace *work, const Step *step, Block *block, Py_ssize_t most
) noexcept nogil:
    """Find the block's samples, and their place in a buffer that is made for `most` outputs."""
    cdef Packer *packer = &block.packer
    cdef Py_ssize_t parts = step.slots.parts, shift = step.slots.symmetric
    cdef Py_ssize_t begin = max(block.lo - step.overlap, 0)
    cdef Py_ssize_t zeros = begin - (block.lo - step.overlap)
    cdef Py_ssize_t samples = min(block.lo + block.count, work.row.length) - begin
    packer.samples, packer.length = shifted(work.row.signal, begin * parts), samples * parts
    packer.next = block.surveying = block.unpacking = idle_at(packer.samples.data)
    packer.slots = step.slots
    packer.slots.gap = in_each_slot(step.slots, most) * parts
    packer.origin = -zeros * parts
    block.first = (step.overlap >> shift) * parts
    block.length = block.first + packer.slots.gap
    if step.core != NULL and (step.slots.count == 1 or step.slots.symmetric):
        # Leave out the zero padding if every slot has it. The planner's costs assume this.
        block.first -= (zeros >> shift) * parts
        packer.origin = -(zeros & shift) * parts
        block.length = ((samples + (zeros & shift) + shift) >> shift) * parts


cdef inline void scrub_copy(
    Workspace *work, const Loops *loops, Reals *samples, Py_ssize_t n, double least
) noexcept nogil:
    samples.data = <char *>memmove(work.window, samples.data, n * samples.size)
    loops.scrub(samples.data, n, least)


cdef inline Survey inspect(
    Workspace *work, const Step *step, Block *block, Py_ssize_t window
) noexcept nogil:
    """Return a survey of the block's samples, from a copy if they are non-finite or extreme."""
    cdef Reals *samples = &block.packer.samples
    cdef Py_ssize_t n = block.packer.length, word = min(step.word, samples.size)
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
    work.row.state.needed_scaling = not is_moderate(found.peak * found.peak, word)
    while step.rescale and not (block.silent or is_moderate(found.peak * found.peak, word)):
        frexp(found.peak, &exponent)
        exponent = max(-1020, min(exponent, 1020))
        # What lies far below the peak's last digit would become subnormal, which is slow.
        scrub_copy(work, loops, samples, n, ldexp(found.peak, -50 if word == 4 else -120))
        convert(samples[0], samples[0], n, ldexp(1, -exponent))
        block.exponent += exponent
        found = loops.survey(samples.data, n, window, &block.surveying)
    return found


cdef inline void compand(Workspace *work, const Step *step, Block *block) noexcept nogil:
    """Choose the block's companding levels and gain. Mark it failed if it cannot be packed."""
    cdef const CompandedKernel *kernel = &step.kernel.companded
    cdef Survey found = inspect(work, step, block, window_to_survey(&step.compander, kernel))
    cdef int exponent
    if block.silent:
        return
    cdef double levels = safe_levels(&step.compander, kernel, found)
    if levels < max(step.compander.signal_levels, 1):
        block.failed |= step.slots.count > 1
        levels = step.compander.signal_levels or kernel.most_levels
    block.packer.slots.base = kernel.base
    block.packer.scale = levels / found.peak
    block.packer.measured = is_measured(work, step)
    block.gain = frexp(found.peak / levels * kernel.level_size, &exponent)
    block.exponent += exponent
    block.entry.levels = levels
    block.entry.signal = sqrt(found.energy) * block.packer.scale


cdef inline void pack(Workspace *work, const Step *step, Block *block, Reals buffer) noexcept nogil:
    """Pack the block into `buffer`, unless another kernel of the bank packed it the same way."""
    cdef Packer *packer = &block.packer
    if shared_by(work, step):
        block.spectrum = spectrum_of(work.row.shared, block)
    if block.spectrum and block.spectrum.ready:
        packer.residue, packer.energy = block.spectrum.residue, block.spectrum.energy
        return
    loops_for(step.word).pack(packer, buffer_at(step, buffer), block.length)
    if block.spectrum:
        block.spectrum.residue, block.spectrum.energy = packer.residue, packer.energy


cdef inline void load(Workspace *work, const Step *step, Block *block, Reals buffer) noexcept nogil:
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
    Workspace *work, const Step *step, Block *block, Unpacker *unpacker, Reals buffer
) noexcept nogil:
    """Unpack the block, and fail it if its outputs are too loud to trust the lowest slot."""
    cdef bint exact = is_exact(step, block)
    cdef double rms, most = INFINITY
    if step.compander.signal_levels and not exact:
        rms = block.entry.signal / sqrt(block.packer.length)
        most = loudest_result(&step.kernel.companded, rms)
    unpacker.measured |= isfinite(most)
    # Rounding the lowest slot usually removes an FFT's error, but could double it.
    unpacker.round_lowest = not step.direct and (exact or not is_checked(work, step))
    loops_for(step.word).unpack(unpacker, buffer_at(step, buffer))
    block.failed |= unpacker.energy > most * most * unpacker.length


cdef inline void store(
    Workspace *work, const Step *step, Block *block, Reals buffer
) noexcept nogil:
    """Write the block's outputs from a folded buffer, or from one that begins with them."""
    cdef Slots slots = block.packer.slots
    cdef Py_ssize_t n = block.count * slots.parts
    cdef Reals out = shifted(work.row.out, (block.lo - work.row.start) * slots.parts)
    # A gain cannot hold every exponent, so some may be left for a second pass.
    cdef int most = 60 if step.companded and step.word == out.size == 4 else 900
    cdef int exponent = max(-most, min(block.exponent, most))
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
