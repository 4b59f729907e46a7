"""Lets the kernels of a bank share the survey, the packing and the spectrum of a block.

Each kernel chooses its own base and levels, as it would alone, so its outputs have the same bits.
Kernels of like norms choose alike, and the first few choices are kept.
"""

from libc.string cimport memcpy

from packconv._backends.cores cimport pc_block, pc_kernel
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport Block, Shared, Spectrum, Workspace


cdef inline bint can_share(const Step *step) noexcept nogil:
    """Return whether the step transforms a block, which is the work that kernels can share."""
    return step.core != NULL and not step.direct


cdef inline Shared *shared_by(const Workspace *work, const Step *step) noexcept nogil:
    return work.row.shared if step.index == 0 else NULL


cdef inline Spectrum *spectrum_of(Shared *shared, const Block *block) noexcept nogil:
    """Return the block's spectrum or the room for it, or NULL if there is neither."""
    cdef double base = block.packer.slots.base, levels = block.entry.levels
    cdef Spectrum *spectrum = shared.spectra
    while spectrum < shared.spectra + shared.count:
        if spectrum.base == base and spectrum.levels == levels:
            return spectrum
        spectrum += 1
    if shared.count == shared.room:
        return NULL
    spectrum.base, spectrum.levels, spectrum.ready = base, levels, False
    shared.count += 1
    return spectrum


cdef inline void use_spectrum(
    Workspace *work, const Step *step, Spectrum *spectrum, pc_block *call
) noexcept nogil:
    """Have a call of the core use the spectrum, which the first row to need it computes."""
    cdef pc_kernel forward = step.core_kernel
    if not spectrum.ready:
        if not call.src:  # a folded buffer is transformed where it lies
            memcpy(spectrum.data, work.scratch, step.buffer_size)
        forward.prepared, forward.scratch, forward.stop_arg = NULL, spectrum.data, work.poller
        call.next_src, call.next_dst, call.ahead = spectrum.data, spectrum.data, 0
        step.core.apply(&forward, call)
        spectrum.src_energy, spectrum.ready = call.src_energy, True
    call.spectrum, call.src_energy = spectrum.data, spectrum.src_energy
