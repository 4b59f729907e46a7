"""Exports the cores in ``c/``. It is built once for each instruction set and precision."""

from cpython.long cimport PyLong_AsVoidPtr
from cpython.pycapsule cimport PyCapsule_New

from packconv._backends.cores cimport (
    PC_DIRECT_RUN, PC_IMAGE_TAPS, pc_core, pc_image_core, pc_interleaved_core, pc_kernel,
    pc_polyphase, pc_summing_core,
)
from packconv._backends.threads cimport (
    Cancellation, Poller, poller_for, raise_any_error, should_stop,
)


cdef extern from "cores.c" nogil:
    const int PC_BITS
    const pc_core DIRECT_CORE "TYPED(pc_direct)"
    const pc_core FFT_CORE "TYPED(pc_fft)"
    const pc_image_core IMAGE_CORE "TYPED(pc_image)"
    const pc_interleaved_core INTERLEAVED_CORE "TYPED(pc_interleaved)"
    const pc_polyphase POLYPHASE_CORE "TYPED(pc_polyphase)"
    const pc_summing_core *SUMMING_CORES "TYPED(pc_summing)"

DIRECT = PyCapsule_New(<void *>&DIRECT_CORE, "packconv.core", NULL)
FFT = PyCapsule_New(<void *>&FFT_CORE, "packconv.core", NULL)
IMAGE = PyCapsule_New(<void *>&IMAGE_CORE, "packconv.image", NULL)
INTERLEAVED = PyCapsule_New(<void *>&INTERLEAVED_CORE, "packconv.interleaved", NULL)
POLYPHASE = PyCapsule_New(<void *>&POLYPHASE_CORE, "packconv.polyphase", NULL)
SUMMING = [PyCapsule_New(<void *>&SUMMING_CORES[i], "packconv.summing", NULL) for i in range(3)]
DIRECT_RUN, IMAGE_TAPS = PC_DIRECT_RUN, PC_IMAGE_TAPS


cdef extern from "cpu.h":
    int pc_cpu_level()
    bint pc_has_vnni(int level)

CPU_LEVEL = pc_cpu_level()
HAS_VNNI = [pc_has_vnni(level) for level in range(3)]


def table_bytes(Py_ssize_t points):
    """Return the size in bytes of the twiddle table for an FFT of `points` points."""
    cdef pc_kernel kernel
    kernel.points = points
    return FFT_CORE.table_size(&kernel) * PC_BITS // 8


def fill_table(Py_ssize_t points, address):
    cdef Cancellation cancellation = Cancellation(False, False, NULL)
    cdef Poller poller = poller_for(&cancellation)
    cdef void *table = PyLong_AsVoidPtr(address)  # Cython 3.1's own conversion cannot be inlined
    cdef pc_kernel kernel
    kernel.points, kernel.stop, kernel.stop_arg = points, should_stop, &poller
    with nogil:
        failed = FFT_CORE.fill_table(&kernel, table)
    raise_any_error(&cancellation)
    if failed:
        raise MemoryError("no memory for the FFT's twiddles")
