# Kernels, with whatever has been prepared from them.
#
# They own everything large: the spectra and the FFT's tables. That is freed with them, so a cached
# driver costs almost no memory. Many runs may share them, so each change is made in a critical
# section.

cimport cython
cimport numpy as cnp
from cpython.ref cimport Py_XDECREF
from libc.string cimport memset

from packconv._backends.runtime.arrays cimport strided
from packconv._backends.runtime.atomic cimport is_set, publish
from packconv._backends.runtime.cancel cimport Poller, is_cancelled
from packconv._backends.runtime.memory cimport allocate
from packconv._backends.runtime.strided cimport Strided
from packconv._blocks.block.prepare cimport kernel_scratch, prepare_kernel
from packconv._blocks.block.step cimport PreparedKernel, Step

cdef Py_ssize_t MOST_DRIVERS_KEPT = 16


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
            kept = self.prepared if len(self.prepared or ()) < MOST_DRIVERS_KEPT else None
            self.prepared = {**(kept or {}), key: kernels}


cdef Kernels kernels_of(cnp.ndarray array):
    """Return ``Kernels(array)``, without a call through Python."""
    cdef Kernels kernels = Kernels.__new__(Kernels)
    kernels.hold(array)
    return kernels
