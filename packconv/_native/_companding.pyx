"""Quantizes and packs a kernel, and sizes the slots that its products must fit.

The base is fixed for a kernel. Each block then gets the most signal levels for which the
slots, with the core's worst rounding error, stay within half the base.
"""

from libc.math cimport INFINITY, ceil, floor, hypot, rint, sqrt

from packconv._native.dispatch cimport Packer, Reals, Row, Slots, idle_at, survey

# Peak over root mean square, as assumed of a signal when weighing one noise against another.
cdef double CREST = 3
cdef double DENSE = 2  # up to this ratio, values are more like uniform noise than like sound
cdef double MOST_LEVELS = 2.0 ** 24

# A kernel scaled to a peak of one, as the choice of a base sees it.
ctypedef struct Outline:
    double crest
    double slot  # about what a slot holds for a usual signal, for each S_q K_q
    double slack  # the core's worst error, for each S_q K_q and each unit of the top weight
    double cancelling  # about the 1-norm over the largest gain at any frequency


cdef inline double roundoff(const Packing *packing) noexcept nogil:
    return 2.0 ** -53 if packing.word == 8 else 2.0 ** -24


cdef inline double top_weight(const Packing *packing, double base) noexcept nogil:
    """Of the slots in the core's output."""
    if packing.slots == 1:
        return 1
    return base * base if packing.symmetric or packing.slots == 3 else base


cdef inline double spread(const Packing *packing, double base) noexcept nogil:
    """The largest packed real, for each signal level."""
    return 1 + (packing.slots > 1) * base + (packing.slots > 2) * base * base


cdef inline double packable_levels(const Packing *packing, double base) noexcept nogil:
    """A packed real must have a digit for every unit."""
    return min(floor(1 / roundoff(packing) / spread(packing, base)), MOST_LEVELS)


cdef inline bint is_usable(const Packing *packing, double base) noexcept nogil:
    return top_weight(packing, base) * roundoff(packing) <= 0.125


cdef inline bint sums_fit(const Packing *packing, double base) noexcept nogil:
    """Whether a direct core never rounds, since safe slots bound its partial sums as well."""
    cdef double largest = top_weight(packing, base) * base / 2
    return packing.direct and packing.slots > 1 and largest * roundoff(packing) <= 1


cdef double usual_noise(const Packing *packing) noexcept nogil:
    """The lowest slot's usual error, relative to the output, for each unit of the top weight."""
    return packing.usual_rounding / 2 if packing.symmetric else packing.usual_rounding


cdef Outline outline(const Packing *packing, Py_ssize_t n, Survey norms) noexcept nogil:
    cdef double l1 = 1, l2 = 1
    if norms.peak:
        l1, l2 = norms.l1 / norms.peak, sqrt(norms.energy) / norms.peak
    return Outline(
        sqrt(n) / l2,
        min(l1, 1.2 * l2 * sqrt(n) / CREST),
        packing.per_l1 * l1 + packing.per_l2 * l2,
        max(l1 / (CREST * l2), 1),
    )


cdef double usual_product(const Packing *packing, Outline kernel, double base) noexcept nogil:
    """About the largest S_q K_q that is safe for a usual signal."""
    # How much of the worst error applies: see `safe_levels`. Half of the taps weigh on `sym`.
    cdef double fill = 0.7 if packing.symmetric or not packing.direct else 1
    return base / 2 / (kernel.slot + fill * kernel.slack * top_weight(packing, base))


cdef void choose_both(const Compander *how, Outline kernel, Companded *result) noexcept nogil:
    """The base and the kernel's levels that leave the least error, or the least bound on it."""
    cdef const Packing *packing = &how.sized_for
    cdef double noise = usual_noise(packing), balance = kernel.crest / CREST
    cdef double bound = packing.rounding * (0.5 if packing.symmetric else 1 / sqrt(packing.slots))
    cdef double base = 4, least = INFINITY, product, levels, of_signal, of_kernel, weight, error
    if packing.direct:
        bound *= kernel.cancelling
    while is_usable(packing, base):
        product, weight = usual_product(packing, kernel, base), top_weight(packing, base)
        levels = min(max(rint(sqrt(product * balance)), 1), MOST_LEVELS)
        of_signal = CREST / min(product / levels, packable_levels(packing, base))
        of_kernel = kernel.crest / levels
        if how.checked:
            error = (of_signal + of_kernel) / sqrt(12)
            error += 0 if sums_fit(packing, base) else bound * weight
        else:
            error = (of_signal * of_signal + of_kernel * of_kernel) / 12
            error += noise * weight * noise * weight
        if error < least:
            least, result.base, result.levels = error, base, levels
        base *= 2


cdef double base_for(const Compander *how, Outline kernel, Py_ssize_t n, double l1) noexcept nogil:
    """For given levels, the smallest base that is safe for any signal, or else the roomiest.

    A base whose rounding noise would come near the quantization's is never taken. A long excerpt
    of a recording is more apt to meet a signal like itself, whose loud outputs fail
    `loudest_result`, than a dense one, so it gets the smallest base that suits a usual signal.
    """
    cdef const Packing *packing = &how.sized_for
    cdef double quantization = hypot(sqrt(3) / how.signal_levels, kernel.crest / how.kernel_levels)
    cdef double noise = usual_noise(packing)
    cdef double base = 4, roomiest = 4, usual = 0, most = 0, weight, product
    while is_usable(packing, base):
        weight = top_weight(packing, base)
        if noise * weight >= quantization / 6 or how.signal_levels > packable_levels(packing, base):
            break
        product = usual_product(packing, kernel, base)
        if not usual and product >= how.signal_levels * how.kernel_levels:
            usual = base
        if how.signal_levels * (l1 + how.kernel_levels * kernel.slack * weight) <= base / 2 - 1:
            if usual and kernel.crest > DENSE and noise * weight * l1 > sqrt(n / 6.0):
                return usual
            return base
        if product > most:
            most, roomiest = product, base
        base *= 2
    return roomiest


cdef void pack_taps(
    Loops loops, const double *taps, Py_ssize_t n, Slots slots, double scale, double *row
) noexcept nogil:
    """Compand n reals into a row."""
    cdef Reals samples = Reals(<char *>taps, 8)
    cdef Packer packer = Packer(samples, n, 0, slots, scale, False, 0, 0, idle_at(taps))
    loops.float64.pack(&packer, Row(row, 0), row_length(n, slots.parts, slots.symmetric))


cdef inline Py_ssize_t row_length(Py_ssize_t n, int parts, bint symmetric) noexcept nogil:
    return (n + parts) // (2 * parts) * parts if symmetric else n


cdef double *compand_kernel(
    const Compander *how, Loops loops, const double *kernel, Py_ssize_t n, int parts,
    Survey norms, Companded *result, double *quantized, double *packed,
) noexcept nogil:
    """Compand n reals of a moderate size, and return them as the core takes them.

    That is `quantized` or, by equation (5) with the phases as convolution needs them,
    `packed`. Each has room for n reals and a vector more.
    """
    cdef const Packing *packing = &how.sized_for
    cdef const Packing *own = &how.own
    cdef Outline shape = outline(packing, n, norms)
    cdef double peak = norms.peak if norms.peak else 1
    result.base, result.levels = 1, how.kernel_levels
    if not how.kernel_levels:
        choose_both(how, shape, result)
    result.step = peak / result.levels
    pack_taps(loops, kernel, n, Slots(1, False, parts, 1, 0), result.levels / peak, quantized)
    norms = survey(loops, Reals(<char *>quantized, 8), n)
    result.l1, result.l2 = max(norms.l1, 1), max(sqrt(norms.energy), 1)
    if how.kernel_levels and packing.slots > 1:
        result.base = base_for(how, shape, n, norms.l1)

    cdef double l1 = result.l1, l2 = result.l2, largest = spread(packing, result.base)
    cdef Py_ssize_t length = row_length(n, parts, packing.symmetric)
    result.reach = length << packing.symmetric
    result.windows = ceil(<double>(packing.size << packing.symmetric) / result.reach)
    if packing.symmetric:
        pack_taps(loops, quantized, n, Slots(2, True, parts, result.base, 0), 1, packed)
        norms = survey(loops, Reals(<char *>packed, 8), length)
        l1, l2 = max(norms.l1, 1), max(sqrt(norms.energy), 1)
    result.slack_of_peak = largest * packing.per_l1 * l1
    result.slack_of_norm = largest * packing.per_l2 * l2
    result.most_levels = packable_levels(packing, result.base)
    result.sure_levels = result.most_levels
    if packing.slots > 1:
        result.sure_levels = floor(
            (result.base / 2 - 1) / (result.l1 + result.slack_of_peak + result.slack_of_norm)
        )

    if not own.symmetric:
        l1, l2 = result.l1, result.l2
    largest = spread(own, result.base)
    result.worst_per_level = largest * own.per_l1 * l1
    result.worst_per_norm = own.per_l2 * l2 / sqrt(own.size)
    if sums_fit(own, result.base):
        result.exact_levels = INFINITY
    elif own.direct:  # sums of integers are exact while they fit
        result.exact_levels = 1 / (roundoff(own) * largest * l1)
    else:
        result.exact_levels = 0.499 / (result.worst_per_level + largest * own.per_l2 * l2)
    result.noise = usual_noise(own) * top_weight(own, result.base) if own.slots > 1 else 0
    return packed if own.symmetric else quantized


cdef Py_ssize_t window_to_survey(const Compander *how, const Companded *kernel) noexcept nogil:
    """The length of the window whose energy `safe_levels` needs, or 0 if it needs none."""
    return 0 if 0 < how.signal_levels <= kernel.sure_levels else kernel.reach


cdef double safe_levels(const Compander *how, const Companded *kernel, Survey block) noexcept nogil:
    """The most levels, up to any that were given, at which no slot can reach its neighbour.

    A slot holds at most S_q times the kernel's 1-norm and, by Cauchy and Schwarz, at most
    the product of the 2-norms of the kernel and the loudest window. Room is set aside for
    the core's rounding, which is less where the samples are far from filling the row.
    Rounding adds at most a half to each sample in either norm.
    """
    cdef const Packing *packing = &how.sized_for
    cdef double levels = kernel.sure_levels, room = kernel.base / 2 - 1, fill, slack
    if window_to_survey(how, kernel):
        fill = sqrt(min(kernel.windows * block.loudest, block.energy) / packing.size) / block.peak
        room -= 0.5 * sqrt(kernel.reach) * kernel.l2
        slack = kernel.slack_of_peak + sqrt(block.loudest) / block.peak * kernel.l2
        levels = max(
            levels,
            room / (slack + kernel.slack_of_norm),
            (room - 0.5 * kernel.slack_of_norm) / (slack + fill * kernel.slack_of_norm),
        )
    levels = <int>min(levels, kernel.most_levels)
    return min(levels, how.signal_levels) if how.signal_levels else levels


cdef double loudest_result(const Companded *kernel, double rms) noexcept nogil:
    """The root mean square that inexact outputs may have, given that of the block's samples.

    The lowest slot's error grows with the outputs, and quantization noise does not. Where the
    levels were given, the first must not pass the second. Infinite if no output can be so loud.
    """
    if not kernel.noise:
        return INFINITY
    cdef double most = sqrt((kernel.l2 * kernel.l2 + kernel.reach * rms * rms) / 12) / kernel.noise
    return most if most < kernel.l1 * rms else INFINITY
