from packconv._backends._cancel cimport Poller
from packconv._blocks.step cimport PreparedKernel, Step
from packconv._blocks.vectors cimport Strided
from packconv._packing.loops cimport Reals


cdef Reals contiguous_taps(const Step *step, const Strided *source, char *copy) noexcept nogil
cdef Py_ssize_t kernel_scratch(const Step *step) noexcept nogil
cdef void prepare_kernel(
    const Step *step, const Strided *source, PreparedKernel *kernel, char *scratch, Poller *poller
) noexcept nogil
