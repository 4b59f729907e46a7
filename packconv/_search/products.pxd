"""Multiplies blocks by templates on the Tier-2 core. Each spectrum is made when first needed."""

cimport numpy as cnp
from cpython.mem cimport PyMem_RawMalloc
from libc.math cimport fabs, hypot, rint, sqrt
from libc.string cimport memcpy, memset

from packconv._backends.cores cimport pc_block, pc_kernel
from packconv._backends.threads cimport (
    Poller, cancel, claim, is_cancelled, is_set, publish, release, should_stop,
)
from packconv._engine.arrays cimport doubles_of
from packconv._engine.memory cimport aligned, array_on
from packconv._packing._in_use cimport loops_for
from packconv._packing.loops cimport Folded, Packed
from packconv._search.scores cimport PACKED, Bank, Screen, Spectrum

# Bytes to prefetch while the core works.
ctypedef struct Ahead:
    const char *data
    Py_ssize_t size

# One thread's buffers. Each holds a block of float64.
ctypedef struct Correlator:
    const Bank *bank
    Poller *poller
    Ahead following  # the next tile's samples
    double *samples
    Spectrum own  # of a template that is not kept, or not yet
    const Spectrum *own_is  # the one that `own` stands in for
    char *products
    double rounding  # of the products, as in a Screen
    const char *block  # the spectrum and
    Py_ssize_t row  # the row that they are of


cdef inline Folded folded(const Bank *bank, char *data) noexcept nogil:
    return Folded(data, bank.size * bank.n_parts // 2, bank.size - bank.hop, bank.n_parts)


cdef inline void run_core(
    Correlator *work, const Screen *screen, char *buffer, const char *block, const char *template,
    Ahead next,
) noexcept nogil:
    """Transform the buffer in place, or fill it with the products of two spectra."""
    cdef Py_ssize_t points = work.bank.size * work.bank.n_parts // 2
    cdef pc_block arguments
    cdef pc_kernel kernel = pc_kernel(
        0, points, work.bank.n_parts, screen.table, template, buffer, should_stop, work.poller,
        0, 0, NULL,
    )
    memset(&arguments, 0, sizeof(pc_block))
    arguments.spectrum = block
    arguments.next_src = arguments.next_dst = buffer
    if next.size:  # each half of it is one of the core's two streams
        arguments.next_src, arguments.ahead = next.data, next.size // 2
        arguments.next_dst = next.data + arguments.ahead
    screen.core.apply(&kernel, &arguments)


cdef inline void fold_samples(
    const Bank *bank, Py_ssize_t real_size, const double *samples, double scale, char *buffer
) noexcept nogil:
    cdef Packed one
    cdef Folded target = folded(bank, buffer)
    one.count, one.base, one.slots[0].samples, one.slots[0].scale = 1, 1, samples, scale
    loops_for(real_size).fold(&one, &target)


cdef inline void transform(
    Correlator *work, const Screen *screen, const double *samples, double scale, char *spectrum
) noexcept nogil:
    """Write the spectrum of a block times `scale`. A Python core takes the block itself."""
    cdef Py_ssize_t i
    if screen.core:
        fold_samples(work.bank, screen.real_size, samples, scale, spectrum)
        run_core(work, screen, spectrum, NULL, NULL, Ahead(NULL, 0))
    else:
        for i in range(work.bank.size * work.bank.n_parts):
            (<double *>spectrum)[i] = samples[i] * scale


cdef inline void quantize(const Bank *bank, double *taps, Spectrum *spectrum) noexcept nogil:
    """Round the taps to the nearest level, by equation (2), and record their norms."""
    cdef double[2] total = [0, 0]
    cdef double energy = 0, residue = 0, level
    cdef Py_ssize_t i
    for i in range(bank.taps * bank.n_parts):
        level = rint(taps[i])
        energy, residue = energy + level * level, residue + (taps[i] - level) ** 2
        total[i & 1] += level
        taps[i] = level
    spectrum.norm, spectrum.residue = sqrt(energy), sqrt(residue)
    spectrum.total = hypot(total[0], total[1]) if bank.n_parts == 2 else fabs(total[0] + total[1])


cdef inline void prepare_row(
    Correlator *work, int index, Py_ssize_t row, Spectrum *spectrum
) noexcept nogil:
    """Transform a row, reversed and conjugated, at a 2-norm of 1 or of the packing's levels."""
    cdef const Bank *bank = work.bank
    cdef Py_ssize_t n_parts = bank.n_parts, last = bank.taps - 1, i
    cdef const double *source = bank.rows + row * bank.taps * n_parts
    cdef double *taps = work.samples + (bank.size - bank.hop - last) * n_parts
    cdef double scale = (bank.template_norm if index == PACKED else 1) / bank.norms[row]
    memset(work.samples, 0, 8 * bank.size * n_parts)
    for i in range(bank.taps):
        taps[(last - i) * n_parts] = source[i * n_parts] * scale
    for i in range(bank.taps if n_parts == 2 else 0):
        taps[(last - i) * 2 + 1] = -source[i * 2 + 1] * scale
    if index == PACKED:
        quantize(bank, taps, spectrum)
    transform(work, &bank.screens[index], work.samples, 2.0 / (bank.size * n_parts), spectrum.data)


cdef inline const Spectrum *spectrum_of(Correlator *work, int index, Py_ssize_t row) noexcept nogil:
    cdef Spectrum *kept = &work.bank.screens[index].spectra[row]
    if is_set(&kept.ready):
        return kept
    cdef Py_ssize_t size = work.bank.size * work.bank.n_parts * work.bank.screens[index].real_size
    if kept == work.own_is:
        return &work.own
    cdef bint is_first = row < work.bank.kept_rows and claim(&kept.is_claimed)
    if is_first and not kept.memory:
        kept.memory = <char *>PyMem_RawMalloc(size + 64)
    if not (is_first and kept.memory):
        prepare_row(work, index, row, &work.own)
        work.own_is = kept
        return &work.own
    kept.data = aligned(kept.memory)
    prepare_row(work, index, row, kept)
    if is_cancelled(work.poller):  # the spectrum is void, so a later run must prepare it
        release(&kept.is_claimed)
        return &work.own
    publish(&kept.ready)
    return kept


cdef inline void call_python_core(Correlator *work, char *block, Py_ssize_t row) noexcept with gil:
    cdef const Bank *bank = work.bank
    cdef Py_ssize_t n_reals = bank.size * bank.n_parts
    cdef Py_ssize_t overlap = (bank.size - bank.hop) * bank.n_parts
    memset(work.samples, 0, 8 * n_reals)
    try:
        samples = array_on(None, block, 1, &n_reals, cnp.NPY_FLOAT64).copy()
        products, work.rounding = (<object>bank.python_core)(row, samples)
        memcpy(work.samples + overlap, doubles_of(products, 1), 8 * (n_reals - overlap))
    except BaseException as error:
        cancel(work.poller, error)


cdef inline Folded multiply(
    Correlator *work, int index, char *block, Py_ssize_t row
) noexcept nogil:
    """Return the products of a row with the windows of a block, given the block's spectrum."""
    cdef const Bank *bank = work.bank
    cdef const Screen *screen = &bank.screens[index]
    cdef Ahead next = Ahead(NULL, 0)
    if block == work.block and row == work.row:
        return folded(bank, work.products)
    work.block, work.row, work.rounding = block, row, screen.rounding
    if screen.core:
        if row + 1 == bank.templates * bank.terms:
            next, work.following.size = work.following, 0
        elif is_set(&screen.spectra[row + 1].ready):
            next = Ahead(screen.spectra[row + 1].data, bank.size * bank.n_parts * screen.real_size)
        run_core(work, screen, work.products, block, spectrum_of(work, index, row).data, next)
    elif not is_cancelled(work.poller):
        call_python_core(work, block, row)
        fold_samples(bank, 8, work.samples, 1, work.products)
    return folded(bank, work.products)
