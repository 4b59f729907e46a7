"""Windows from which a mask leaves some samples out. Without one, a window is a single run."""

from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy, memset

# The runs of samples that count: for each, its start and then its length.
ctypedef struct Mask:
    const Py_ssize_t *runs
    Py_ssize_t run_count, count  # the latter of samples


cdef inline void compact(const Mask *mask, const double *x, int n_parts, double *y) noexcept nogil:
    """Copy the samples of one window that count."""
    cdef Py_ssize_t run, n
    for run in range(mask.run_count):
        n = mask.runs[2 * run + 1] * n_parts
        memcpy(y, x + mask.runs[2 * run] * n_parts, 8 * n)
        y += n


cdef inline void find_live_windows(
    const Mask *mask, const double *x, int n_parts, bint centres, Py_ssize_t count, char *live
) noexcept nogil:
    """Mark which of so many windows are not in a gap: they are finite, and not flat."""
    cdef Py_ssize_t run, length, i, finite, flat, last = n_parts - 1
    cdef const double *first = x + mask.runs[0] * n_parts
    cdef const double *y
    cdef double real, imag, last_real = 0, last_imag = 0
    cdef bint varies
    memset(live, 0, count)  # 1 is for a window that varies, and 2 for one that is not finite
    for run in range(mask.run_count):
        y, length, finite, flat = x + mask.runs[2 * run] * n_parts, mask.runs[2 * run + 1], 0, 0
        for i in range(1 - length, count):
            real, imag, y = y[0], y[last], y + n_parts
            finite = finite + 1 if isfinite(real) and isfinite(imag) else 0
            flat = flat + 1 if real == last_real and imag == last_imag else centres
            if centres:
                last_real, last_imag = real, imag
            if i >= 0:
                varies = flat < length or real != first[i * n_parts]
                live[i] |= varies | (imag != first[i * n_parts + last]) | (finite < length) << 1
    for i in range(count):
        live[i] = live[i] == 1


cdef inline void measure_masked(
    const Mask *mask, const double *x, int n_parts, bint centres, Py_ssize_t count, double *sums,
    double *energies,
) noexcept nogil:
    """Find the energies of so many windows to one part in 10,000, or give 0 where that fails.

    They are differences of running sums, for which `sums` has room: twice the samples, and two.
    """
    cdef Py_ssize_t last = 2 * mask.run_count - 2, run, start, end, i
    cdef Py_ssize_t length = count + mask.runs[last] + mask.runs[last + 1] - 1
    cdef double *squares = sums + length + 1
    cdef double share = centres / <double>mask.count, total, energy, whole = 0
    cdef int part
    memset(energies, 0, 8 * count)
    for part in range(n_parts):
        sums[0] = squares[0] = total = energy = 0
        for i in range(length):
            sums[i + 1] = total = total + x[i * n_parts + part]
            squares[i + 1] = energy = energy + x[i * n_parts + part] ** 2
        whole += energy
        for i in range(count):
            total = energy = 0
            for run in range(mask.run_count):
                start = i + mask.runs[2 * run]
                end = start + mask.runs[2 * run + 1]
                total += sums[end] - sums[start]
                energy += squares[end] - squares[start]
            energies[i] += energy - total * share * total
    # Only the roundings within a run differ between its two running sums.
    cdef double error = 2.3e-16 * whole * (mask.count + 4) * (1 + 2 * sqrt(length * share))
    for i in range(count):
        energies[i] = energies[i] if energies[i] > 1e4 * error else 0
