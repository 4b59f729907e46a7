"""Tier 1.5: the loops that survey, compand, pack and unpack one block.

The module is built once per instruction set and hands the driver its functions, with the
native cores of the same build, in the capsule ``DISPATCH``. Equation numbers are the
paper's; docs/paper.md says where they had to change.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport fabs, isfinite
from libc.stdint cimport int64_t

from packconv._native.cores cimport pc_direct_f32, pc_direct_f64, pc_fft_f32, pc_fft_f64
from packconv._native.dispatch cimport Dispatch, Reals, Slots

# The caller's precision, and the core's.
ctypedef fused sample:
    float
    double

ctypedef fused word:
    float
    double

cdef enum:
    # Sums are kept in this many columns, so that they vectorize without reordering.
    COLUMNS = 64
    # `loudest` rounds magnitudes up to integers of at most this size.
    RULER = 1023


cdef inline double nearest(double x) noexcept nogil:
    """Round to the nearest integer, in a way that every instruction set vectorizes."""
    return (x + 6755399441055744.0) - 6755399441055744.0  # 1.5 * 2 ** 52


cdef inline double companded(sample x, double scale) noexcept nogil:
    """Equation (2)."""
    return nearest(<double>x * scale)


cdef double peak_of(const sample *x, Py_ssize_t n) noexcept nogil:
    cdef sample[COLUMNS] top, poison
    cdef sample size, most = 0, spoilt = 0
    cdef Py_ssize_t i, j, columns = min(n, <Py_ssize_t>COLUMNS)
    for j in range(COLUMNS):
        top[j] = poison[j] = 0
    for i in range(n // COLUMNS):
        for j in range(COLUMNS):  # vectorized
            size = <sample>fabs(x[i * COLUMNS + j])
            top[j] = size if size > top[j] else top[j]
            poison[j] += size - size
    x += n - n % COLUMNS
    for j in range(n % COLUMNS):
        top[j] = max(top[j], <sample>fabs(x[j]))
        poison[j] += x[j] - x[j]
    for j in range(columns):
        most = max(most, top[j])
        spoilt += poison[j]
    return most + spoilt


cdef double peak(Reals x, Py_ssize_t n) noexcept nogil:
    """The largest magnitude, or NaN if any value is not finite."""
    return peak_of(<double *>x.data, n) if x.size == 8 else peak_of(<float *>x.data, n)


cdef inline int ruled_energy(const sample *x, Py_ssize_t n, double scale) noexcept nogil:
    """In integers, whose sums the compiler may reorder."""
    cdef int size, energy = 0
    cdef Py_ssize_t i
    for i in range(n):  # vectorized
        size = <int>(fabs(x[i]) * scale) + 1
        energy += size * size
    return energy


cdef double loudest_of(
    const sample *x, Py_ssize_t n, Py_ssize_t window, double scale
) noexcept nogil:
    # A window lies within `reach` neighbouring strips, whose energies go round `recent`.
    cdef int64_t[32] recent
    cdef Py_ssize_t strip = (window // (16 * COLUMNS) + 1) * COLUMNS
    cdef Py_ssize_t reach = (window + strip - 2) // strip + 1, s, at = 0, stop
    cdef int64_t running = 0, most = 0, energy
    for s in range((n + strip - 1) // strip):
        energy = 0
        stop = min(n, at + strip)
        while at + COLUMNS <= stop:
            energy += ruled_energy(x + at, COLUMNS, scale)
            at += COLUMNS
        if at < stop:
            energy += ruled_energy(x + at, stop - at, scale)
        running += energy - (recent[(s - reach) & 31] if s >= reach else 0)
        recent[s & 31] = energy
        most = max(most, running)
    return <double>most / (RULER * RULER)


cdef double loudest(Reals x, Py_ssize_t n, Py_ssize_t window, double top) noexcept nogil:
    """An upper bound on the energy of any `window` neighbouring values of x / top."""
    if x.size == 8:
        return loudest_of(<double *>x.data, n, window, RULER / top)
    return loudest_of(<float *>x.data, n, window, RULER / top)


cdef void moments_of(
    const sample *x, Py_ssize_t n, double scale, double *energy, double *residue
) noexcept nogil:
    cdef double[COLUMNS] whole, lost
    cdef double value, error
    cdef Py_ssize_t i, j
    for j in range(COLUMNS):
        whole[j] = lost[j] = 0
    for i in range((n + COLUMNS - 1) // COLUMNS):
        for j in range(min(<Py_ssize_t>COLUMNS, n - i * COLUMNS)):  # vectorized
            value = x[i * COLUMNS + j] * scale
            error = value - nearest(value)
            whole[j] += value * value
            lost[j] += error * error
    energy[0] = residue[0] = 0
    for j in range(COLUMNS):
        energy[0] += whole[j]
        residue[0] += lost[j]


cdef void moments(
    Reals x, Py_ssize_t n, double scale, double *energy, double *residue
) noexcept nogil:
    """The energy of x * scale, and of what rounding that to integers takes away."""
    if x.size == 8:
        moments_of(<double *>x.data, n, scale, energy, residue)
    else:
        moments_of(<float *>x.data, n, scale, energy, residue)


cdef void scrub_of(sample *x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not isfinite(x[i]):
            x[i] = 0


cdef void scrub(Reals x, Py_ssize_t n) noexcept nogil:
    """Put zeros in place of NaN and infinity."""
    if x.size == 8:
        scrub_of(<double *>x.data, n)
    else:
        scrub_of(<float *>x.data, n)


cdef void convert_of(const sample *x, word *y, Py_ssize_t n, double scale) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):  # vectorized
        y[i] = <word>(x[i] * scale)


cdef void convert(Reals x, Reals y, Py_ssize_t n, double scale) noexcept nogil:
    """y = x * scale."""
    if x.size == 8 and y.size == 8:
        convert_of(<double *>x.data, <double *>y.data, n, scale)
    elif x.size == 8:
        convert_of(<double *>x.data, <float *>y.data, n, scale)
    elif y.size == 8:
        convert_of(<float *>x.data, <double *>y.data, n, scale)
    else:
        convert_of(<float *>x.data, <float *>y.data, n, scale)


cdef void pack_of(
    const sample *x, double *row, Py_ssize_t n, double c, Slots slots
) noexcept nogil:
    cdef Py_ssize_t i, j, gap = slots.gap
    cdef double base = slots.base
    if slots.symmetric and slots.parts == 1:  # equation (4), times the base
        for i in range(n):  # vectorized
            row[i] = companded(x[2 * i], c) * base + companded(x[2 * i + 1], c)
    elif slots.symmetric:
        for i in range(n // 2):  # vectorized
            for j in range(2):
                row[2 * i + j] = (
                    companded(x[4 * i + j], c) * base + companded(x[4 * i + 2 + j], c)
                )
    elif slots.count == 3:  # equation (7)
        for i in range(n):  # vectorized
            row[i] = (
                (companded(x[i], c) * base + companded(x[i + gap], c)) * base
                + companded(x[i + 2 * gap], c)
            )
    elif slots.count == 2:
        for i in range(n):  # vectorized
            row[i] = companded(x[i], c) * base + companded(x[i + gap], c)
    else:
        for i in range(n):  # vectorized
            row[i] = companded(x[i], c)


cdef void pack(Reals x, double *row, Py_ssize_t n, double scale, Slots slots) noexcept nogil:
    """Compand x and pack it into a row of n reals."""
    if x.size == 8:
        pack_of(<double *>x.data, row, n, scale, slots)
    else:
        pack_of(<float *>x.data, row, n, scale, slots)


cdef inline double take(double *packed, double weight, double inverse) noexcept nogil:
    """Remove the top slot, whose weight is a power of two, and return it. No digit is lost."""
    cdef double slot = nearest(packed[0] * inverse)
    packed[0] -= slot * weight
    return slot


cdef inline void unpack_pair(
    double earlier, double packed, sample *even, sample *odd, double base, double epsilon,
    double step,
) noexcept nogil:
    """Equations (12) to (16): the high slot and the previous low one add up to one output."""
    cdef double high = take(&packed, base * base, epsilon * epsilon)
    take(&earlier, base, epsilon)
    even[0] = <sample>((high + nearest(earlier)) * step)
    odd[0] = <sample>(nearest(packed * epsilon) * step)


cdef void unpack_of(const double *row, sample *y, double step, Slots slots) noexcept nogil:
    cdef Py_ssize_t i, j, gap = slots.gap
    cdef double base = slots.base, epsilon = 1 / slots.base, packed
    if slots.symmetric and slots.parts == 1:
        for i in range(gap):  # vectorized
            unpack_pair(row[i], row[i + 1], y + 2 * i, y + 2 * i + 1, base, epsilon, step)
    elif slots.symmetric:
        for i in range(gap // 2):  # vectorized
            for j in range(2):
                unpack_pair(
                    row[2 * i + j], row[2 * i + 2 + j], y + 4 * i + j, y + 4 * i + 2 + j,
                    base, epsilon, step,
                )
    elif slots.count == 3:
        for i in range(gap):  # vectorized
            packed = row[i]
            y[i] = <sample>(take(&packed, base * base, epsilon * epsilon) * step)
            y[i + gap] = <sample>(take(&packed, base, epsilon) * step)
            y[i + 2 * gap] = <sample>(nearest(packed) * step)
    elif slots.count == 2:
        for i in range(gap):  # vectorized
            packed = row[i]
            y[i] = <sample>(take(&packed, base, epsilon) * step)
            y[i + gap] = <sample>(nearest(packed) * step)
    else:
        for i in range(gap):  # vectorized
            y[i] = <sample>(nearest(row[i]) * step)


cdef void unpack(const double *row, Reals y, double step, Slots slots) noexcept nogil:
    """Unpack the core's output and undo the companding: count * gap reals."""
    if y.size == 8:
        unpack_of(row, <double *>y.data, step, slots)
    else:
        unpack_of(row, <float *>y.data, step, slots)


cdef Dispatch dispatch
dispatch.direct[0] = &pc_direct_f32
dispatch.direct[1] = &pc_direct_f64
dispatch.fft[0] = &pc_fft_f32
dispatch.fft[1] = &pc_fft_f64
dispatch.peak = peak
dispatch.loudest = loudest
dispatch.moments = moments
dispatch.scrub = scrub
dispatch.convert = convert
dispatch.pack = pack
dispatch.unpack = unpack

DISPATCH = PyCapsule_New(&dispatch, "packconv.dispatch", NULL)
