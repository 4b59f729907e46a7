from cpython.object cimport PyObject

from packconv._native._watch cimport Watch
from packconv._native.cores cimport pc_core, pc_plan
from packconv._native.dispatch cimport Dispatch, Reals, Slots


# A kernel as its core wants it: the caller's, times 2 ** -exponent.
ctypedef struct Prepared:
    bint ready
    bint spoilt  # it held NaN or infinity, now zeros
    int exponent
    double gain
    double norm
    void *data

# What the threads read of a Stage, whose docstring explains the fields.
ctypedef struct Recipe:
    PyObject *owner
    const Dispatch *dispatch
    const pc_core *core  # NULL for a Python core
    pc_plan plan
    Py_ssize_t word  # bytes in one of the core's reals
    Py_ssize_t buffer  # bytes in the core's scratch space, and in a prepared kernel
    bint rescale
    Reals kernels
    Py_ssize_t kernel_stride  # 0 if one kernel serves every row
    Prepared shared
    Slots slots
    Py_ssize_t lead
    double levels, least_levels, room, l1, l2, slack, step
    int step_exponent
    double per_residue, per_signal, rounding, casting


cdef class Stage:
    cdef Recipe recipe
    cdef object kernels, table, bind, prepared
    cpdef Stage holding(self, kernels)
    cdef make_ready(self, Watch *watch)

cdef void prepare_kernel(
    const Recipe *recipe, Py_ssize_t row, Prepared *kernel, char *scratch, Watch *watch
) noexcept nogil
