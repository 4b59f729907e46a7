"""Hands out the cores in ``c/``. It is built once for each instruction set and precision."""

from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_New

from packconv._backends._cancel cimport Cancellation, Poller, poller_for, should_stop
from packconv._backends._memory cimport allocate
from packconv._backends.cores cimport PC_DIRECT_RUN, pc_core, pc_kernel, pc_polyphase

from packconv._backends.base import Table


cdef extern from "vector.h" nogil:
    ctypedef double real
    const pc_core DIRECT_CORE "TYPED(pc_direct)"
    const pc_core FFT_CORE "TYPED(pc_fft)"
    const pc_polyphase POLYPHASE_CORE "TYPED(pc_polyphase)"

DIRECT = PyCapsule_New(<void *>&DIRECT_CORE, "packconv.core", NULL)
FFT = PyCapsule_New(<void *>&FFT_CORE, "packconv.core", NULL)
POLYPHASE = PyCapsule_New(<void *>&POLYPHASE_CORE, "packconv.polyphase", NULL)
DIRECT_RUN = PC_DIRECT_RUN


def fft_table(Py_ssize_t points):
    """The FFT core's twiddles."""
    cdef list errors = []
    cdef Cancellation cancellation = Cancellation(False, <PyObject *>errors)
    cdef Poller poller = poller_for(&cancellation)
    cdef pc_kernel kernel = pc_kernel(
        0, points, 1, NULL, NULL, NULL, should_stop, &poller, 0, 0, NULL
    )
    cdef char *data
    owner = allocate(FFT_CORE.table_size(&kernel) * sizeof(real), &data)
    cdef int failed
    with nogil:
        failed = FFT_CORE.fill_table(&kernel, data)
    if failed or errors:
        raise errors[0] if errors else MemoryError("no memory for the FFT's twiddles")
    return Table(<size_t>data, owner)
