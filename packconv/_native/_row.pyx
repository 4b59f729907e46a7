"""A block's way into a core's row and out again: scaled, or companded and packed."""

from libc.math cimport INFINITY, frexp, isfinite, ldexp, sqrt
from libc.string cimport memmove, memset

from packconv._native._companding cimport Companded, loudest_result, safe_levels, window_to_survey
from packconv._native.dispatch cimport (
    Dispatch, Packer, Row, Slots, Survey, Unpacker, convert, idle_at, loops_for, shifted, survey,
)
from packconv._native.worker cimport checked, is_exact, measured, moderate


cdef inline Py_ssize_t in_each_slot(Slots slots, Py_ssize_t count) noexcept nogil:
    """Rounded up. The divisors are constants, which is many times faster."""
    return (count + 2) // 3 if slots.count == 3 else (count + 1) // 2 if slots.count == 2 else count


cdef Py_ssize_t row_reals(const Recipe *recipe, Py_ssize_t count) noexcept nogil:
    """The length of the row that the core needs for `count` outputs."""
    cdef Slots slots = recipe.slots
    cdef Py_ssize_t lead = recipe.lead // 2 if slots.symmetric else recipe.lead
    return (lead + in_each_slot(slots, count)) * slots.parts


cdef inline Row row_at(const Recipe *recipe, Reals row) noexcept nogil:
    return Row(row.data, recipe.plan.points if is_folded(recipe) else 0)


cdef void lay_out_row(Worker *w, const Rung *rung, Block *block, Py_ssize_t most) noexcept nogil:
    """Find the block's samples, and their place in a row that is made for `most` outputs."""
    cdef const Recipe *r = rung.recipe
    cdef Packer *packer = &block.packer
    cdef Py_ssize_t parts = r.slots.parts, shift = r.slots.symmetric
    cdef Py_ssize_t begin = max(block.lo - r.lead, 0), zeros = begin - (block.lo - r.lead)
    cdef Py_ssize_t samples = min(block.lo + block.count, w.length) - begin
    packer.samples, packer.length = shifted(w.signal, begin * parts), samples * parts
    packer.next = block.surveying = block.unpacking = idle_at(packer.samples.data)
    packer.slots = r.slots
    packer.slots.gap = in_each_slot(r.slots, most) * parts
    packer.origin = -zeros * parts
    block.first = (r.lead >> shift) * parts
    block.length = block.first + packer.slots.gap
    if r.core != NULL and (r.slots.count == 1 or r.slots.symmetric):
        # The planner counts on the padding being left out, where all slots have it.
        block.first -= (zeros >> shift) * parts
        packer.origin = -(zeros & shift) * parts
        block.length = ((samples + (zeros & shift) + shift) >> shift) * parts


cdef void scrub_copy(
    Worker *w, const Dispatch *loops, Reals *samples, Py_ssize_t n, double least
) noexcept nogil:
    samples.data = <char *>memmove(w.window, samples.data, n * samples.size)
    loops.scrub(samples.data, n, least)


cdef Survey inspect(Worker *w, const Rung *rung, Block *block, Py_ssize_t window) noexcept nogil:
    """Survey the block's samples, once a copy has made them finite and of a moderate size."""
    cdef const Recipe *r = rung.recipe
    cdef Reals *samples = &block.packer.samples
    cdef Py_ssize_t n = block.packer.length, word = min(r.word, samples.size)
    cdef const Dispatch *loops = loops_for(r.loops, samples.size)
    cdef Survey found = loops.survey(samples.data, n, window, &block.surveying)
    cdef int exponent
    if not isfinite(found.peak):
        block.failed = checked(w, rung)
        w.spoilt = True
        scrub_copy(w, loops, samples, n, 0)
        found = loops.survey(samples.data, n, window, &block.surveying)
    block.silent = found.peak == 0
    w.extreme = not moderate(found.peak * found.peak, word)
    while r.rescale and not (block.silent or moderate(found.peak * found.peak, word)):
        frexp(found.peak, &exponent)
        exponent = max(-1020, min(exponent, 1020))
        # What lies far below the peak's last digit would become subnormal, which is slow.
        scrub_copy(w, loops, samples, n, ldexp(found.peak, -50 if word == 4 else -120))
        convert(r.loops, samples[0], samples[0], n, ldexp(1, -exponent))
        block.exponent += exponent
        found = loops.survey(samples.data, n, window, &block.surveying)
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
        memset(row.data, 0, block.length * row.size)  # a Python core may get it in a batch
    elif r.companded:
        loops_for(r.loops, r.word).pack(packer, row_at(r, row), block.length)
    else:
        if r.rescale:
            frexp(found.peak, &exponent)
        memset(row.data, 0, before * row.size)
        convert(r.loops, packer.samples, shifted(row, before), packer.length, ldexp(1, -exponent))
        memset(shifted(row, end).data, 0, (block.length - end) * row.size)
        block.exponent += exponent
        block.entry.signal = ldexp(sqrt(found.energy), -exponent)


cdef void unpack(
    Worker *w, const Rung *rung, Block *block, Unpacker *unpacker, Reals row
) noexcept nogil:
    """Unpack the block, and fail it if its lowest slot proves noisier than its levels are."""
    cdef const Recipe *r = rung.recipe
    cdef bint exact = is_exact(rung, block)
    cdef double rms, most = INFINITY
    if r.compander.signal_levels and not exact:
        rms = block.entry.signal / sqrt(block.packer.length)
        most = loudest_result(&rung.kernel.companded, rms)
    unpacker.measured |= isfinite(most)
    # Rounding the lowest slot usually removes an FFT's error, but could double it.
    unpacker.round_lowest = not r.compander.own.direct and (exact or not checked(w, rung))
    loops_for(r.loops, r.word).unpack(unpacker, row_at(r, row))
    block.failed |= unpacker.energy > most * most * unpacker.length


cdef void store(Worker *w, const Rung *rung, Block *block, Reals row) noexcept nogil:
    """Write the block's outputs from the core's: a folded row, or those from the first wanted."""
    cdef const Recipe *r = rung.recipe
    cdef Slots slots = block.packer.slots
    cdef Py_ssize_t n = block.count * slots.parts
    cdef Reals out = shifted(w.out, (block.lo - w.start) * slots.parts)
    # A step cannot hold every exponent, so some may be left for a second pass.
    cdef int most = 60 if r.companded and r.word == out.size == 4 else 900
    cdef int exponent = max(-most, min(block.exponent, most))
    cdef Unpacker unpacker = Unpacker(
        out, n, block.first if is_folded(r) else 0, slots, ldexp(block.step, exponent), False,
        measured(w, rung), 0, block.unpacking,
    )
    if block.silent:
        memset(out.data, 0, n * out.size)
        return
    if r.companded:
        unpack(w, rung, block, &unpacker, row)
    else:
        convert(r.loops, row, out, n, unpacker.step)
        if unpacker.measured:
            unpacker.energy = survey(r.loops, row, n).energy
    block.entry.result = sqrt(unpacker.energy)
    if exponent != block.exponent:
        convert(r.loops, out, out, n, ldexp(1, min(block.exponent - exponent, 1020)))
