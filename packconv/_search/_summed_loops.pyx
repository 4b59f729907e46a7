"""The vector loops of the summed screen, in float32. docs/bounds.md derives their bounds.

Every array has room for a few vectors past its end.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, fabs, sqrt, sqrtf
from libc.string cimport memset

from packconv._packing.lanes cimport (
    V, any_at_most, larger, largest_lane, load, magnitude, multiply_add, smaller, splat,
    square_root, store, sum_lanes, vec,
)
from packconv._search.summed cimport (
    BATCH, BIN, EACH_ROW, JOINT, PLAIN, SAMPLED, Candidate, Estimate, Input, Normalization,
    SummedLoops, Term, Terms, Window,
)


cdef extern from *:
    """
    #define LOUDEST 1e15f    /* a sample is clipped to this, so that no square overflows */
    #define MAX_SQUARES 1e29f /* which shows that no sample of a window was */
    #define MIN_SQUARES 1e-24f
    #define MAX_OFFSET 16.f  /* a window's 2-norm, over that about its mean */
    """
    const float LOUDEST, MAX_SQUARES, MIN_SQUARES, MAX_OFFSET

cdef enum:
    CHUNK = 2048  # windows whose partial sums stay in the first cache
    CACHED_TERMS = 4  # whose samples and taps stay there from one batch to the next


cdef bint narrow(const Input *input, const double *x, double pivot, double scale) noexcept nogil:
    """Set the samples to x about the pivot, times `scale`. Return whether any was not finite."""
    cdef float *samples = input.samples
    cdef Py_ssize_t n = input.count + input.window.taps - 1, i, gaps = 0
    cdef float value
    for i in range(n):
        gaps |= not fabs(x[i]) <= DBL_MAX
        value = <float>((x[i] - pivot) * scale if fabs(x[i]) <= DBL_MAX else 0)
        samples[i] = min(max(value, -LOUDEST), LOUDEST)
    memset(samples + n, 0, 16 * BIN)
    return gaps != 0


cdef void sum_windows(
    const Input *input, const Window *window, const float *x, const float *y, Py_ssize_t count,
    float *sums,
) noexcept nogil:
    """Sum x over so many windows, times y if there is one. A sum holds only its own samples."""
    cdef float *partial = input.sums + 4 * input.pitch
    cdef Py_ssize_t chunk = max(<Py_ssize_t>CHUNK, window.taps // V * 2 * V), first = 0
    cdef Py_ssize_t windows, length, width, piece, shift, i
    cdef vec total
    while first < count:
        windows, width = min(chunk, count - first), 1
        length = windows + window.taps - 1
        for i in range((length + V - 1) // V):
            total = load(x, first + i * V, False)
            store(partial, i * V, total * load(y, first + i * V, False) if y else total, False)
        for piece in range(window.piece_count):
            while width < 1 << window.pieces[2 * piece]:
                length -= width
                for i in range((length + V - 1) // V):
                    total = load(partial, i * V, False) + load(partial, i * V + width, False)
                    store(partial, i * V, total, False)
                width *= 2
            shift = window.pieces[2 * piece + 1]
            for i in range((windows + V - 1) // V):
                total = load(sums, first + i * V, False) if piece else splat(0)
                store(sums, first + i * V, total + load(partial, i * V + shift, False), False)
        first += chunk


cdef inline void sum_for_means(const Input *input, const float *x, float *sums) noexcept nogil:
    if input.window.share:
        sum_windows(input, &input.window, x, NULL, input.count, sums)
    else:
        memset(sums, 0, 4 * input.count)


cdef bint measure(const Input *input) noexcept nogil:
    """Set the windows' deviations. Return whether float32 could not tell some."""
    cdef float *sums = input.sums
    cdef float *squares = sums + input.pitch
    cdef float *deviations = input.deviations
    cdef float share = input.window.share, energy
    cdef Py_ssize_t i
    cdef bint is_known, all_known = True
    sum_for_means(input, input.samples, sums)
    sum_windows(input, &input.window, input.samples, input.samples, input.count, squares)
    for i in range(input.count):
        energy = squares[i] - sums[i] * share * sums[i]
        is_known = (MIN_SQUARES < squares[i]) & (squares[i] < MAX_SQUARES)
        is_known &= squares[i] < MAX_OFFSET * MAX_OFFSET * energy
        deviations[i] = sqrtf(energy) if is_known else <float>INFINITY
        all_known &= is_known
    return not all_known


cdef inline void reduce_bins(
    const Input *input, const float *values, float sign, float *bins
) noexcept nogil:
    """Give each bin the greatest of its own values and the next bin's, or with -1 the least."""
    cdef Py_ssize_t count = input.count // BIN, index, i
    cdef vec top
    for index in range(count):
        top = load(values, index * BIN, False) * splat(sign)
        for i in range(1, BIN // V):
            top = larger(top, load(values, index * BIN + i * V, False) * splat(sign))
        bins[index] = largest_lane(top)
    for index in range(count - 1):
        bins[index] = max(bins[index], bins[index + 1]) * sign
    bins[count - 1] *= sign


cdef inline void apply_gains(const Input *input, float *gains) noexcept nogil:
    """Multiply each sample by the mean gain of the windows that hold it.

    The windows before the first and after the last count as those two.
    """
    cdef Py_ssize_t taps = input.window.taps, n = input.count + taps - 1, i
    cdef const float *deviations = input.deviations
    cdef const float *x = input.samples
    cdef float *y = input.companded
    cdef float *own = gains + taps - 1
    cdef float share = 1.0 / taps
    for i in range(input.count):
        own[i] = <float>1 / deviations[i] if deviations[i] else <float>0
    for i in range(taps - 1):
        gains[i], own[input.count + i] = own[0], own[input.count - 1]
    sum_windows(input, &input.span, gains, NULL, n, y)
    for i in range(n):
        y[i] = min(max(x[i] * (y[i] * share), -MAX_OFFSET), MAX_OFFSET)


cdef inline void bound_companding(const Input *input) noexcept nogil:
    """Leave in the first sums each window's squared distance from its own scaled samples."""
    cdef float *sums = input.sums
    cdef float *squares = sums + input.pitch
    cdef float *gains = sums + 2 * input.pitch
    cdef float *other = sums + 3 * input.pitch
    cdef const float *deviations = input.deviations
    cdef const float *y = input.companded
    cdef float share = input.window.share, guard = 6 * input.window.rounding, gain, mean
    cdef Py_ssize_t i
    apply_gains(input, gains)
    gains += input.window.taps - 1
    # The sum of (gain * x - y) ** 2 less its mean's share, a term at a time.
    sum_for_means(input, y, other)
    for i in range(input.count):
        gain, mean = gains[i], gains[i] * sums[i] - other[i]
        sums[i] = gain * squares[i] * gain * (1 + guard) - mean * share * mean
    sum_windows(input, &input.window, input.samples, y, input.count, other)
    sum_windows(input, &input.window, y, y, input.count, squares)
    for i in range(input.count):
        mean = sums[i] - <float>2 * gains[i] * other[i] + squares[i] * (1 + guard)
        # A coefficient that is not known may be 1, and (1 + e) ** 2 is at most this.
        sums[i] = <float>2 + <float>2 * mean if deviations[i] > LOUDEST else mean


cdef const float *compand(const Input *input, Normalization normalization) noexcept nogil:
    """Return the samples to transform, of an input that has been measured.

    This sets the energies, and leaves the squares of the slacks in the first sums.
    """
    cdef float *sums = input.sums
    cdef const float *squares = sums + input.pitch
    cdef const float *deviations = input.deviations
    cdef Py_ssize_t i
    if input.bin_live:
        for i in range(input.count):
            input.companded[i] = deviations[i] != 0
        reduce_bins(input, input.companded, -1, input.bin_live)
    if normalization == JOINT:
        for i in range(input.count):
            sums[i] = <float>0 if deviations[i] > LOUDEST else deviations[i] * deviations[i]
        reduce_bins(input, sums, -1, input.bin_energies)
    if normalization == EACH_ROW:
        bound_companding(input)
    else:  # the product of a window in a gap should be 0, and that of a clipped one is unknown
        for i in range(input.count):
            sums[i] = <float>0 if deviations[i] else <float>1.01 * squares[i]
            sums[i] = sums[i] if squares[i] < MAX_SQUARES else <float>INFINITY
    return input.companded if normalization == EACH_ROW else input.samples


cdef void finish_slacks(const Input *input, const float *roundings) noexcept nogil:
    """Set the slacks from the squares that `compand` has left, and the `roundings` of each bin."""
    cdef Py_ssize_t i
    cdef vec slack
    for i in range(input.count // V):
        slack = square_root(larger(splat(0), load(input.sums, i * V, False)))
        store(input.slacks, i * V, slack + splat(roundings[<size_t>i * V // BIN]), False)
    reduce_bins(input, input.slacks, 1, input.bin_slacks)


cdef inline vec cutoffs_at(const Terms *terms, Py_ssize_t at, bint of_bins) noexcept nogil:
    """Return the cutoffs of the windows from `at` on, or of the bins."""
    cdef vec total = splat(0), squares = splat(0), needed = splat(terms.threshold), slack
    cdef const float *slacks = (terms.bin_slacks if of_bins else terms.slacks) + at
    cdef const Term *term
    if terms.full:
        for term in terms.terms[:terms.count]:
            if of_bins:
                slack = load(terms.bin_live, term.bin_place + at, False)
            else:
                slack = load(terms.deviations, term.place + at, False)
                slack = smaller(slack * splat(1e20), splat(1))
            squares = multiply_add(slack, splat(term.weight * term.weight), squares)
        needed = larger(square_root(squares) * splat(terms.full / terms.weight_norm), needed)
        squares = splat(0)
    for term in terms.terms[:terms.count]:
        slack = load(slacks, term.bin_place if of_bins else term.place, False) * splat(term.norm)
        total, squares = total + slack, multiply_add(slack, slack, squares)
    if terms.factor:  # an error that all terms share grows with the score
        total = smaller(larger(square_root(squares) * splat(terms.factor), total * needed), total)
    if of_bins and terms.normalization == JOINT:
        squares = splat(0)
        for term in terms.terms[:terms.count]:
            slack = load(terms.bin_energies, term.bin_place + at, False)
            squares = multiply_add(slack, splat(term.weight), squares)
        needed = needed * square_root(squares)
    needed = (needed - total * splat(1.001) - splat(terms.slack)) * splat(terms.scale)
    return larger(needed, splat(-INFINITY))  # in the place of NaN


cdef void find_cutoffs(const Terms *terms, Py_ssize_t bins) noexcept nogil:
    cdef Py_ssize_t index
    for index in range((bins + V - 1) // V):
        store(terms.cutoffs, index * V, cutoffs_at(terms, index * V, True), False)


cdef Py_ssize_t list_candidates(
    const Terms *terms, const float *products, Py_ssize_t first, Py_ssize_t end, Candidate *listed
) noexcept nogil:
    """List those of the windows first .. end - 1 that reach their cutoffs, and return how many.

    `products` begins at the first, which begins a bin.
    """
    cdef Py_ssize_t at = first, count = 0, i
    cdef const float *of_bins = terms.cutoffs
    cdef bint absolute = terms.absolute
    cdef vec heights, cutoffs
    cdef float[V] margins
    while at < end:
        heights, cutoffs = load(products, at - first, False), splat(of_bins[<size_t>at // BIN])
        heights = magnitude(heights) if absolute else heights
        if any_at_most(cutoffs, heights):
            cutoffs = cutoffs_at(terms, at, False) if terms.normalization == EACH_ROW else cutoffs
            store(margins, 0, heights - cutoffs, False)
            for i in range(min(<Py_ssize_t>V, end - at) if any_at_most(cutoffs, heights) else 0):
                listed[count] = Candidate(at + i, products[at + i - first])
                count += not margins[i] < 0
        at += V
    return count


cdef Estimate estimate(const Terms *terms, Py_ssize_t window) noexcept nogil:
    """Return a window's score from direct sums in float32."""
    cdef vec total = splat(0), even, odd
    cdef double size = 0, energy = 0, live = 0
    cdef float deviation
    cdef const float *x
    cdef const float *taps
    cdef const Term *term
    cdef Py_ssize_t i
    for term in terms.terms[:terms.count]:
        deviation = terms.deviations[term.place + window]
        x, taps = terms.samples + term.place + window, term.taps
        if deviation > LOUDEST:
            return Estimate(0, INFINITY, 0)
        if not deviation:
            continue
        even, odd, live = splat(0), splat(0), live + term.weight * term.weight
        for i in range(<size_t>terms.taps // (2 * V)):
            even = multiply_add(load(x, 2 * i * V, False), load(taps, 2 * i * V, False), even)
            odd = multiply_add(load(x + V, 2 * i * V, False), load(taps + V, 2 * i * V, False), odd)
        if terms.normalization == EACH_ROW:
            total = multiply_add(even + odd, splat(<float>1 / deviation), total)
        else:
            total, size = total + even + odd, size + <double>term.norm * deviation
            energy += <double>term.weight * deviation * deviation
    live = sqrt(live) / terms.weight_norm
    if terms.normalization == PLAIN:
        return Estimate(sum_lanes(total), terms.tolerance * size + 1e-30, live)
    energy = sqrt(energy) if energy else 1
    return Estimate(sum_lanes(total) / energy, terms.tolerance + 1e-30 / energy, live)


cdef void find_gains(const Input *input, Normalization normalization) noexcept nogil:
    """For `sample`, put what each window's product is multiplied by in the place of its slack."""
    cdef const float *deviations = input.deviations
    cdef float *gains = input.slacks
    cdef float gain
    cdef Py_ssize_t i
    for i in range(input.count):
        gain = <float>1 / deviations[i] if normalization == EACH_ROW else <float>1
        gains[i] = <float>NAN if deviations[i] > LOUDEST else gain if deviations[i] else <float>0


cdef inline void sum_batch(
    const Terms *terms, Py_ssize_t first, const Py_ssize_t *windows, vec *sums
) noexcept nogil:
    """Add a few terms to a batch's sums. The taps are shifted, so that loads of samples align."""
    cdef vec[BATCH] totals, products
    cdef const float *x
    cdef const Term *term
    cdef Py_ssize_t shift, i, j
    cdef vec taps
    for j in range(BATCH):
        totals[j] = sums[j] if first else splat(0)
    for term in terms.terms[first:min(first + CACHED_TERMS, terms.count)]:
        shift = <size_t>(term.place + windows[0]) % V
        x, taps = terms.samples + term.place - shift, load(term.taps, -shift, False)
        for j in range(BATCH):
            products[j] = load(x, windows[j], False) * taps
        for i in range(1, <size_t>terms.taps // V + 1):
            x, taps = x + V, load(term.taps, i * V - shift, False)
            for j in range(BATCH):
                products[j] = multiply_add(load(x, windows[j], False), taps, products[j])
        x = terms.slacks + term.place
        for j in range(BATCH):
            totals[j] = multiply_add(products[j], splat(x[windows[j]]), totals[j])
    for j in range(BATCH):
        sums[j] = totals[j]


cdef void sample(
    const Terms *terms, const Py_ssize_t *windows, Py_ssize_t count, double *sums
) noexcept nogil:
    """Add up the terms of up to SAMPLED windows. A sum that float32 cannot tell is NaN."""
    cdef vec[SAMPLED] totals
    cdef Py_ssize_t group, i
    for group in range((terms.count + CACHED_TERMS - 1) // CACHED_TERMS):
        for i in range(count // BATCH):
            sum_batch(terms, group * CACHED_TERMS, windows + i * BATCH, totals + i * BATCH)
    for i in range(count):
        sums[i] = sum_lanes(totals[i])


cdef SummedLoops loops = SummedLoops(
    narrow, measure, compand, finish_slacks, find_cutoffs, list_candidates, estimate, find_gains,
    sample,
)

LOOPS = PyCapsule_New(&loops, "packconv.loops", NULL)
