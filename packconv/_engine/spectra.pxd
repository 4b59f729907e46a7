"""Transforms blocks whose spectra are used more than once, and transforms products back."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.string cimport memset

from packconv._backends.cores cimport functions_of, pc_block, pc_core, pc_kernel, pc_summing_core
from packconv._backends.threads cimport Poller, should_stop

# A `SummingCore` of _backends/native.py. Lengths count samples.
ctypedef struct Spectral:
    const pc_core *fft
    const pc_summing_core *core
    const void *table
    Py_ssize_t size, points, vectors, real_size
    Py_ssize_t bytes  # in a block, and in its plain spectrum
    Py_ssize_t sum_bytes  # a little more, so that the sums fall in different sets of the cache
    int n_parts


cdef inline object set_up(Spectral *spectral, core):
    """Fill the struct from a `SummingCore`. Return the owner of its table."""
    fft = core.fft
    table = fft.table()
    spectral.fft, spectral.table = functions_of(fft), <void *><size_t>table.address
    spectral.core = <pc_summing_core *>PyCapsule_GetPointer(core.functions, "packconv.summing")
    spectral.size, spectral.real_size, spectral.n_parts = core.size, core.real_size, core.n_parts
    spectral.points = fft.points
    spectral.vectors = spectral.points // spectral.core.lanes
    spectral.bytes = 2 * spectral.points * spectral.real_size
    spectral.sum_bytes = spectral.bytes + 128
    return table


cdef inline pc_kernel kernel_for(
    const Spectral *spectral, const void *prepared, char *scratch, Poller *poller
) noexcept nogil:
    return pc_kernel(
        0, spectral.points, spectral.n_parts, spectral.table, prepared, scratch, should_stop,
        poller, 0, 0, NULL,
    )


cdef inline void run_fft(
    const Spectral *spectral, pc_block *block, char *spectrum, Poller *poller
) noexcept nogil:
    cdef pc_kernel kernel = kernel_for(spectral, block.spectrum, spectrum, poller)
    block.next_src = block.next_dst = spectrum
    spectral.fft.apply(&kernel, block)


cdef inline double forward(
    const Spectral *spectral, const void *samples, Py_ssize_t length, char *spectrum, Poller *poller
) noexcept nogil:
    """Write the spectrum of `length` samples, with zeros after them. Return their energy."""
    cdef pc_block block
    memset(&block, 0, sizeof(pc_block))
    block.src, block.length = samples, length
    run_fft(spectral, &block, spectrum, poller)
    return block.src_energy


cdef inline void inverse(
    const Spectral *spectral, char *spectrum, Py_ssize_t first, Py_ssize_t count, void *outputs,
    Poller *poller,
) noexcept nogil:
    """Write `count` of a spectrum's samples from `first` on, times its number of points.

    The spectrum is overwritten.
    """
    cdef pc_block block
    memset(&block, 0, sizeof(pc_block))
    block.src, block.spectrum, block.is_product = spectrum, spectrum, True
    block.dst, block.first, block.count = outputs, first, count
    run_fft(spectral, &block, spectrum, poller)


cdef inline void prepare(
    const Spectral *spectral, const void *taps, Py_ssize_t length, char *prepared, Poller *poller
) noexcept nogil:
    """Prepare a kernel for `convolve_spectrum`."""
    cdef pc_kernel kernel = kernel_for(spectral, NULL, NULL, poller)
    kernel.taps = length
    spectral.fft.prepare(&kernel, taps, prepared)


cdef inline void convolve_spectrum(
    const Spectral *spectral, const char *spectrum, const char *prepared, Py_ssize_t first,
    Py_ssize_t count, void *outputs, char *scratch, Poller *poller,
) noexcept nogil:
    """Write `count` outputs from `first` on, of a block's convolution with one kernel."""
    cdef pc_kernel kernel = kernel_for(spectral, prepared, scratch, poller)
    cdef pc_block block
    memset(&block, 0, sizeof(pc_block))
    block.src = block.spectrum = spectrum
    block.next_src = block.next_dst = scratch
    block.dst, block.first, block.count = outputs, first, count
    spectral.fft.apply(&kernel, &block)
