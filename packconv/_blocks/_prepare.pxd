from packconv._backends._cancel cimport Poller
from packconv._blocks.step cimport PreparedKernel, Step


cdef Py_ssize_t kernel_scratch(const Step *step) noexcept nogil
cdef void prepare_kernel(
    const Step *step, Py_ssize_t row, PreparedKernel *kernel, char *scratch, Poller *poller
) noexcept nogil
