# Tells whether an array has any run of one repeated value, at little cost if it has none.

cimport numpy as cnp

from packconv._blocks.block.runs cimport Run, Samples, run_around, skip_unequal
from packconv._blocks.scheduler.grid cimport MOST_AXES


# The pairs of neighbours to compare in an array, as nested loops with the longest stride outermost.
ctypedef struct Probes:
    Samples row
    Py_ssize_t length, least
    int ndim, along  # the latter is the loop that moves along a row
    Py_ssize_t[MOST_AXES] counts, strides


cdef bint probe(const Probes *probes, const char *pair, int loop, Py_ssize_t at) noexcept nogil:
    """Return whether the loops from `loop` inwards find a run. `pair` is a row's sample `at`."""
    cdef Py_ssize_t i = 0, least = probes.least, step = least - 1 if loop == probes.along else 0
    cdef Py_ssize_t stride = probes.strides[loop], count = probes.counts[loop], place
    cdef Samples row = probes.row
    cdef Run run
    if loop < probes.ndim - 1:
        for i in range(count):
            if probe(probes, pair + i * stride, loop + 1, at + i * step):
                return True
        return False
    while True:
        i += skip_unequal(row, pair + i * stride, stride, count - i)
        if i == count:
            return False
        place = at + i * step
        row.data = pair + i * stride - place * row.stride
        run = run_around(row, place, max(place - least, 0), min(place + least, probes.length))
        if run.hi - run.lo >= least:
            return True
        i += 1


def has_run(cnp.ndarray rows not None, Py_ssize_t least):
    """Return whether any row, along the last axis, repeats one value `least` times running."""
    cdef int last = rows.ndim - 1, loop, axis
    cdef bint found
    cdef Probes probes
    if not cnp.PyArray_SIZE(rows) or least > rows.shape[last]:
        return False
    if least < 2:
        return True
    probes.row = Samples(NULL, cnp.PyArray_ITEMSIZE(rows), rows.strides[last])
    probes.length, probes.least, probes.ndim = rows.shape[last], least, rows.ndim
    loops = [(rows.shape[axis] > 1, -abs(rows.strides[axis]), axis) for axis in range(rows.ndim)]
    for loop, (_, _, axis) in enumerate(sorted(loops)):
        probes.counts[loop], probes.strides[loop] = rows.shape[axis], rows.strides[axis]
        if axis == last:
            probes.along, probes.counts[loop] = loop, (probes.length - 2) // (least - 1) + 1
            probes.strides[loop] *= least - 1
    with nogil:
        found = probe(&probes, cnp.PyArray_BYTES(rows), 0, 0)
    return found
