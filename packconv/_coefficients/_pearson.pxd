"""The statistics of windows, for compiled code: the loops of _windows.pyx, and a direct sum."""

from libc.math cimport NAN, isnan

from packconv._coefficients.windows cimport Pivot, Sums, WindowLoops
from packconv._packing._in_use cimport unit_scale

cdef const WindowLoops *window_loops_in_use[2]  # for float32 and float64


cdef inline const WindowLoops *window_loops(Py_ssize_t real_size) noexcept nogil:
    return window_loops_in_use[real_size == 8]


cdef inline double sum_deviations(
    const double *x, const double *taps, Py_ssize_t length, int n_parts, bint centres, Pivot *pivot,
    Sums *sums,
) noexcept nogil:
    """Sum one window's products with the conjugate `taps`, and return its energy, or NaN in a gap.

    Both are of the samples times ``pivot.scale``, and about their mean if it `centres`.
    """
    cdef Py_ssize_t n = length * n_parts
    pivot.n_parts, pivot.scale = n_parts, 1
    pivot.value[0] = x[0] if centres else 0
    pivot.value[1] = x[1] if centres and n_parts == 2 else 0
    window_loops(8).sum_window(x, taps, n, pivot, sums)
    if not 1e-250 < sums.energy < 1e250:
        pivot.scale = unit_scale(x, n)
        if isnan(pivot.scale):
            return NAN
        pivot.value[0] *= pivot.scale
        pivot.value[1] *= pivot.scale
        window_loops(8).sum_window(x, taps, n, pivot, sums)
    if not centres:
        return sums.energy
    if (sums.total[0] ** 2 + sums.total[1] ** 2) / length > 0.9 * sums.energy:  # it would cancel
        pivot.value[0] += sums.total[0] / length
        pivot.value[1] += sums.total[1] / length
        window_loops(8).sum_window(x, taps, n, pivot, sums)
    return sums.energy - (sums.total[0] ** 2 + sums.total[1] ** 2) / length
