"""Prepares kernels for a core: scales or compands them, transforms them, and bounds their errors.

A `Kernels` object owns everything large: the spectra and the FFT's tables. That is freed with it,
so a cached driver costs almost no memory. Many runs may share one, so each change is made in a
critical section.
"""

cimport cython
cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.math cimport M_PI, cos, frexp, isfinite, ldexp, sqrt
from libc.string cimport memmove, memset

from packconv._backends.cores cimport pc_kernel
from packconv._backends.threads cimport Poller, cancel, is_cancelled, is_set, publish
from packconv._engine._buffers cimport borrow
from packconv._engine._dispatch cimport vectors_for
from packconv._engine.arrays cimport strided
from packconv._engine.memory cimport allocate
from packconv._engine.step cimport PreparedKernel, Step
from packconv._engine.strided cimport Strided, is_contiguous
from packconv._engine.vectors cimport Contiguous
from packconv._packing._in_use cimport convert, loops_for, survey
from packconv._packing.companding cimport compand_kernel
from packconv._packing.loops cimport Reals, Survey

cnp.import_array()

cdef inline Py_ssize_t copy_size(const Step *step) noexcept nogil:
    """Return the bytes for a kernel as doubles plus one vector, in whole cache lines."""
    return (step.taps * step.core_kernel.n_parts // 8 + 2) * 64


cdef Py_ssize_t kernel_scratch(const Step *step) noexcept nogil:
    """Return the scratch bytes that `prepare_kernel` needs: a spectrum, then kernel copies."""
    cdef int copies = 4 if step.companded else 3 if step.gain_core else 2
    return 16 * step.gain_kernel.points + copies * copy_size(step)


cdef Reals contiguous_taps(
    const Step *step, const Strided *source, char *copy
) noexcept nogil:
    """Return the taps contiguous and in the signal's type, gathered into `copy` if need be."""
    cdef Contiguous target = Contiguous(copy, step.slots.n_parts, 1, step.taps, 0)
    if is_contiguous(source, step.signal_real_size, step.slots.n_parts):
        return Reals(source.data, step.signal_real_size)
    vectors_for(step.signal_real_size).gather(source, &target)
    return Reals(copy, step.signal_real_size)


cdef inline Reals normalized(
    const Step *step, const Strided *source, Py_ssize_t real_size, PreparedKernel *kernel,
    Survey *norms, char *copies,
) noexcept nogil:
    """Return the taps as finite reals of `real_size` bytes, scaled far from overflow and underflow.

    If they must be changed, the result is written to one of the first two `copies`.
    """
    cdef Py_ssize_t n = step.taps * step.core_kernel.n_parts
    cdef char *copy = copies + copy_size(step)
    cdef Reals taps = contiguous_taps(step, source, copy)
    norms[0] = survey(taps, n)
    kernel.had_nonfinite = not isfinite(norms.peak)
    if kernel.had_nonfinite:
        taps.data = <char *>memmove(copy, taps.data, n * taps.size)
        loops_for(taps.size).scrub(taps.data, n, 0)
        norms[0] = survey(taps, n)
    kernel.peak = norms.peak
    frexp(norms.peak, &kernel.exponent)
    if not step.rescale or abs(kernel.exponent) <= (300 if real_size == 8 else 20):
        kernel.exponent = 0
    kernel.exponent = max(-1020, min(kernel.exponent, 1020))
    if kernel.exponent or taps.size != real_size:
        convert(taps, Reals(copies, real_size), n, ldexp(1, -kernel.exponent))
        taps = Reals(copies, real_size)
        if step.companded or step.casting or step.resolution:
            norms[0] = survey(taps, n)
    return taps


cdef inline double spectral_gain(
    const Step *step, const void *kernel, Py_ssize_t taps, char *scratch, Poller *poller
) noexcept nogil:
    """Return an upper bound on the magnitude of the frequency response of a kernel of doubles.

    Between evenly spaced points on the unit circle, a polynomial of degree n can exceed their
    largest by no more than a factor of 1 / cos(pi n / (2 points)).
    """
    cdef pc_kernel core_kernel = step.gain_kernel
    core_kernel.taps, core_kernel.stop_arg = taps, poller
    cdef double largest = step.gain_core.prepare(&core_kernel, kernel, scratch)
    return largest / cos(M_PI * (taps - 1) * core_kernel.n_parts / (4 * core_kernel.points))


cdef inline Reals companded_taps(
    const Step *step, const Strided *source, PreparedKernel *kernel, char *scratch, Poller *poller
) noexcept nogil:
    """Return the companded taps for the core. If the step bounds its error, set the gains too."""
    cdef Py_ssize_t i, n = step.taps * step.core_kernel.n_parts, size = copy_size(step)
    cdef char *copies = scratch + 16 * step.gain_kernel.points
    cdef double *lost = <double *>(copies + size)
    cdef double *quantized = <double *>(copies + 2 * size)
    cdef Survey norms
    cdef const double *exact = <double *>normalized(step, source, 8, kernel, &norms, copies).data
    cdef double *taps = compand_kernel(
        &step.compander, exact, n, step.core_kernel.n_parts, norms, &kernel.companded,
        quantized, <double *>(copies + 3 * size),
    )
    cdef double scale = 1 / kernel.companded.level_size
    if step.gain_core:
        for i in range(n):
            lost[i] = exact[i] * scale - quantized[i]
        kernel.per_residue = kernel.per_buffer = spectral_gain(
            step, quantized, step.taps, scratch, poller
        )
        kernel.per_signal = spectral_gain(step, lost, step.taps, scratch, poller)
        kernel.per_signal += step.compander.outside_rounding * norms.l1 * scale
        if step.direct:
            n = step.core_kernel.taps * step.core_kernel.n_parts
            kernel.per_buffer = survey(Reals(<char *>taps, 8), n).l1
        elif taps != quantized:
            kernel.per_buffer = spectral_gain(step, taps, step.core_kernel.taps, scratch, poller)
        kernel.per_buffer *= step.compander.own.rounding
    if step.real_size == 8:
        return Reals(<char *>taps, 8)
    n = step.core_kernel.taps * step.core_kernel.n_parts
    convert(Reals(<char *>taps, 8), Reals(copies, 4), n, 1)
    return Reals(copies, 4)


cdef inline void bind_core(
    const Step *step, Reals taps, PreparedKernel *kernel, Poller *poller
) noexcept with gil:
    cdef Py_ssize_t size = step.core_kernel.taps * step.core_kernel.n_parts * taps.size
    try:
        core = (<object>step.bind)(taps.data[:size])
    except BaseException as error:
        cancel(poller, error)
        return
    Py_INCREF(core)
    Py_XDECREF(kernel.bound)
    kernel.bound = <PyObject *>core


cdef void prepare_kernel(
    const Step *step, const Strided *source, PreparedKernel *kernel, char *scratch, Poller *poller
) noexcept nogil:
    """Prepare one row's kernel, in `kernel_scratch` bytes. A failure cancels the call."""
    cdef pc_kernel core_kernel = step.core_kernel
    cdef char *copies = scratch + 16 * step.gain_kernel.points
    cdef double gain = 0
    cdef Survey norms = Survey(0, 0, 0, 0)
    cdef Reals taps, doubles
    if step.companded:
        taps = companded_taps(step, source, kernel, scratch, poller)
    else:
        taps = normalized(step, source, step.real_size, kernel, &norms, copies)
    if step.core:
        core_kernel.stop_arg = poller
        gain = step.core.prepare(&core_kernel, taps.data, kernel.data)
    else:
        bind_core(step, taps, kernel, poller)
    if not step.companded and step.rounding:
        if not step.core and step.direct:
            gain = norms.l1
        elif not step.core:
            doubles = Reals(copies + 2 * copy_size(step), 8)
            convert(taps, doubles, core_kernel.taps * core_kernel.n_parts, 1)
            gain = spectral_gain(step, doubles.data, core_kernel.taps, scratch, poller)
        kernel.per_signal = step.rounding * gain + step.casting * sqrt(norms.energy)
    if step.resolution:
        kernel.resolution = step.resolution * sqrt(norms.energy)
    kernel.ready = True


cdef Py_ssize_t MAX_DRIVERS_KEPT = 16


@cython.final
@cython.no_gc
cdef class PreparedKernels:
    """The kernels as the steps of one driver use them."""

    cdef PreparedKernel *keep(self, Py_ssize_t count) except? NULL:
        """Return the kept kernels. Unless `count` is 0, first make room for that many."""
        cdef char *room = NULL
        owner = allocate(count * sizeof(PreparedKernel), &room) if count else None
        with cython.critical_section(self):
            if room and not self.kept:
                self.owned.append(owner)
                self.kept = <PreparedKernel *>memset(room, 0, count * sizeof(PreparedKernel))
            return self.kept

    cdef prepare(self, const Step *step, const Strided *source, Poller *poller):
        """Prepare the step's kernel and keep it. If threads race, the first to finish wins."""
        cdef PreparedKernel *shared = step.kernel
        cdef PreparedKernel kernel
        if is_set(&shared.ready):
            return
        cdef char *scratch
        _scratch_owner = borrow(kernel_scratch(step), &scratch)
        memset(&kernel, 0, sizeof(PreparedKernel))
        prepared = None
        if step.core:
            prepared = borrow(step.buffer_size, <char **>&kernel.data)
        with nogil:
            prepare_kernel(step, source, &kernel, scratch, poller)
        if kernel.bound:
            prepared = <object>kernel.bound
            Py_XDECREF(kernel.bound)
        kernel.ready = False
        with cython.critical_section(self):
            if not shared.ready and not is_cancelled(poller):
                self.owned.append(prepared)
                shared[0] = kernel
                publish(&shared.ready)


@cython.final
@cython.no_gc
cdef class Kernels:
    """One kernel that serves every row of a signal, or one for each.

    `array` is of any type and layout, with the taps along its last axis, and must not change while
    this object is in use. If the kernels are `reused` in many calls, preparing them may cost more.
    """

    def __init__(self, cnp.ndarray array not None, bint reused=False):
        self.hold(array)
        self.reused = reused

    cdef void hold(self, cnp.ndarray array) noexcept:
        self.array, self.taps = array, array.shape[array.ndim - 1]
        self.count = 1 if array.ndim == 1 else cnp.PyArray_SIZE(array) // self.taps

    def row(self, Py_ssize_t index):
        """Return the taps for one row of a table."""
        return self.array.reshape(-1) if self.count == 1 else self.array[index]

    cdef PreparedKernels prepared_for(self, key, cnp.dtype dtype, list tables):
        """Return the PreparedKernels for `key`. `tables` has two getters (or None) per step."""
        cdef PreparedKernels kernels
        with cython.critical_section(self):
            kept = self.prepared
        kernels = None if kept is None else kept.get(key)
        if kernels is not None:
            return kernels
        kernels = PreparedKernels.__new__(PreparedKernels)
        kernels.array, kernels.owned = self.array, []
        if not strided(self.array).element:
            kernels.array = self.array.astype(dtype, "C")
        cdef int index
        for index, fetch in enumerate(tables):
            if fetch is not None:
                table = fetch()
                kernels.owned.append(table)
                kernels.tables[index] = <void *><size_t>table.address
        return kernels

    cdef remember(self, key, PreparedKernels kernels):
        with cython.critical_section(self):  # the dict is replaced, so that it can be read freely
            kept = self.prepared if len(self.prepared or ()) < MAX_DRIVERS_KEPT else None
            self.prepared = {**(kept or {}), key: kernels}


cdef Kernels kernels_of(cnp.ndarray array):
    """Return ``Kernels(array)``, without a call through Python."""
    cdef Kernels kernels = Kernels.__new__(Kernels)
    kernels.hold(array)
    return kernels
