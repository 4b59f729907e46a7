cimport numpy as cnp

from packconv._backends._cancel cimport Poller
from packconv._blocks.step cimport MAX_STEPS, KernelSource, PreparedKernel, Step


cdef class PreparedKernels:
    cdef KernelSource source
    cdef PreparedKernel[MAX_STEPS] shared
    cdef const void *tables[2 * MAX_STEPS]
    cdef list owned
    cdef void attach(self, Step *step) noexcept
    cdef prepare_shared(self, const Step *step, Poller *poller)

cdef class Kernels:
    cdef readonly cnp.ndarray array
    cdef readonly bint reused
    cdef readonly Py_ssize_t taps, count
    cdef dict prepared
    cdef PreparedKernels prepared_for(self, key, cnp.dtype dtype, list tables)


cdef inline bint has_rows_of(cnp.ndarray array, cnp.dtype dtype, int direction) noexcept:
    """Whether the rows are aligned, of that type, and contiguous in that direction."""
    return (
        cnp.PyArray_STRIDE(array, array.ndim - 1) == direction * cnp.PyArray_ITEMSIZE(array)
        and cnp.PyArray_CHKFLAGS(array, cnp.NPY_ARRAY_ALIGNED)
        and cnp.PyArray_EquivTypes(array.descr, dtype)
    )
