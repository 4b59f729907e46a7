cimport numpy as cnp

from packconv._backends._cancel cimport Poller
from packconv._blocks.step cimport MAX_STEPS, PreparedKernel, Step
from packconv._blocks.vectors cimport Strided


cdef class PreparedKernels:
    cdef cnp.ndarray array  # the caller's, in a type that can be gathered
    cdef const void *tables[2 * MAX_STEPS]
    cdef PreparedKernel *kept  # for each kernel, one for each step; or NULL
    cdef list owned
    cdef keep(self, Py_ssize_t count)
    cdef prepare(self, const Step *step, const Strided *source, Poller *poller)

cdef class Kernels:
    cdef readonly cnp.ndarray array
    cdef readonly bint reused
    cdef readonly Py_ssize_t taps, count
    cdef dict prepared
    cdef PreparedKernels prepared_for(self, key, cnp.dtype dtype, list tables)
    cdef remember(self, key, PreparedKernels kernels)

cdef Kernels kernels_of(cnp.ndarray array)
