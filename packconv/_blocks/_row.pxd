from packconv._blocks.step cimport Step
from packconv._blocks.worker cimport Block, Worker
from packconv._packing.loops cimport Reals


cdef inline bint is_folded(const Step *step) noexcept nogil:
    """Whether the row is in the core's scratch space, as cores.h describes."""
    return step.companded and step.core_kernel.table != NULL and step.slots.parts == 1


cdef Py_ssize_t row_reals(const Step *step, Py_ssize_t count) noexcept nogil
cdef void lay_out_row(
    Worker *worker, const Step *step, Block *block, Py_ssize_t most
) noexcept nogil
cdef void load(Worker *worker, const Step *step, Block *block, Reals row) noexcept nogil
cdef void store(Worker *worker, const Step *step, Block *block, Reals row) noexcept nogil
