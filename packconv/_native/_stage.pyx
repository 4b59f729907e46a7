"""A stage: one way to compute blocks, with its kernel prepared on first use."""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport frexp, isfinite, ldexp, sqrt
from libc.string cimport memcpy

from packconv._native._memory cimport address, aligned_bytes
from packconv._native._watch cimport Alarm, should_stop, watching
from packconv._native.atomic cimport publish
from packconv._native.cores cimport PC_DIRECT_RUN

cnp.import_array()

DIRECT_RUN = PC_DIRECT_RUN


cdef const Dispatch *opened(capsule) except NULL:
    return <const Dispatch *>PyCapsule_GetPointer(capsule, "packconv.dispatch")


def fft_table(dispatch, Py_ssize_t word, Py_ssize_t points):
    """The native FFT core's twiddles."""
    cdef const pc_core *core = opened(dispatch).fft[word == 8]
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


cdef Reals normalized(
    const Recipe *recipe, Py_ssize_t row, Prepared *kernel, char *scratch
) noexcept nogil:
    """The kernel's taps: finite, in the core's precision and far from overflow and underflow.

    They are copied to `scratch`, which has room for them as doubles, only if need be.
    """
    cdef const Dispatch *loops = recipe.dispatch
    cdef Py_ssize_t n = recipe.plan.taps * recipe.plan.parts
    cdef Reals taps = recipe.kernels, copy = Reals(scratch, taps.size)
    cdef Reals words = Reals(scratch, recipe.word)
    cdef double energy, _residue
    taps.data += row * recipe.kernel_stride
    cdef double peak = loops.peak(taps, n)
    kernel.spoilt = not isfinite(peak)
    frexp(peak, &kernel.exponent)
    if kernel.spoilt:
        copy.data += 8 * n
        memcpy(copy.data, taps.data, n * taps.size)
        taps = copy
        loops.scrub(taps, n)
        frexp(loops.peak(taps, n), &kernel.exponent)
    if not recipe.rescale or abs(kernel.exponent) <= (300 if recipe.word == 8 else 20):
        kernel.exponent = 0
    kernel.exponent = max(-1020, min(kernel.exponent, 1020))
    if kernel.exponent or taps.size != words.size:
        loops.convert(taps, words, n, ldexp(1, -kernel.exponent))
        taps = words
    kernel.norm = 0
    if recipe.casting:
        loops.moments(taps, n, 1, &energy, &_residue)
        kernel.norm = sqrt(energy)
    return taps


cdef void prepare_kernel(
    const Recipe *recipe, Py_ssize_t row, Prepared *kernel, char *scratch, Watch *watch
) noexcept nogil:
    """Prepare one row's kernel for a native core; `scratch` has 16 bytes for each real."""
    cdef pc_plan plan = recipe.plan
    plan.stop_arg = watch
    cdef Reals taps = normalized(recipe, row, kernel, scratch)
    kernel.gain = recipe.core.prepare(&plan, taps.data, kernel.data)
    kernel.ready = True


cdef class Stage:
    """A core, and how blocks are companded and packed for it. `holding` adds kernels.

    Parameters
    ----------
    dispatch : capsule
        The loops and cores of one instruction set.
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
    rounding, casting : float
        A block's error is at most its 2-norm times
        ``rounding * gain + casting * norm``, of the kernel.
    """

    def __init__(
        self, dispatch, Py_ssize_t taps, int parts, Py_ssize_t word, Py_ssize_t lead,
        bint rescale, double rounding, double casting, table=None, Py_ssize_t points=0, bind=None,
    ):
        cdef Recipe *r = &self.recipe
        self.table, self.bind = table, bind
        r.dispatch = opened(dispatch)
        r.plan = pc_plan(taps, points, parts, NULL, NULL, NULL, should_stop, NULL)
        if table is not None:
            r.core = r.dispatch.fft[word == 8]
            r.plan.table = address(table)
        elif bind is None:
            r.core = r.dispatch.direct[word == 8]
        if r.core:
            r.buffer = r.core.buffer_size(&r.plan) * word
        r.word, r.lead, r.rescale = word, lead, rescale
        r.slots = Slots(1, False, parts, 1, 0)
        r.step = 1
        r.rounding, r.casting = rounding, casting

    cpdef Stage holding(self, kernels):
        """A copy with contiguous floating kernels: one, or for a native core one for each row."""
        cdef cnp.ndarray array = kernels
        cdef Stage copy = Stage.__new__(Stage)
        cdef Recipe *r = &copy.recipe
        copy.kernels, copy.table, copy.bind = kernels, self.table, self.bind
        r[0] = self.recipe
        r.owner = <PyObject *>copy
        r.kernels = Reals(address(array), cnp.PyArray_ITEMSIZE(array) // r.slots.parts)
        r.kernel_stride = array.strides[0] if array.ndim > 1 and array.shape[0] > 1 else 0
        r.shared.ready = False
        return copy

    def compand(self, kernel, int slots, bint symmetric):
        """Quantize blocks to match a ``CompandedKernel``, and pack them `slots` to a real."""
        cdef Recipe *r = &self.recipe
        r.slots.count, r.slots.symmetric, r.slots.base = slots, symmetric, kernel.base
        r.levels = kernel.most_levels
        r.least_levels = kernel.least_levels
        r.room, r.l1, r.l2, r.slack = kernel.room, kernel.l1, kernel.l2, kernel.slack
        r.step, r.step_exponent = kernel.step, kernel.step_exponent
        r.per_residue, r.per_signal = kernel.per_residue, kernel.per_signal

    cdef make_ready(self, Watch *watch):
        """Prepare the one shared kernel. Threads may race here: the first to finish wins."""
        cdef Recipe *r = &self.recipe
        cdef Prepared kernel
        cdef Reals taps
        cdef Py_ssize_t reals = r.plan.taps * r.plan.parts
        if r.shared.ready:
            return
        scratch = aligned_bytes(16 * reals)
        cdef char *spare = address(scratch)
        if r.core:
            prepared = aligned_bytes(r.buffer)
            kernel.data = address(prepared)
            with nogil:
                prepare_kernel(r, 0, &kernel, spare, watch)
        else:
            taps = normalized(r, 0, &kernel, spare)
            prepared, kernel.gain = self.bind(taps.data[:reals * r.word])
            kernel.data = NULL
        if not r.shared.ready and not watch.alarm.rung:
            self.prepared = prepared
            kernel.ready = False
            r.shared = kernel
            publish(&r.shared.ready)
