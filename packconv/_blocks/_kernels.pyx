"""Kernels, with whatever has been prepared from them.

All that is large belongs to them: spectra, and the FFT's tables. So it is freed with them, and a
driver can be remembered at no cost in memory.
"""

cimport cython
from cpython.object cimport PyObject
from cpython.ref cimport Py_XDECREF
from libc.string cimport memset

from packconv._backends._cancel cimport is_cancelled
from packconv._backends._memory cimport address, allocate
from packconv._blocks._prepare cimport kernel_scratch, prepare_kernel
from packconv._blocks.atomic cimport publish
from packconv._packing.loops cimport Reals

cnp.import_array()

cdef Py_ssize_t MOST_KEPT = 16


@cython.final
cdef class PreparedKernels:
    """The kernels as the steps of one driver use them."""

    cdef void attach(self, Step *step) noexcept:
        """Fill in what a step needs for a run."""
        step.source = self.source
        step.core_kernel.table = self.tables[2 * step.index]
        step.gain_kernel.table = self.tables[2 * step.index + 1]
        step.kernel, step.kernel_owner = &self.shared[step.index], <PyObject *>self

    cdef prepare_shared(self, const Step *step, Poller *poller):
        """Prepare the one kernel of all rows. Threads may race here: the first to finish wins."""
        cdef PreparedKernel *shared = &self.shared[step.index]
        cdef PreparedKernel kernel
        if shared.ready:
            return
        cdef char *scratch
        _scratch_owner = allocate(kernel_scratch(step), &scratch)
        memset(&kernel, 0, sizeof(PreparedKernel))
        prepared = None
        if step.core:
            prepared = allocate(step.buffer, <char **>&kernel.data)
        with nogil:
            prepare_kernel(step, 0, &kernel, scratch, poller)
        if kernel.bound:
            prepared = <object>kernel.bound
            Py_XDECREF(kernel.bound)
        if not shared.ready and not is_cancelled(poller):
            self.owned.append(prepared)
            kernel.ready = False
            shared[0] = kernel
            publish(&shared.ready)


@cython.final
cdef class Kernels:
    """One kernel that serves every row of a signal, or one for each.

    Parameters
    ----------
    array : ndarray
        Of any type and layout, with the taps along its last axis. It must not change while this
        object is in use.
    reused : bool
        Whether they will serve many calls, so that preparing them may cost more.
    """

    def __init__(self, cnp.ndarray array not None, bint reused=False):
        self.array, self.reused, self.prepared = array, reused, {}
        self.taps = array.shape[array.ndim - 1]
        self.count = cnp.PyArray_SIZE(array) // self.taps

    def row(self, Py_ssize_t index):
        """The taps for one row of a table."""
        return self.array.reshape(-1) if self.count == 1 else self.array[index]

    cdef PreparedKernels prepared_for(self, key, cnp.dtype dtype, list tables):
        """For drivers of that `key`. `tables` fetch two for each step, or are None."""
        cdef PreparedKernels kernels = self.prepared.get(key)
        if kernels is not None:
            return kernels
        cdef cnp.ndarray array = self.array
        cdef bint is_complex = dtype.kind == b"c"
        cdef bint backwards = not is_complex and has_rows_of(array, dtype, -1)
        if not (backwards or has_rows_of(array, dtype, 1)):
            array = array.astype(dtype, "C")
        kernels = PreparedKernels.__new__(PreparedKernels)
        kernels.owned = [array]
        kernels.source.taps = Reals(address(array), dtype.itemsize >> is_complex)
        kernels.source.stride = array.strides[0] if self.count > 1 else 0
        kernels.source.backwards = backwards
        cdef int index
        for index, fetch in enumerate(tables):
            if fetch is not None:
                table = fetch()
                kernels.owned.append(table)
                kernels.tables[index] = <void *><size_t>table.address
        if len(self.prepared) >= MOST_KEPT:
            self.prepared.clear()
        self.prepared[key] = kernels
        return kernels
