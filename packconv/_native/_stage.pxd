from cpython.object cimport PyObject

from packconv._native._companding cimport Companded, Compander
from packconv._native._watch cimport Watch
from packconv._native.cores cimport pc_core, pc_plan
from packconv._native.dispatch cimport Loops, Reals, Slots


# A kernel as its core wants it: the caller's, times 2 ** -exponent.
ctypedef struct Prepared:
    bint ready
    bint spoilt  # it held NaN or infinity, now zeros
    int exponent
    Companded companded
    # A block's error is at most these times the 2-norms of its samples, of what companding
    # took from them, and of its row.
    double per_signal, per_residue, per_row
    double resolution  # the least output that is resolved, for each unit of the samples' 2-norm
    void *data  # for a native core
    PyObject *bound  # a Python core; the struct's holder owns the reference

# What the threads read of a Stage, whose docstrings explain the fields.
ctypedef struct Recipe:
    PyObject *owner
    Loops loops
    const pc_core *core  # NULL for a Python core
    pc_plan plan
    pc_plan spectrum  # the FFT that bounds a kernel's gain, if it has a table
    Py_ssize_t word  # bytes in one of the core's reals
    Py_ssize_t buffer  # bytes in the core's scratch space, and in a prepared kernel
    bint rescale
    Reals kernels
    Py_ssize_t taps  # of each of them
    bint backwards  # their taps run down in memory
    Py_ssize_t kernel_stride  # 0 if one kernel serves every row
    Prepared shared
    Slots slots
    Py_ssize_t lead
    bint companded
    Compander compander
    bint direct
    double rounding, casting, resolution


cdef class Stage:
    cdef Recipe recipe
    cdef object kernels, tables, bind, prepared
    cpdef Stage holding(self, kernels)
    cdef make_ready(self, Watch *watch)

cdef Py_ssize_t kernel_scratch(const Recipe *recipe) noexcept nogil
cdef void prepare_kernel(
    const Recipe *recipe, Py_ssize_t row, Prepared *kernel, char *scratch, Watch *watch
) noexcept nogil
