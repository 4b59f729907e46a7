"""The templates of a search, and the definition of a score, by direct sums in float64.

A score depends only on its window's samples. Every decision of a search is either made on these
scores or follows from bounds on them, so no screen, chunking or number of threads can change it.
"""

from cpython.object cimport PyObject
from libc.math cimport INFINITY, NAN, fabs, frexp, hypot, isfinite, isnan, ldexp, sqrt
from libc.string cimport memcmp, memset

from packconv._backends.cores cimport pc_core
from packconv._coefficients._pearson cimport sum_deviations
from packconv._coefficients.windows cimport Pivot, Sums
from packconv._engine._dispatch cimport vectors_for
from packconv._engine.memory cimport Arena, reserve_bytes
from packconv._engine.runs cimport Run, Samples, run_around
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous
from packconv._search.masks cimport Mask, compact


cdef extern from * nogil:
    void __builtin_prefetch(const void *address)

cdef enum:
    PACKED, SINGLE, DOUBLE  # the screens: a packing, float32 and float64
    SCREENS  # how many there are
    # These finish windows too: exact sums alone, and the screen of _summed.pyx.
    EXACT = 3
    SUMMED, STAGES

cdef enum:
    NEIGHBOURS = 2

cdef struct Scorer

# What is known of one window's score. Its height, by which it counts, is from `low` to `high`.
ctypedef struct Score:
    Py_ssize_t index
    double low, high
    double[2] value  # only if `low` equals `high`

# One channel of one template, as one screen has prepared it.
ctypedef struct Spectrum:
    bint is_claimed  # by the thread that prepares it
    bint ready
    char *memory  # which holds `data`; NULL until it is needed
    char *data
    # These describe a quantized template, in its levels.
    double norm, residue, total  # its 2-norm; that of what rounding took; the size of its sum

ctypedef struct Screen:
    int slots  # 0 if the screen is not in use
    Py_ssize_t real_size
    const pc_core *core  # NULL if the bank has a Python core
    const void *table
    double rounding  # the largest error of a product, over its block's and its template's 2-norms
    double nanoseconds  # for one buffer and one template
    Spectrum *spectra

# Each template has `terms` rows, and each row is matched with one channel. Lengths count samples.
ctypedef struct Bank:
    Py_ssize_t templates, terms, channels, taps
    int n_parts
    bint centres, normalizes, absolute  # whether means are removed; norms divided by; signs ignored
    bint is_joint
    const double *rows  # `taps` for each row, scaled so that no square leaves the range
    const double *scales  # for each row, what undoes that scaling, or its joint share
    const double *norms  # for each row
    const double *weights  # for each row
    const double *totals  # of each template's weights
    const double *weight_norms  # their 2-norms
    const Py_ssize_t *offsets  # for each row
    const Py_ssize_t *channel_of  # for each row
    const Py_ssize_t *min_offsets  # for each channel
    const Py_ssize_t *signal_rows  # for each channel, since a signal may have others too
    const Mask *masks  # the first leaves nothing out
    const Py_ssize_t *mask_of  # for each row
    bint has_masks
    Py_ssize_t reach  # from a window's index to just past the last sample that any row needs
    Py_ssize_t spread  # the most by which two offsets of one channel differ
    # A block has `size` samples and `hop` windows, and its energy is summed by `segment`s.
    Py_ssize_t size, hop, segment
    Screen[SCREENS] screens
    double base, signal_norm, template_norm  # of the packing; the norms are of a window, in levels
    double min_threshold  # under which the packing has no chance
    double sum_nanoseconds  # for one exact score
    Py_ssize_t kept_rows  # the others' spectra are made again each time
    PyObject *python_core
    # `compute_score`. Inlined copies of it might fuse different products, and so round differently.
    bint (*compute)(Scorer *, Py_ssize_t, Score *) noexcept nogil

# What one channel's last sums have shown, so that a gap or a flat stretch is not summed again.
ctypedef struct ChannelState:
    Run flat  # samples of one value
    Py_ssize_t first_gap, last_gap  # samples that are not finite
    Py_ssize_t row  # whose score on `flat` the rest describes
    bint counts
    double[2] value

# One thread's view of a tile. Window `index` begins at sample ``index - origin``.
cdef struct Scorer:
    const Bank *bank
    Contiguous samples
    Py_ssize_t origin
    # If `signal` has data, there is no tile. `samples` then has the rows of one template, for the
    # NEIGHBOURS windows on each side of one `index`.
    Strided signal
    Py_ssize_t length, template, index
    ChannelState *states  # for each row of `samples`
    double *compacted  # a masked window, and then its taps
    double live  # of the last score: the root of the share of the squared weights not in a gap
    Py_ssize_t sums  # how many rows it has summed,
    Py_ssize_t unavoidable  # and how many of those no finer screen would have saved


cdef inline Scorer *reserve_scorer(const Bank *bank, Arena *arena) noexcept:
    cdef Scorer *scorer = <Scorer *>reserve_bytes(arena, sizeof(Scorer))
    cdef Py_ssize_t size = max(bank.channels, bank.terms) * sizeof(ChannelState)
    cdef void *states = reserve_bytes(arena, size)
    cdef void *compacted = reserve_bytes(arena, bank.has_masks * 16 * bank.taps * bank.n_parts)
    if scorer:
        scorer.bank, scorer.sums, scorer.unavoidable, scorer.signal.data = bank, 0, 0, NULL
        scorer.states = <ChannelState *>memset(states, 0, size)
        scorer.compacted = <double *>compacted
    return scorer


cdef inline void forget(ChannelState *state) noexcept nogil:
    state.flat, state.first_gap, state.last_gap = Run(0, 0, -1), -1, -1


cdef inline void begin_tile(Scorer *scorer, Contiguous samples, Py_ssize_t origin) noexcept nogil:
    cdef Py_ssize_t channel
    scorer.samples, scorer.origin = samples, origin
    for channel in range(scorer.bank.channels):
        forget(&scorer.states[channel])


cdef inline void read_from(
    Scorer *scorer, Strided signal, Py_ssize_t origin, Py_ssize_t length, char *room
) noexcept nogil:
    """Have the scorer gather real windows as it needs them, into `room`."""
    cdef Py_ssize_t count = scorer.bank.taps + 2 * NEIGHBOURS
    scorer.signal, scorer.origin, scorer.length, scorer.template = signal, origin, length, -1
    scorer.samples = Contiguous(room, 1, scorer.bank.terms, count, 8 * count)


cdef inline void gather_windows(
    Scorer *scorer, Py_ssize_t template, Py_ssize_t index
) noexcept nogil:
    cdef const Bank *bank = scorer.bank
    cdef Py_ssize_t term, first, head
    cdef Strided source = scorer.signal
    cdef Contiguous target = Contiguous(NULL, 1, 1, 0, 0)
    cdef const Py_ssize_t *offsets = bank.offsets + template * bank.terms
    cdef const Py_ssize_t *channels = bank.channel_of + template * bank.terms
    scorer.template, scorer.index, index = template, index, index - NEIGHBOURS - scorer.origin
    for term in range(bank.terms):  # so that the rows wait for memory together
        first = bank.signal_rows[channels[term]] * source.row_stride
        first += (index + offsets[term]) * source.stride
        for head in range(min(scorer.samples.length * source.stride // 64 + 1, 16)):
            __builtin_prefetch(<void *>(<size_t>source.data + first + 64 * head))
    for term in range(bank.terms):
        first = index + offsets[term]
        head = max(-first, 0)
        target.length = min(scorer.samples.length, scorer.length - first) - head
        source.data = scorer.signal.data + bank.signal_rows[channels[term]] * source.row_stride
        source.data += (first + head) * source.stride
        target.data = <char *>(samples_of(scorer, term) + head)
        vectors_for(8).gather(&source, &target)
        forget(&scorer.states[term])


cdef inline const double *samples_of(const Scorer *scorer, Py_ssize_t channel) noexcept nogil:
    return <const double *>(scorer.samples.data + channel * scorer.samples.pitch)


cdef inline double sum_row(
    const Scorer *scorer, const double *x, Py_ssize_t row, double *value
) noexcept nogil:
    """Set `value` to the score of one channel, and return 1.

    In a joint search, ``value[2]`` gets a fixed multiple of the window's standard deviation.
    Return 0 instead if the window has no energy, and NaN if it is not finite.
    """
    cdef const Bank *bank = scorer.bank
    cdef const Mask *mask = &bank.masks[bank.mask_of[row]]
    cdef const double *taps = bank.rows + row * bank.taps * bank.n_parts
    cdef Pivot pivot
    cdef Sums sums
    cdef int part, own, theirs
    if mask.count < bank.taps:
        compact(mask, x, bank.n_parts, scorer.compacted)
        compact(mask, taps, bank.n_parts, scorer.compacted + bank.taps * bank.n_parts)
        x, taps = scorer.compacted, scorer.compacted + bank.taps * bank.n_parts
    cdef double energy = sum_deviations(
        x, taps, mask.count, bank.n_parts, bank.centres, &pivot, &sums
    )
    if not energy > 0:
        return NAN if isnan(pivot.scale) else 0
    for part in range(bank.n_parts):
        if bank.normalizes:
            value[part] = sums.product[part] / sqrt(energy)
        elif pivot.scale == 1:
            value[part] = sums.product[part] * bank.scales[row]
        else:  # both scales are powers of two, and their quotient may be out of range
            frexp(pivot.scale, &own)
            frexp(bank.scales[row], &theirs)
            value[part] = ldexp(sums.product[part], theirs - own)
    if bank.is_joint:
        value[2] = sqrt(energy / (4 * bank.taps)) / pivot.scale
    return 1


cdef inline void remember_gap(
    ChannelState *state, const double *samples, Py_ssize_t at, const Bank *bank
) noexcept nogil:
    cdef Py_ssize_t first = at * bank.n_parts, last = (at + bank.taps) * bank.n_parts - 1
    while first < last and isfinite(samples[first]):
        first += 1
    while first < last and isfinite(samples[last]):
        last -= 1
    state.first_gap, state.last_gap = first // bank.n_parts, last // bank.n_parts


cdef inline bint score_row(
    Scorer *scorer, Py_ssize_t row, Py_ssize_t channel, Py_ssize_t index, double *value
) noexcept nogil:
    """Set `value` to one channel's score. Return False instead if its window is in a gap."""
    cdef const Bank *bank = scorer.bank
    cdef ChannelState *state = &scorer.states[channel]
    cdef const double *samples = samples_of(scorer, channel)
    cdef Py_ssize_t at = index - scorer.origin + bank.offsets[row]
    if scorer.signal.data:
        at = index - scorer.index + NEIGHBOURS
    cdef Py_ssize_t end = at + bank.taps, size = 8 * bank.n_parts
    cdef const double *x = samples + at * bank.n_parts
    if at <= state.first_gap < end or at <= state.last_gap < end:
        return False
    cdef bint is_flat = state.flat.lo <= at and end <= state.flat.hi
    cdef bint may_be_flat = not is_flat and x[0] == x[(bank.taps - 1) * bank.n_parts]
    if may_be_flat and not memcmp(x, x + bank.n_parts, (bank.taps - 1) * size):
        is_flat, state.row = True, -1
        state.flat = run_around(Samples(<char *>samples, size, size), at, 0, scorer.samples.length)
    if is_flat:
        if state.row != row:
            state.row = row
            state.counts = not bank.centres and sum_row(scorer, x, row, state.value) == 1
        value[0], value[1] = state.value[0], state.value[1]
        return state.counts
    scorer.sums += 1
    cdef double outcome = sum_row(scorer, x, row, value)
    if isnan(outcome) and not bank.has_masks:
        remember_gap(state, samples, at, bank)
    return outcome == 1


cdef inline void set_value(const Bank *bank, Score *score, double real, double imag) noexcept nogil:
    """Make the score exact. A coefficient within rounding of 1 becomes 1, so that it can match."""
    cdef double size = hypot(real, imag) if bank.n_parts == 2 else fabs(real)
    if isnan(real) or isnan(imag):  # channels overflowed with opposite signs
        size = real = imag = 0
    if bank.normalizes and size > 1 - 1e-14:
        real, imag, size = real / size, imag / size, 1
    score.value[0], score.value[1] = real, imag
    score.low = score.high = size if bank.absolute else real


cdef inline bint compute_score(Scorer *scorer, Py_ssize_t template, Score *score) noexcept nogil:
    """Make the score exact. Return False if every channel that has a weight is in a gap."""
    cdef const Bank *bank = scorer.bank
    cdef Py_ssize_t term, channel, row
    cdef double real = 0, imag = 0, weight, live = 0, whole = 0
    cdef double largest = 0, energy = 0, ratio  # joint sums are relative to the largest deviation
    cdef double[3] value = [0, 0, 0]
    cdef bint counts = False
    if scorer.signal.data:
        if template != scorer.template or fabs(score.index - scorer.index) > NEIGHBOURS:
            gather_windows(scorer, template, score.index)
    for term in range(bank.terms):
        row = template * bank.terms + term
        weight, channel = bank.weights[row], term if scorer.signal.data else bank.channel_of[row]
        whole += weight * weight
        if not (weight and score_row(scorer, row, channel, score.index, value)):
            continue
        live += weight * weight
        if bank.is_joint:
            if value[2] > largest:
                ratio, largest = largest / value[2], value[2]
                real, imag, energy = real * ratio, imag * ratio, energy * ratio * ratio
            ratio = value[2] / largest if largest else 0
            energy += weight * ratio * ratio
            weight *= ratio * bank.scales[row]
        real, imag, counts = real + weight * value[0], imag + weight * value[1], True
    cdef double total = sqrt(energy) if energy else bank.totals[template]
    set_value(bank, score, real / total, imag / total)
    scorer.live = sqrt(live / whole)
    return counts


cdef inline Score unknown_score(Py_ssize_t index) noexcept nogil:
    cdef Score score
    score.index, score.low, score.high = index, -INFINITY, INFINITY
    score.value[0] = score.value[1] = 0
    return score
