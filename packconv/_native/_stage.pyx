"""A stage: one way to compute blocks, with its kernel prepared on first use."""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.math cimport M_PI, cos, frexp, isfinite, ldexp, sqrt
from libc.string cimport memmove, memset

from packconv._native._companding cimport Packing, compand_kernel
from packconv._native._memory cimport address, aligned_bytes
from packconv._native._watch cimport Alarm, ring, should_stop, watching
from packconv._native.atomic cimport publish
from packconv._native.cores cimport PC_DIRECT_RUN
from packconv._native.dispatch cimport Dispatch, Survey, convert, loops_for, survey

cnp.import_array()

DIRECT_RUN = PC_DIRECT_RUN


cdef Loops opened(tuple capsules) except *:
    return Loops(
        <const Dispatch *>PyCapsule_GetPointer(capsules[0], "packconv.dispatch"),
        <const Dispatch *>PyCapsule_GetPointer(capsules[1], "packconv.dispatch"),
    )


def fft_table(dispatch, Py_ssize_t word, Py_ssize_t points):
    """The native FFT core's twiddles."""
    cdef const pc_core *core = loops_for(opened(dispatch), word).fft
    cdef list errors = []
    cdef Alarm alarm = Alarm(False, <PyObject *>errors)
    cdef Watch watch = watching(&alarm, True)
    cdef pc_plan plan = pc_plan(0, points, 1, NULL, NULL, NULL, should_stop, &watch)
    table = aligned_bytes(core.buffer_size(&plan) * word)
    cdef char *data = address(table)
    cdef int failed
    with nogil:
        failed = core.fill_table(&plan, data)
    if failed or errors:
        raise errors[0] if errors else MemoryError("no memory for the FFT's twiddles")
    return table


cdef inline Py_ssize_t copy_size(const Recipe *recipe) noexcept nogil:
    """Bytes for a kernel as doubles and a vector more, in whole cache lines."""
    return (recipe.taps * recipe.plan.parts // 8 + 2) * 64


cdef Py_ssize_t kernel_scratch(const Recipe *recipe) noexcept nogil:
    """The bytes that `prepare_kernel` needs: a spectrum, and then copies of the kernel."""
    cdef int copies = 4 if recipe.companded else 3 if recipe.spectrum.table else 2
    return 16 * recipe.spectrum.points + copies * copy_size(recipe)


cdef Reals normalized(
    const Recipe *recipe, Py_ssize_t row, Py_ssize_t word, Prepared *kernel, Survey *norms,
    char *copies,
) noexcept nogil:
    """The kernel's taps: finite, of `word` bytes, and far from overflow and underflow.

    They go to one of the first two `copies` only if need be.
    """
    cdef Py_ssize_t n = recipe.taps * recipe.plan.parts
    cdef Reals taps = recipe.kernels
    cdef char *copy = copies + copy_size(recipe)
    taps.data += row * recipe.kernel_stride
    if recipe.backwards:
        loops_for(recipe.loops, taps.size).reverse(taps.data, copy, n)
        taps.data = copy
    norms[0] = survey(recipe.loops, taps, n)
    kernel.spoilt = not isfinite(norms.peak)
    if kernel.spoilt:
        taps.data = <char *>memmove(copy, taps.data, n * taps.size)
        loops_for(recipe.loops, taps.size).scrub(taps.data, n, 0)
        norms[0] = survey(recipe.loops, taps, n)
    frexp(norms.peak, &kernel.exponent)
    if not recipe.rescale or abs(kernel.exponent) <= (300 if word == 8 else 20):
        kernel.exponent = 0
    kernel.exponent = max(-1020, min(kernel.exponent, 1020))
    if kernel.exponent or taps.size != word:
        convert(recipe.loops, taps, Reals(copies, word), n, ldexp(1, -kernel.exponent))
        taps = Reals(copies, word)
        if recipe.companded or recipe.casting or recipe.resolution:
            norms[0] = survey(recipe.loops, taps, n)
    return taps


cdef double spectral_gain(
    const Recipe *recipe, const void *kernel, Py_ssize_t taps, char *scratch, Watch *watch
) noexcept nogil:
    """An upper bound on the response, at any frequency, of a kernel of doubles.

    Between evenly spaced points on the unit circle, a polynomial of degree n can exceed their
    largest by no more than a factor of 1 / cos(pi n / (2 points)).
    """
    cdef pc_plan plan = recipe.spectrum
    plan.taps, plan.stop_arg = taps, watch
    cdef double largest = recipe.loops.float64.fft.prepare(&plan, kernel, scratch)
    return largest / cos(M_PI * (taps - 1) * plan.parts / (4 * plan.points))


cdef Reals companded_taps(
    const Recipe *recipe, Py_ssize_t row, Prepared *kernel, char *scratch, Watch *watch
) noexcept nogil:
    """Compand a kernel for the core and, if the stage is bounded, find its gains."""
    cdef Py_ssize_t i, n = recipe.taps * recipe.plan.parts, size = copy_size(recipe)
    cdef char *copies = scratch + 16 * recipe.spectrum.points
    cdef double *lost = <double *>(copies + size)
    cdef double *quantized = <double *>(copies + 2 * size)
    cdef Survey norms
    cdef const double *exact = <double *>normalized(recipe, row, 8, kernel, &norms, copies).data
    cdef double *taps = compand_kernel(
        &recipe.compander, recipe.loops, exact, n, recipe.plan.parts, norms, &kernel.companded,
        quantized, <double *>(copies + 3 * size),
    )
    cdef double scale = 1 / kernel.companded.step
    if recipe.spectrum.table:
        for i in range(n):
            lost[i] = exact[i] * scale - quantized[i]
        kernel.per_residue = kernel.per_row = spectral_gain(
            recipe, quantized, recipe.taps, scratch, watch
        )
        kernel.per_signal = spectral_gain(recipe, lost, recipe.taps, scratch, watch)
        kernel.per_signal += recipe.compander.foreign * norms.l1 * scale
        if recipe.direct:
            n = recipe.plan.taps * recipe.plan.parts
            kernel.per_row = survey(recipe.loops, Reals(<char *>taps, 8), n).l1
        elif taps != quantized:
            kernel.per_row = spectral_gain(recipe, taps, recipe.plan.taps, scratch, watch)
        kernel.per_row *= recipe.compander.own.rounding
    if recipe.word == 8:
        return Reals(<char *>taps, 8)
    n = recipe.plan.taps * recipe.plan.parts
    convert(recipe.loops, Reals(<char *>taps, 8), Reals(copies, 4), n, 1)
    return Reals(copies, 4)


cdef void bind_core(
    const Recipe *recipe, Reals taps, Prepared *kernel, Watch *watch
) noexcept with gil:
    cdef Py_ssize_t size = recipe.plan.taps * recipe.plan.parts * taps.size
    try:
        core = (<Stage>recipe.owner).bind(taps.data[:size])
    except BaseException as error:
        ring(watch.alarm, error)
        return
    Py_INCREF(core)
    Py_XDECREF(kernel.bound)
    kernel.bound = <PyObject *>core


cdef void prepare_kernel(
    const Recipe *recipe, Py_ssize_t row, Prepared *kernel, char *scratch, Watch *watch
) noexcept nogil:
    """Prepare one row's kernel, in `kernel_scratch` bytes. A failure rings the alarm."""
    cdef pc_plan plan = recipe.plan
    cdef char *copies = scratch + 16 * recipe.spectrum.points
    cdef double gain = 0
    cdef Survey norms
    cdef Reals taps, doubles
    if recipe.companded:
        taps = companded_taps(recipe, row, kernel, scratch, watch)
    else:
        taps = normalized(recipe, row, recipe.word, kernel, &norms, copies)
    if recipe.core:
        plan.stop_arg = watch
        gain = recipe.core.prepare(&plan, taps.data, kernel.data)
    else:
        bind_core(recipe, taps, kernel, watch)
    if not recipe.companded and recipe.rounding:
        if not recipe.core and recipe.direct:
            gain = norms.l1
        elif not recipe.core:
            doubles = Reals(copies + 2 * copy_size(recipe), 8)
            convert(recipe.loops, taps, doubles, plan.taps * plan.parts, 1)
            gain = spectral_gain(recipe, doubles.data, plan.taps, scratch, watch)
        kernel.per_signal = recipe.rounding * gain + recipe.casting * sqrt(norms.energy)
    if recipe.resolution:
        kernel.resolution = recipe.resolution * sqrt(norms.energy)
    kernel.ready = True


cdef class Stage:
    """A core, and how blocks are companded and packed for it. `holding` adds kernels.

    Parameters
    ----------
    dispatch : (capsule, capsule)
        The loops and cores of one instruction set, in float32 and in float64.
    taps, parts : int
        The kernel's length as the core sees it, and the reals in each sample.
    word : int
        Bytes in one of the core's reals.
    lead : int
        Samples that a block reads before its first output.
    rescale : bool
        Whether values may be scaled by powers of two to keep sums in range.
    table, points
        The native FFT core's twiddles and size. Without these or `bind`, the core is the
        native direct one.
    bind : callable
        Makes a Python core from one kernel's bytes; see ``Backend.bind``.
    direct : bool
        Whether the core sums products.
    rounding, casting : float
        A block's error is at most its 2-norm times ``rounding * gain + casting * norm``, of
        the kernel. On a direct core the gain is the 1-norm. Any other Python core needs
        `measure_gains` for it.
    """

    def __init__(
        self, dispatch, Py_ssize_t taps, int parts, Py_ssize_t word, Py_ssize_t lead,
        bint rescale, bint direct, double rounding, double casting, table=None,
        Py_ssize_t points=0, bind=None,
    ):
        cdef Recipe *r = &self.recipe
        self.tables, self.bind = (table,), bind
        r.loops = opened(dispatch)
        r.plan = pc_plan(taps, points, parts, NULL, NULL, NULL, should_stop, NULL)
        if table is not None:
            r.core = loops_for(r.loops, word).fft
            r.plan.table = address(table)
        elif bind is None:
            r.core = loops_for(r.loops, word).direct
        if r.core:
            r.buffer = r.core.buffer_size(&r.plan) * word
        r.taps, r.word, r.lead, r.rescale = taps, word, lead, rescale
        r.slots = Slots(1, False, parts, 1, 0)
        r.direct, r.rounding, r.casting = direct, rounding, casting

    def resolve_to(self, double resolution):
        """Leave to the next stage the outputs whose products are all too small for this one.

        That is, no larger than `resolution` times the 2-norms of the block and the kernel.
        """
        self.recipe.resolution = resolution

    def compand(
        self, Py_ssize_t taps, Packing own, Packing sized_for, levels, bint checked, double foreign
    ):
        """Quantize blocks, and kernels of `taps` taps, and pack them: see ``Compander``."""
        cdef Recipe *r = &self.recipe
        signal_levels, kernel_levels = levels or (0, 0)
        r.compander = Compander(own, sized_for, signal_levels, kernel_levels, checked, foreign)
        r.slots.count, r.slots.symmetric = own.slots, own.symmetric
        r.taps, r.companded, r.rescale = taps, True, True

    def measure_gains(self, table, Py_ssize_t points):
        """Bound each kernel's gains with a native FFT in float64, of over twice its length."""
        cdef Recipe *r = &self.recipe
        self.tables += (table,)
        r.spectrum = pc_plan(0, points, r.plan.parts, address(table), NULL, NULL, should_stop, NULL)

    cpdef Stage holding(self, kernels):
        """A copy with a floating kernel, or one for each row: contiguous, or real and reversed."""
        cdef cnp.ndarray array = kernels
        cdef Stage copy = Stage.__new__(Stage)
        cdef Recipe *r = &copy.recipe
        copy.kernels, copy.tables, copy.bind = kernels, self.tables, self.bind
        r[0] = self.recipe
        r.owner = <PyObject *>copy
        r.kernels = Reals(address(array), cnp.PyArray_ITEMSIZE(array) // r.slots.parts)
        r.kernel_stride = array.strides[0] if array.ndim > 1 and array.shape[0] > 1 else 0
        r.backwards = r.taps > 1 and array.strides[array.ndim - 1] < 0
        r.shared.ready = False
        return copy

    cdef make_ready(self, Watch *watch):
        """Prepare the one shared kernel. Threads may race here: the first to finish wins."""
        cdef Recipe *r = &self.recipe
        cdef Prepared kernel
        if r.shared.ready:
            return
        scratch = aligned_bytes(kernel_scratch(r))
        cdef char *spare = address(scratch)
        memset(&kernel, 0, sizeof(Prepared))
        if r.core:
            prepared = aligned_bytes(r.buffer)
            kernel.data = address(prepared)
        with nogil:
            prepare_kernel(r, 0, &kernel, spare, watch)
        if kernel.bound:
            prepared = <object>kernel.bound
            Py_XDECREF(kernel.bound)
        if not r.shared.ready and not watch.alarm.rung:
            self.prepared = prepared
            kernel.ready = False
            r.shared = kernel
            publish(&r.shared.ready)
