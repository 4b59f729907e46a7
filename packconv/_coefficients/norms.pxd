"""The last step of a correlation coefficient."""

from libc.math cimport INFINITY, fabs, hypot, sqrt


cdef inline double divide_by_norms(
    double *product, int n_parts, double energy, double other_energy
) noexcept nogil:
    """Make a product of deviations a coefficient, or 0 if a side is flat. Return the norms'."""
    cdef double norm = sqrt(energy) * sqrt(other_energy)
    cdef double size = fabs(product[0]) if n_parts == 1 else hypot(product[0], product[1])
    cdef double scale = max(norm, size) if norm > 0 else INFINITY
    product[0] /= scale
    if n_parts == 2:
        product[1] /= scale
    return norm
