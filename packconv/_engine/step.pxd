"""The structs through which threads read a step of a plan and its prepared kernel."""

from cpython.object cimport PyObject

from packconv._backends.cores cimport pc_core, pc_kernel
from packconv._packing.companding cimport CompandedKernel, Compander
from packconv._packing.loops cimport Slots

cdef enum:
    MAX_STEPS = 4

# A kernel in the form that a step's core needs. Its taps are the caller's times 2 ** -exponent.
ctypedef struct PreparedKernel:
    bint ready
    bint had_nonfinite  # it had NaN or infinity, which were replaced by zeros
    int exponent
    double peak  # the largest magnitude in the caller's kernel
    CompandedKernel companded
    # A block's error is at most these times the 2-norms of its samples, of what companding
    # took from them, and of its buffer.
    double per_signal, per_residue, per_buffer
    double resolution  # the least output that is resolved, for each unit of the samples' 2-norm
    void *data  # for a native core
    PyObject *bound  # a Python core; the struct's holder owns the reference

# One step of a plan, as C data; see `Step` in plan.py.
ctypedef struct Step:
    int index
    bint last  # nothing can take over, so it must not fail
    Py_ssize_t block, batch, overlap
    Py_ssize_t taps  # of the caller's kernel
    Py_ssize_t real_size  # bytes in one of the core's reals
    Slots slots
    const pc_core *core  # NULL for a Python core,
    PyObject *bind  # which this function makes from a kernel
    pc_kernel core_kernel  # what a core is told of the kernel
    const pc_core *gain_core  # the FFT that bounds the kernel's gain, or NULL
    pc_kernel gain_kernel
    Py_ssize_t buffer_size  # bytes in the core's scratch space, and in a prepared kernel
    bint direct, companded
    bint rescale  # whether values may be scaled by powers of two, to keep sums in range
    Compander compander
    # A block's error is at most its 2-norm times ``rounding * gain + casting * norm``, where gain
    # and norm are the kernel's. On a direct core the gain is the 1-norm.
    double rounding, casting
    # Unless this is 0, the next step sums directly the outputs whose products are all within
    # this times the 2-norms of the block and the kernel.
    double resolution
    Py_ssize_t max_summed  # see `Plan`
    bint defers, finds_flat  # see `Plan`
    Py_ssize_t signal_real_size
    PreparedKernel *kernel  # the current row's. Each run sets this and the two FFTs' tables.
