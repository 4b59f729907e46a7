from packconv._packing.loops cimport Survey


# A scheme on one core at one size.
ctypedef struct RowLayout:
    int slots
    bint symmetric
    Py_ssize_t word  # bytes in one of the core's reals
    Py_ssize_t size  # reals in one of its rows
    bint direct  # it sums products, so integers stay integers
    double rounding, usual_rounding  # the methods of Backend
    double per_l1, per_l2  # Backend.worst_error, for each unit of the kernel's two norms

# What is known before any kernel is seen.
ctypedef struct Compander:
    RowLayout own
    RowLayout sized_for  # `own`, or the packing that it stands in for on the same values
    double signal_levels, kernel_levels  # 0 to have them chosen
    double density  # the share of the taps that are not padding
    bint checked  # choose them for the bound on the error, and not for the error itself
    double outside_rounding  # outside the core, relative to the signal times the kernel's 1-norm

# One kernel. Norms and errors are in levels.
ctypedef struct CompandedKernel:
    double levels  # K_q
    double level_size
    double base
    double l1, l2
    Py_ssize_t reach  # reals of the signal that one slot depends on
    double terms  # how many of those meet a tap that is not padding
    double windows  # of `reach` reals, to cover what one slot of a row holds
    # `sized_for`'s worst error for each signal level: the part that follows the row's peak,
    # and the part that follows its 2-norm, at full scale.
    double error_of_peak, error_of_norm
    double always_safe_levels  # up to this S_q any signal is safe,
    double most_levels  # and beyond this none is packed
    # `own`'s worst error: for each signal level, plus for each unit of the row's 2-norm.
    double worst_per_level, worst_per_norm
    double exact_levels  # up to this S_q the lowest slot is exact too
    double noise  # the lowest slot's usual error, relative to the output

cdef double *compand_kernel(
    const Compander *compander, const double *kernel, Py_ssize_t n, int parts,
    Survey norms, CompandedKernel *result, double *quantized, double *packed,
) noexcept nogil
cdef Py_ssize_t window_to_survey(
    const Compander *compander, const CompandedKernel *kernel
) noexcept nogil
cdef double safe_levels(
    const Compander *compander, const CompandedKernel *kernel, Survey block
) noexcept nogil
cdef double loudest_result(const CompandedKernel *kernel, double rms) noexcept nogil
