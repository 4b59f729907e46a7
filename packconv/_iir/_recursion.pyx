"""SciPy's recursions, with a row in each lane of a vector.

Every operation is SciPy's, in its order, and none is fused. So each lane has SciPy's bits.
"""

from cpython.pycapsule cimport PyCapsule_New

from packconv._iir.recursion cimport MAX_STATES, Recursion, Rows, Sections
from packconv._packing.lanes cimport V, lane, load, real, splat, store, transpose_square, vec

cdef enum:
    ALONE = 4  # samples that a lone row takes at a time


cdef inline void biquad(const real *c, vec *z, vec *samples, int count) noexcept nogil:
    cdef vec first = z[0], second = z[1], x, y
    cdef int i
    for i in range(count):
        x = samples[i]
        y = samples[i] = splat(c[0]) * x + first
        first = splat(c[1]) * x - splat(c[4]) * y + second
        second = splat(c[2]) * x - splat(c[5]) * y
    z[0], z[1] = first, second


cdef inline void direct_form(
    const real *b, Py_ssize_t order, vec *z, vec *samples, int count
) noexcept nogil:
    cdef const real *a = b + order + 1
    cdef vec first = z[0], x, y
    cdef Py_ssize_t i, k
    for i in range(count):
        x = samples[i]
        y = samples[i] = first + splat(b[0]) * x
        first = (z[1] + x * splat(b[1]) if order > 1 else x * splat(b[1])) - y * splat(a[1])
        for k in range(2, order):
            z[k - 1] = z[k] + x * splat(b[k]) - y * splat(a[k])
        if order > 1:
            z[order - 1] = x * splat(b[order]) - y * splat(a[order])
    z[0] = first


cdef inline void advance(const Sections *sections, vec *z, vec *samples, int count) noexcept nogil:
    """Filter a few samples in place. They are few so that the processor overlaps the sections."""
    cdef const real *coefficients = <const real *>sections.coefficients
    cdef Py_ssize_t section
    if not sections.is_sos:
        direct_form(coefficients, sections.order, z, samples, count)
        return
    for section in range(sections.count):
        biquad(coefficients + 6 * section, z + 2 * section, samples, count)


cdef void filter_alone(
    Sections sections, const real *x, real *y, Py_ssize_t length, real *states
) noexcept nogil:
    """Filter one row, with the same values in every lane."""
    cdef vec[MAX_STATES] z
    cdef vec[ALONE] samples
    cdef Py_ssize_t size = sections.count * sections.order, at = 0, i
    for i in range(size):
        z[i] = splat(states[i])
    while at + ALONE <= length:
        for i in range(ALONE):
            samples[i] = splat(x[at + i])
        advance(&sections, z, samples, ALONE)
        for i in range(ALONE):
            y[at + i] = lane(samples[i], 0)
        at += ALONE
    for i in range(at, length):
        samples[0] = splat(x[i])
        advance(&sections, z, samples, 1)
        y[i] = lane(samples[0], 0)
    for i in range(size):
        states[i] = lane(z[i], 0)


cdef void filter_together(Sections sections, const Rows *rows, Py_ssize_t length) noexcept nogil:
    """Filter a multiple of V samples of each row. Spare lanes repeat the last row."""
    cdef vec[MAX_STATES] z
    cdef vec[V] samples
    cdef const char *x[V]
    cdef char *y[V]
    cdef real *states = <real *>rows.states
    cdef Py_ssize_t size = sections.count * sections.order, square, row, i, k
    for i in range(V):
        row = min(i, rows.count - 1)
        x[i], y[i] = rows.x + row * rows.x_pitch, rows.y + row * rows.y_pitch
        for k in range(size):
            (<real *>z)[k * V + i] = states[row * size + k]
    for square in range(length // V):
        for i in range(V):
            samples[i] = load(x[i], square * V, False)
        transpose_square(samples)
        advance(&sections, z, samples, V)
        transpose_square(samples)
        for i in range(V):
            store(y[i], square * V, samples[i], False)
    for i in range(rows.count):
        for k in range(size):
            states[i * size + k] = (<real *>z)[k * V + i]


cdef void filter_rows(const Sections *sections, const Rows *rows) noexcept nogil:
    cdef Py_ssize_t done = rows.length // V * V if rows.count > 1 else 0, row
    if done:
        filter_together(sections[0], rows, done)
    for row in range(rows.count if done < rows.length else 0):
        filter_alone(
            sections[0], <const real *>(rows.x + row * rows.x_pitch) + done,
            <real *>(rows.y + row * rows.y_pitch) + done, rows.length - done,
            <real *>rows.states + row * sections.count * sections.order,
        )


cdef Recursion recursion = filter_rows

LOOPS = PyCapsule_New(&recursion, "packconv.loops", NULL)
