"""The loops that find runs of one value, flat windows and ties, and fill the flat windows."""

cimport numpy as cnp
from cython cimport floating
from libc.math cimport fabs
from libc.string cimport memcpy

from packconv._engine.arrays cimport indices_of
from packconv._engine.job cimport MAX_AXES
from packconv._engine.runs cimport Run, Samples, have_equal_bits, next_run, run_around, skip_unequal

import numpy as np

cnp.import_array()

# The pairs of neighbours to compare in an array, as nested loops with the longest stride outermost.
ctypedef struct Probes:
    Samples row
    Py_ssize_t length, minimum
    int ndim, along  # the latter is the loop that moves along a row
    Py_ssize_t[MAX_AXES] counts, strides


cdef bint probe(const Probes *probes, const char *pair, int loop, Py_ssize_t at) noexcept nogil:
    """Return whether the loops from `loop` inwards find a run. `pair` is a row's sample `at`."""
    cdef Py_ssize_t i = 0, minimum = probes.minimum
    cdef Py_ssize_t step = minimum - 1 if loop == probes.along else 0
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
        run = run_around(row, place, max(place - minimum, 0), min(place + minimum, probes.length))
        if run.hi - run.lo >= minimum:
            return True
        i += 1


def has_run(cnp.ndarray rows not None, Py_ssize_t minimum):
    """Return whether any row, along the last axis, repeats one value `minimum` times running."""
    cdef int last = rows.ndim - 1, loop, axis
    cdef bint found
    cdef Probes probes
    if not cnp.PyArray_SIZE(rows) or minimum > rows.shape[last]:
        return False
    if minimum < 2:
        return True
    probes.row = Samples(NULL, cnp.PyArray_ITEMSIZE(rows), rows.strides[last])
    probes.length, probes.minimum, probes.ndim = rows.shape[last], minimum, rows.ndim
    loops = [(rows.shape[axis] > 1, -abs(rows.strides[axis]), axis) for axis in range(rows.ndim)]
    for loop, (_, _, axis) in enumerate(sorted(loops)):
        probes.counts[loop], probes.strides[loop] = rows.shape[axis], rows.strides[axis]
        if axis == last:
            probes.along, probes.counts[loop] = loop, (probes.length - 2) // (minimum - 1) + 1
            probes.strides[loop] *= minimum - 1
    with nogil:
        found = probe(&probes, cnp.PyArray_BYTES(rows), 0, 0)
    return found


ctypedef struct Span:
    Py_ssize_t line, lo, hi


cdef inline Span *spans_in(cnp.ndarray array) noexcept nogil:
    return <Span *>cnp.PyArray_DATA(array)


cdef inline Py_ssize_t last_stride(cnp.ndarray array) noexcept nogil:
    return cnp.PyArray_STRIDE(array, cnp.PyArray_NDIM(array) - 1)


cdef Py_ssize_t end_of_flat(
    Samples row, const Py_ssize_t *across, Py_ssize_t count, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """Return the first place in lo .. hi - 1 where a line at `across` differs, or else `hi`."""
    cdef const char *value = row.data + lo * row.stride
    cdef Py_ssize_t at, k
    for at in range(lo, hi if count else lo):
        for k in range(count):
            if not have_equal_bits(row.data + at * row.stride + across[k], value, row.size):
                return at
    return hi


def find_flat_stretches(
    cnp.ndarray samples not None,
    cnp.ndarray lines not None,
    cnp.ndarray across not None,
    Py_ssize_t minimum,
    Py_ssize_t taps,
):
    """Return the spans of the runs of `minimum` samples or more, and those of the flat stretches.

    A flat stretch is at least `taps` samples of a run, which the lines at the offsets `across` from
    its own repeat. `taps` is no less than `minimum`.
    """
    cdef Py_ssize_t length = samples.shape[samples.ndim - 1], line, lo, hi, found = 0, count = 0
    cdef cnp.ndarray flats = np.empty((lines.shape[0] * (length // taps), 3), np.intp)
    cdef cnp.ndarray runs = np.empty((lines.shape[0] * (length // minimum), 3), np.intp)
    cdef Samples row = Samples(NULL, samples.itemsize, last_stride(samples))
    cdef const Py_ssize_t *offsets = indices_of(lines, 1)
    cdef const Py_ssize_t *others = indices_of(across, 1)
    cdef Run run
    with nogil:
        for line in range(lines.shape[0]):
            row.data = cnp.PyArray_BYTES(samples) + offsets[line]
            run = next_run(row, 0, length, minimum)
            while run.lo < run.hi:
                spans_in(runs)[found] = Span(line, run.lo, run.hi)
                found, lo = found + 1, run.lo
                while run.hi - lo >= taps:
                    hi = end_of_flat(row, others, across.shape[0], lo, run.hi)
                    if hi - lo >= taps:
                        spans_in(flats)[count] = Span(line, lo, hi)
                        count += 1
                    lo = hi + 1
                run = next_run(row, run.hi, length, minimum)
    return runs[:found], flats[:count]


# A search for ties along one line. Strides and offsets count bytes.
ctypedef struct Search:
    const char *out
    const char *samples
    Py_ssize_t out_stride, sample_stride, line
    Py_ssize_t first, end  # the places that the whole line has
    const Py_ssize_t *beside
    Py_ssize_t besides, lag, gap
    double pace, gain, tolerance, minimum, greatest
    Span *ties
    Py_ssize_t count


cdef inline bint ties_with(
    const floating *neighbour, double value, double slack, double tolerance
) noexcept nogil:
    """Return whether an output is within rounding of its neighbour or, at their scale, of 0."""
    return min(fabs(value - neighbour[0]), fabs(value)) < slack + tolerance * fabs(neighbour[0])


cdef inline void add_tie(Search *search, Py_ssize_t at) noexcept nogil:
    cdef Span *last = search.ties + max(search.count - 1, 0)
    if search.count and last.line == search.line and at - last.hi < search.gap:
        last.hi = at + 1
    else:
        search.ties[search.count] = Span(search.line, at, at + 1)
        search.count += 1


cdef void search_span(Search *search, floating *kind, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Add the ties among those outputs of the line. `kind` only gives their type."""
    cdef Search s = search[0]
    cdef Py_ssize_t at, k, step = s.lag * s.out_stride
    cdef const char *output
    cdef const char *sample
    cdef double value, slack
    cdef bint tied
    for at in range(lo, hi):
        output = s.out + at * s.out_stride
        sample = s.samples + <Py_ssize_t>(at * s.pace) * s.sample_stride
        value = (<floating *>output)[0]
        slack = s.tolerance * (fabs(value) + s.gain * fabs((<floating *>sample)[0]))
        tied = min(value - s.minimum, s.greatest - value) < slack
        if at - s.lag >= s.first:
            tied |= ties_with(<floating *>(output - step), value, slack, s.tolerance)
        if at + s.lag < s.end:
            tied |= ties_with(<floating *>(output + step), value, slack, s.tolerance)
        for k in range(s.besides):
            if s.beside[k]:
                tied |= ties_with(<floating *>(output + s.beside[k]), value, slack, s.tolerance)
        if tied:
            add_tie(search, at)


def find_ties(
    cnp.ndarray out not None,
    cnp.ndarray samples not None,
    cnp.ndarray lines not None,
    cnp.ndarray searched not None,
    cnp.ndarray skipped not None,
    *,
    tuple whole,
    Py_ssize_t lag,
    Py_ssize_t gap,
    double pace,
    double gain,
    double tolerance,
    tuple extremes,
):
    """Return the spans of the outputs that may tie, among those `searched` and not `skipped`.

    Outputs up to `gap` apart share a span. Both arrays are of one real type. Each row of `lines`
    has a line's offsets in both, and then the offsets from it of its neighbours in `out`, or 0 for
    none. An output's other neighbours are `lag` places away, if that is within the range `whole`.
    Its products' magnitudes add up to about `gain` times the sample at `pace` times its place.
    """
    cdef Py_ssize_t length = out.shape[out.ndim - 1], i, at = 0, end, skip = 0
    cdef cnp.ndarray ties = np.empty((lines.shape[0] * (length // (gap + 1) + 1), 3), np.intp)
    cdef bint is_double = out.itemsize == 8
    cdef const Span *wanted = <Span *>indices_of(searched, 2)
    cdef const Span *left_out = <Span *>indices_of(skipped, 2)
    cdef const Py_ssize_t *table = indices_of(lines, 2)
    cdef const Py_ssize_t *offsets
    cdef Search search
    search.out_stride, search.sample_stride = last_stride(out), last_stride(samples)
    (search.first, search.end), (search.minimum, search.greatest) = whole, extremes
    search.besides, search.lag, search.gap = lines.shape[1] - 2, lag, gap
    search.pace, search.gain, search.tolerance = pace, gain, tolerance
    search.ties, search.count, search.line = spans_in(ties), 0, -1
    with nogil:
        for i in range(searched.shape[0]):
            at = max(at, wanted[i].lo) if wanted[i].line == search.line else wanted[i].lo
            search.line = wanted[i].line
            offsets = table + search.line * lines.shape[1]
            search.out = cnp.PyArray_BYTES(out) + offsets[0]
            search.samples = cnp.PyArray_BYTES(samples) + offsets[1]
            search.beside = offsets + 2
            while at < wanted[i].hi:
                while skip < skipped.shape[0] and left_out[skip].line < search.line:
                    skip += 1
                end = wanted[i].hi
                if skip < skipped.shape[0] and left_out[skip].line == search.line:
                    end = min(end, left_out[skip].lo)
                if is_double:
                    search_span(&search, <double *>NULL, at, end)
                else:
                    search_span(&search, <float *>NULL, at, end)
                at = max(at, end)
                if end < wanted[i].hi:
                    at, skip = max(at, left_out[skip].hi), skip + 1
    return ties[:search.count]


cdef inline void copy(char *to, const char *value, Py_ssize_t size) noexcept nogil:
    """Copy one value of 4, 8 or 16 bytes. Each constant size compiles to one move."""
    if size == 8:
        memcpy(to, value, 8)
    elif size == 4:
        memcpy(to, value, 4)
    else:
        memcpy(to, value, 16)


def fill_spans(
    cnp.ndarray out not None,
    cnp.ndarray lines not None,
    cnp.ndarray spans not None,
    cnp.ndarray table not None,
    cnp.ndarray rows not None,
    Py_ssize_t phase,
):
    """Fill each span from its row of a table, which is contiguous and of the type of `out`.

    The places of a line take the table's columns in turn, starting with the column `phase`.
    """
    cdef Py_ssize_t size = out.itemsize, stride = last_stride(out), phases = table.shape[1]
    cdef Py_ssize_t s, at, column
    cdef const Span *filled = <Span *>indices_of(spans, 2)
    cdef const Py_ssize_t *offsets = indices_of(lines, 1)
    cdef const Py_ssize_t *row = indices_of(rows, 1)
    cdef const char *values
    cdef char *line
    with nogil:
        for s in range(spans.shape[0]):
            line = cnp.PyArray_BYTES(out) + offsets[filled[s].line]
            values = cnp.PyArray_BYTES(table) + row[s] * phases * size
            column = (phase + filled[s].lo) % phases
            for at in range(filled[s].lo, filled[s].hi):
                copy(line + at * stride, values + column * size, size)
                column = column + 1 if column + 1 < phases else 0
