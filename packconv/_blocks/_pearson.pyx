"""Pearson's coefficient of a template with each window, sound on offsets and level changes.

The kernel is the template reversed, with a mean of 0 and a 2-norm of 1. A stretch of windows is
centred and convolved with it, and each product is divided by its window's spread. A window that is
too quiet beside its stretch is done again, in a shorter stretch or by itself.
"""

from libc.math cimport NAN, frexp, isfinite, isnan, ldexp, sqrt
from libc.string cimport memset

from packconv._backends._cancel cimport should_stop
from packconv._blocks._spans cimport run_span
from packconv._blocks.vectors cimport Windows
from packconv._packing._dispatch cimport survey
from packconv._packing.loops cimport Reals

# A window is too quiet if its spread is less than this share of its stretch's. The first keeps the
# FFT's error near 1e-10; the second keeps a packing's no more than four times its usual size.
cdef double QUIET = 1e-5, QUIET_IF_COMPANDED = 0.25
cdef double USUAL_CREST = 6  # beyond this, it is the peak that sets the noise of companding
cdef Py_ssize_t STRETCH_COST = 64  # to begin a stretch, in samples of a window that is done alone

# Windows, where their results go, and the buffers that all stretches of a piece share.
ctypedef struct Stretch:
    Windows windows
    double *out
    double *variances
    Py_ssize_t lead  # samples of `centred` before the first window's last
    double *centred
    double *sums


cdef Py_ssize_t pearson_scratch(const Step *step, Py_ssize_t lead, Py_ssize_t count) noexcept nogil:
    """The bytes that `match_windows` needs."""
    return 8 * ((lead + count) * step.slots.parts + count + 2 * step.taps)


cdef double unit_scale(const double *x, Py_ssize_t n) noexcept nogil:
    """A power of two that keeps squares in range; NaN if a value is not finite."""
    cdef double peak = survey(Reals(<char *>x, 8), n).peak
    cdef int exponent
    frexp(peak, &exponent)
    return ldexp(1, max(-1000, min(-exponent, 1000))) if isfinite(peak) else NAN


cdef void fill_gaps(const double *x, double *y, Py_ssize_t n, int parts) noexcept nogil:
    """Copy the samples, with a finite neighbour in place of each value that is not finite."""
    cdef double[2] latest = [0, 0]
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        if isfinite(x[i]):
            latest[i & (parts - 1)] = x[i]
    for i in range(n):
        if isfinite(x[i]):
            latest[i & (parts - 1)] = x[i]
        y[i] = latest[i & (parts - 1)]


cdef void match_alone(
    const double *x, const double *kernel, Py_ssize_t taps, int parts, double *out
) noexcept nogil:
    """The coefficient of one finite window that is not flat."""
    cdef double scale = unit_scale(x, taps * parts), energy = 0, mean, value
    cdef double[2] product = [0, 0]
    cdef const double *tap
    cdef Py_ssize_t i
    cdef int part
    for part in range(parts):
        mean = 0
        for i in range(taps):
            mean += x[i * parts + part] * scale - x[part] * scale
        mean /= taps
        for i in range(taps):
            value = x[i * parts + part] * scale - x[part] * scale - mean
            tap = kernel + (taps - 1 - i) * parts
            energy += value * value
            product[part] += value * tap[0]
            if parts == 2:
                product[1 - part] += -value * tap[1] if part else value * tap[1]
    value = sqrt(max(energy, product[0] * product[0] + product[1] * product[1]))
    for part in range(parts):
        out[part] = product[part] / value if value else 0


cdef void settle_flat(const Stretch *stretch) noexcept nogil:
    """A flat window gives 0, and is no longer quiet."""
    cdef const double *x = stretch.windows.samples
    cdef Py_ssize_t taps = stretch.windows.taps, parts = stretch.windows.parts, i, equal = 0
    for i in range(stretch.windows.count + taps - 1):
        if i and x[i * parts] == x[(i - 1) * parts] and x[(i + 1) * parts - 1] == x[i * parts - 1]:
            equal += 1
        else:
            equal = 1
        if equal >= taps and not isnan(stretch.variances[i - taps + 1]):
            memset(stretch.out + (i - taps + 1) * parts, 0, 8 * parts)
            stretch.variances[i - taps + 1] = NAN


cdef Stretch part_of(const Stretch *stretch, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    cdef Stretch part = stretch[0]
    part.windows.samples += lo * part.windows.parts
    part.windows.count = hi - lo
    part.out += lo * part.windows.parts
    part.variances += lo
    return part


cdef void redo_quiet(Worker *worker, const Stretch *stretch, double least) noexcept nogil:
    """Each run of quiet windows is a stretch of its own, of half the length at most.

    Quiet windows that share half of their samples are in one run. Those between them hold no other
    samples, so they make it no louder, and data that hovers at the threshold has few runs.
    """
    cdef const Step *step = &worker.steps[worker.precise_step]
    cdef Py_ssize_t count = stretch.windows.count, parts = stretch.windows.parts
    cdef Py_ssize_t lo = 0, hi, quiet, samples, i
    cdef Stretch part
    while lo < count and not should_stop(&worker.poller):
        while lo < count and not stretch.variances[lo] <= least:
            lo += 1
        hi, quiet = lo, 0
        for i in range(lo, min(count, lo + (count + 1) // 2)):
            if stretch.variances[i] <= least:
                hi, quiet = i + 1, quiet + 1
            elif i - hi >= step.taps // 2:
                break
        # An FFT transforms a whole block, however few of its outputs are wanted.
        samples = step.overlap + (hi - lo + STRETCH_COST if step.direct else step.block)
        if (quiet - 1) * step.taps > samples:
            part = part_of(stretch, lo, hi)
            match_stretch(worker, &part, step)
        else:
            for i in range(lo, hi):
                if stretch.variances[i] <= least:
                    match_alone(
                        stretch.windows.samples + i * parts, <const double *>worker.taps.data,
                        step.taps, parts, stretch.out + i * parts,
                    )
        lo = hi


cdef void match_stretch(Worker *worker, Stretch *stretch, const Step *step) noexcept nogil:
    cdef Windows *windows = &stretch.windows
    cdef Windows finite = windows[0]
    cdef Py_ssize_t count = windows.count, length = count + windows.taps - 1, i
    cdef double *centred = stretch.centred + (stretch.lead - windows.taps + 1) * windows.parts
    cdef double loudness
    cdef int part
    finite.scale = unit_scale(windows.samples, length * windows.parts)
    if isnan(finite.scale):  # the variances carry NaN to the windows that it touches
        fill_gaps(windows.samples, centred, length * windows.parts, windows.parts)
        finite.samples, finite.scale = centred, unit_scale(centred, length * windows.parts)
    windows.scale = finite.scale
    cdef double energy = step.vectors.centre(&finite, centred), least = QUIET * QUIET * energy
    if step.companded:
        loudness = survey(Reals(<char *>centred, 8), length * windows.parts).peak / USUAL_CREST
        loudness = max(loudness * loudness, energy / length)
        least = max(least, QUIET_IF_COMPANDED ** 2 * loudness * windows.taps)

    worker.signal.data, worker.out.data = <char *>stretch.centred, <char *>stretch.out
    worker.start, worker.length = stretch.lead, stretch.lead + count
    run_span(worker, step.index, worker.start, worker.length)
    worker.log = NULL  # what is done again remains a part of its block
    if step.kernel.had_nonfinite:
        for i in range(count * windows.parts):
            stretch.out[i] = NAN
    for part in range(windows.parts):
        step.vectors.find_variances(windows, part, stretch.variances, stretch.sums)
    if step.vectors.divide(windows, stretch.out, stretch.variances, least):
        settle_flat(stretch)
        redo_quiet(worker, stretch, least)


cdef void match_windows(Worker *worker, Py_ssize_t lead, Py_ssize_t count) noexcept nogil:
    """Write the coefficients of the worker's first `count` windows. No step overlaps by more
    than `lead`.
    """
    cdef const Step *step = &worker.steps[0]
    cdef int parts = step.slots.parts
    cdef Stretch whole
    whole.windows = Windows(<double *>worker.signal.data, parts, step.taps, count, 1)
    whole.out, whole.lead = <double *>worker.out.data, lead
    whole.centred = <double *>worker.statistics
    whole.variances = whole.centred + (lead + count) * parts
    whole.sums = whole.variances + count
    memset(whole.centred, 0, 8 * (lead - step.taps + 1) * parts)
    match_stretch(worker, &whole, step)
