"""Quantizes and packs a kernel, and sizes the slots that its products must fit.

The base is fixed for a kernel. Each block then gets the most signal levels for which the
slots, with the core's worst rounding error, stay within half the base.
"""

from libc.math cimport INFINITY, ceil, floor, hypot, rint, sqrt

from packconv._packing._in_use cimport loops_for, survey
from packconv._packing.loops cimport Buffer, Packer, Reals, Slots, Survey, idle_at

cdef enum:
    CREST = 3  # peak over root mean square, as assumed of a signal when two noises are weighed
    DENSE = 2  # up to this ratio, values are more like uniform noise than like sound
    MAX_LEVELS = 1 << 24

# A scheme on one core at one size.
ctypedef struct CoreLayout:
    int slots
    bint symmetric
    Py_ssize_t real_size  # bytes in one of the core's reals
    Py_ssize_t size  # reals in one of its buffers
    bint direct  # it sums products, so integers stay integers
    double rounding, usual_rounding  # see the methods of these names in Backend
    double per_l1, per_l2  # Backend.worst_error, for each unit of the kernel's two norms

# The settings for companding that do not depend on the kernel.
ctypedef struct Compander:
    CoreLayout own
    CoreLayout sized_for  # `own`, or the packing whose quantized values this fallback must match
    double signal_levels, kernel_levels  # 0 to have them chosen
    double density  # the share of the taps that are not padding
    bint checked  # choose the levels to minimize the error bound, not the expected error
    double outside_rounding  # outside the core, relative to the signal times the kernel's 1-norm

# One companded kernel. Norms and errors are in levels.
ctypedef struct CompandedKernel:
    double levels  # K_q
    double level_size
    double base
    double l1, l2
    Py_ssize_t reach  # reals of the signal that one slot depends on
    double terms  # how many of those meet a tap that is not padding
    double windows  # how many windows of `reach` reals cover one slot of a buffer
    # `sized_for`'s worst error for each signal level: the part that follows the buffer's peak,
    # and the part that follows its 2-norm, at full scale.
    double error_of_peak, error_of_norm
    double always_safe_levels  # up to this S_q any signal is safe,
    double max_levels  # and beyond this none is packed
    # `own`'s worst error: for each signal level, plus for each unit of the buffer's 2-norm.
    double worst_per_level, worst_per_norm
    double exact_levels  # up to this S_q the lowest slot is exact too
    double noise  # the lowest slot's usual error, relative to the output

# The figures that the choice of a base needs, of a kernel scaled to a peak of one.
ctypedef struct KernelOutline:
    double crest
    double slot  # about what a slot holds for a usual signal, for each S_q K_q
    double error  # the core's worst error, for each S_q K_q and each unit of the top weight
    double cancelling  # about the 1-norm over the largest gain at any frequency


cdef inline double roundoff(const CoreLayout *layout) noexcept nogil:
    return 2.0 ** -53 if layout.real_size == 8 else 2.0 ** -24


cdef inline double top_weight(const CoreLayout *layout, double base) noexcept nogil:
    """Return the weight of the top slot in the core's output."""
    if layout.slots == 1:
        return 1
    return base * base if layout.symmetric or layout.slots == 3 else base


cdef inline double largest_packed(const CoreLayout *layout, double base) noexcept nogil:
    """Return the largest packed real, divided by the number of signal levels."""
    return 1 + (layout.slots > 1) * base + (layout.slots > 2) * base * base


cdef inline double packable_levels(const CoreLayout *layout, double base) noexcept nogil:
    """Return the most signal levels at which a packed real is still an exact integer."""
    return min(floor(1 / roundoff(layout) / largest_packed(layout, base)), <double>MAX_LEVELS)


cdef inline bint is_usable(const CoreLayout *layout, double base) noexcept nogil:
    return top_weight(layout, base) * roundoff(layout) <= 0.125


cdef inline bint sums_fit(const CoreLayout *layout, double base) noexcept nogil:
    """Return whether a direct core never rounds, since safe slots bound its partial sums too."""
    cdef double largest = top_weight(layout, base) * base / 2
    return layout.direct and layout.slots > 1 and largest * roundoff(layout) <= 1


cdef inline double usual_noise(const CoreLayout *layout) noexcept nogil:
    """Return the lowest slot's usual error, relative to the output, per unit of top weight."""
    return layout.usual_rounding / 2 if layout.symmetric else layout.usual_rounding


cdef inline KernelOutline outline(
    const Compander *compander, Py_ssize_t n, Survey norms
) noexcept nogil:
    cdef const CoreLayout *layout = &compander.sized_for
    cdef double l1 = 1, l2 = 1
    if norms.peak:
        l1, l2 = norms.l1 / norms.peak, sqrt(norms.energy) / norms.peak
    return KernelOutline(
        sqrt(n * compander.density) / l2,
        min(l1, 1.2 * l2 * sqrt(n) / CREST),
        layout.per_l1 * l1 + layout.per_l2 * l2,
        max(l1 / (CREST * l2), 1),
    )


cdef inline double usual_product(
    const CoreLayout *layout, KernelOutline kernel, double base
) noexcept nogil:
    """Return about the largest S_q K_q that is safe for a usual signal."""
    # How much of the worst error applies: see `safe_levels`. Half of the taps weigh on `sym`.
    cdef double fill = 0.7 if layout.symmetric or not layout.direct else 1
    return base / 2 / (kernel.slot + fill * kernel.error * top_weight(layout, base))


cdef inline void choose_both(
    const Compander *compander, KernelOutline kernel, CompandedKernel *result
) noexcept nogil:
    """Set the base and the kernel's levels that minimize the error or, if checked, its bound."""
    cdef const CoreLayout *layout = &compander.sized_for
    cdef double noise = usual_noise(layout), balance = kernel.crest / CREST
    cdef double bound = layout.rounding * (0.5 if layout.symmetric else 1 / sqrt(layout.slots))
    cdef double base = 4, minimum = INFINITY, product, levels, of_signal, of_kernel, weight, error
    if layout.direct:
        bound *= kernel.cancelling
    while is_usable(layout, base):
        product, weight = usual_product(layout, kernel, base), top_weight(layout, base)
        levels = min(max(rint(sqrt(product * balance)), 1), <double>MAX_LEVELS)
        of_signal = CREST / min(product / levels, packable_levels(layout, base))
        of_kernel = kernel.crest / levels
        if compander.checked:
            error = (of_signal + of_kernel) / sqrt(12)
            error += 0 if sums_fit(layout, base) else bound * weight
        else:
            error = (of_signal * of_signal + of_kernel * of_kernel) / 12
            error += noise * weight * noise * weight
        if error < minimum:
            minimum, result.base, result.levels = error, base, levels
        base *= 2


cdef inline double base_for(
    const Compander *compander, KernelOutline kernel, double n, double l1
) noexcept nogil:
    """Return the smallest base that is safe for any signal at the given levels.

    If there is none, return the base that allows the largest S_q K_q. A base whose rounding noise
    would come near the quantization noise is never chosen.

    A kernel that is a long excerpt of a recording gets the smallest base that suits a usual signal.
    It is less likely to meet a dense signal than one like itself, whose loud outputs would exceed
    `loudest_result`.
    """
    cdef const CoreLayout *layout = &compander.sized_for
    cdef double signal_levels = compander.signal_levels, kernel_levels = compander.kernel_levels
    cdef double quantization = hypot(sqrt(3) / signal_levels, kernel.crest / kernel_levels)
    cdef double noise = usual_noise(layout)
    cdef double base = 4, roomiest = 4, usual = 0, maximum = 0, weight, product
    while is_usable(layout, base):
        weight = top_weight(layout, base)
        if noise * weight >= quantization / 6 or signal_levels > packable_levels(layout, base):
            break
        product = usual_product(layout, kernel, base)
        if not usual and product >= signal_levels * kernel_levels:
            usual = base
        if signal_levels * (l1 + kernel_levels * kernel.error * weight) <= base / 2 - 1:
            if usual and kernel.crest > DENSE and noise * weight * l1 > sqrt(n / 6.0):
                return usual
            return base
        if product > maximum:
            maximum, roomiest = product, base
        base *= 2
    return roomiest


cdef inline void pack_taps(
    const double *taps, Py_ssize_t n, Slots slots, double scale, double *buffer
) noexcept nogil:
    """Compand n reals into a buffer."""
    cdef Reals samples = Reals(<char *>taps, 8)
    cdef Packer packer = Packer(samples, n, 0, slots, scale, False, 0, 0, idle_at(taps))
    loops_for(8).pack(&packer, Buffer(buffer, 0), packed_length(n, slots.n_parts, slots.symmetric))


cdef inline Py_ssize_t packed_length(Py_ssize_t n, int n_parts, bint symmetric) noexcept nogil:
    return (n + n_parts) // (2 * n_parts) * n_parts if symmetric else n


cdef inline double *compand_kernel(
    const Compander *compander, const double *kernel, Py_ssize_t n, int n_parts,
    Survey norms, CompandedKernel *result, double *quantized, double *packed,
) noexcept nogil:
    """Compand n reals of a moderate size, and return them as the core takes them.

    The result is `quantized` or, for symmetric packing, `packed`, which follows equation (5) with
    the phases as convolution needs them. Each has room for n reals and a vector more.
    """
    cdef const CoreLayout *layout = &compander.sized_for
    cdef const CoreLayout *own = &compander.own
    cdef KernelOutline outlined = outline(compander, n, norms)
    cdef double peak = norms.peak if norms.peak else 1
    result.base, result.levels = 1, compander.kernel_levels
    if not compander.kernel_levels:
        choose_both(compander, outlined, result)
    result.level_size = peak / result.levels
    pack_taps(kernel, n, Slots(1, False, n_parts, 1, 0), result.levels / peak, quantized)
    norms = survey(Reals(<char *>quantized, 8), n)
    result.l1, result.l2 = max(norms.l1, 1), max(sqrt(norms.energy), 1)
    if compander.kernel_levels and layout.slots > 1:
        result.base = base_for(compander, outlined, n * compander.density, norms.l1)

    cdef double l1 = result.l1, l2 = result.l2, largest = largest_packed(layout, result.base)
    cdef Py_ssize_t length = packed_length(n, n_parts, layout.symmetric)
    result.reach = length << layout.symmetric
    result.terms = result.reach * compander.density
    result.windows = ceil(<double>(layout.size << layout.symmetric) / result.reach)
    if layout.symmetric:
        pack_taps(quantized, n, Slots(2, True, n_parts, result.base, 0), 1, packed)
        norms = survey(Reals(<char *>packed, 8), length)
        l1, l2 = max(norms.l1, 1), max(sqrt(norms.energy), 1)
    result.error_of_peak = largest * layout.per_l1 * l1
    result.error_of_norm = largest * layout.per_l2 * l2
    result.max_levels = packable_levels(layout, result.base)
    result.always_safe_levels = result.max_levels
    if layout.slots > 1:
        result.always_safe_levels = floor(
            (result.base / 2 - 1) / (result.l1 + result.error_of_peak + result.error_of_norm)
        )

    if not own.symmetric:
        l1, l2 = result.l1, result.l2
    largest = largest_packed(own, result.base)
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


cdef inline Py_ssize_t window_to_survey(
    const Compander *compander, const CompandedKernel *kernel
) noexcept nogil:
    """Return the length of the window whose energy `safe_levels` needs, or 0 if it needs none."""
    return 0 if 0 < compander.signal_levels <= kernel.always_safe_levels else kernel.reach


cdef inline double safe_levels(
    const Compander *compander, const CompandedKernel *kernel, Survey block
) noexcept nogil:
    """Return the most signal levels, up to any given, at which no slot overflows into the next.

    A slot holds at most S_q times the kernel's 1-norm and, by Cauchy and Schwarz, at most
    the product of the 2-norms of the kernel and the loudest window. Room is set aside for
    the core's rounding, which is less where the samples are far from filling the buffer.
    Rounding adds at most a half to each sample in either norm.
    """
    cdef const CoreLayout *layout = &compander.sized_for
    cdef double levels = kernel.always_safe_levels, room = kernel.base / 2 - 1, fill, per_level
    if window_to_survey(compander, kernel):
        fill = sqrt(min(kernel.windows * block.loudest, block.energy) / layout.size) / block.peak
        room -= 0.5 * sqrt(kernel.reach) * kernel.l2
        per_level = kernel.error_of_peak + sqrt(block.loudest) / block.peak * kernel.l2
        levels = max(
            levels,
            room / (per_level + kernel.error_of_norm),
            (room - 0.5 * kernel.error_of_norm) / (per_level + fill * kernel.error_of_norm),
        )
    levels = <int>min(levels, kernel.max_levels)
    return min(levels, compander.signal_levels) if compander.signal_levels else levels


cdef inline double loudest_result(const CompandedKernel *kernel, double rms) noexcept nogil:
    """Return the largest root mean square allowed of inexact outputs, for samples of `rms`.

    The lowest slot's error grows with the outputs, and quantization noise does not. Where the
    levels were given, that error must not exceed that noise. The result is infinite if no output
    can be so loud.
    """
    if not kernel.noise:
        return INFINITY
    cdef double maximum = (
        sqrt((kernel.l2 * kernel.l2 + kernel.terms * rms * rms) / 12) / kernel.noise
    )
    return maximum if maximum < kernel.l1 * rms else INFINITY
