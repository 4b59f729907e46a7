"""Kernels, and the functions that prepare one for a step. _kernels.pyx documents them."""

cimport numpy as cnp

from packconv._backends.threads cimport Poller
from packconv._engine.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._engine.strided cimport Strided
from packconv._packing.loops cimport Reals


cdef class PreparedKernels:
    cdef cnp.ndarray array  # the caller's, in a type that can be gathered
    cdef const void *tables[2 * MAX_STEPS]
    cdef PreparedKernel *kept  # for each kernel, one entry for each step; or NULL
    cdef list owned
    cdef PreparedKernel *keep(self, Py_ssize_t count) except? NULL
    cdef prepare(self, const Step *step, const Strided *source, Poller *poller)

cdef class Kernels:
    cdef readonly cnp.ndarray array
    cdef readonly bint reused
    cdef readonly Py_ssize_t taps, count
    cdef dict prepared
    cdef void hold(self, cnp.ndarray array) noexcept
    cdef PreparedKernels prepared_for(self, key, cnp.dtype dtype, list tables)
    cdef remember(self, key, PreparedKernels kernels)

cdef Kernels kernels_of(cnp.ndarray array)
cdef Py_ssize_t kernel_scratch(const Step *step) noexcept nogil
cdef Reals contiguous_taps(const Step *step, const Strided *source, char *copy) noexcept nogil
cdef void prepare_kernel(
    const Step *step, const Strided *source, PreparedKernel *kernel, char *scratch, Poller *poller
) noexcept nogil
