# The driver for a few outputs of one long correlation, which are too few to share among threads.

cimport numpy as cnp

from packconv._blocks._engine cimport Driver, Kernels, Sink
from packconv._blocks.scheduler.job cimport NOT_RUN
from packconv._blocks.simd.table cimport vectors_for


cdef inline bint is_plain_row(cnp.ndarray row, int type_num, int step) noexcept:
    return (
        row.ndim == 1 and row.descr.type_num == type_num and cnp.PyArray_ISBEHAVED_RO(row)
        and row.strides[0] == step * cnp.PyArray_ITEMSIZE(row)
    )


cdef class DotProducts(Driver):
    """Computes each output in place, if the arrays are contiguous rows of one real type.

    The kernel must lie backwards in memory, as that of a correlation does.
    """

    cpdef int run(
        self, cnp.ndarray signal, Kernels kernels, Py_ssize_t start, cnp.ndarray target, Sink sink,
        cnp.ndarray log,
    ) except -1:
        cdef cnp.ndarray kernel = kernels.array
        cdef int type_num = target.descr.type_num
        if not (
            type_num in (cnp.NPY_FLOAT32, cnp.NPY_FLOAT64) and is_plain_row(target, type_num, 1)
            and is_plain_row(signal, type_num, 1) and is_plain_row(kernel, type_num, -1)
        ):
            return NOT_RUN
        cdef Py_ssize_t word = signal.strides[0], last, first, end
        cdef double total
        with nogil:
            for last in range(start, start + target.shape[0]):  # the sample under the first tap
                first, end = max(last - kernel.shape[0] + 1, 0), min(last + 1, signal.shape[0])
                total = vectors_for(word).dot(
                    signal.data + first * word, kernel.data - (last - first) * word, end - first
                )
                if word == 8:
                    (<double *>target.data)[last - start] = total
                else:
                    (<float *>target.data)[last - start] = <float>total
        return 0
