"""The sink for exact integers, and direct sums in int64, which suit a few taps of wide values."""

cimport numpy as cnp
from libc.math cimport fabs
from libc.stdint cimport int64_t

from packconv._backends.threads cimport is_cancelled
from packconv._engine._loop cimport Store
from packconv._engine.job cimport TOO_WIDE, Worker
from packconv._engine.workspace cimport Workspace
from packconv._packing._in_use cimport survey

cnp.import_array()

cdef inline int64_t *integers_of(cnp.ndarray array, Py_ssize_t *step) noexcept:
    """Return the data of a plain 1-D array of int64 and set its `step`, or else return NULL."""
    if array.ndim != 1 or array.descr.kind != b"i" or cnp.PyArray_ITEMSIZE(array) != 8:
        return NULL
    step[0] = array.strides[0] // 8
    return <int64_t *>array.data if cnp.PyArray_ISBEHAVED_RO(array) else NULL


def sum_in_int64(cnp.ndarray signal, cnp.ndarray kernel, Py_ssize_t start, cnp.ndarray out):
    """Fill `out` with the full convolution from output `start` on, and return True.

    Returns False, and writes nothing, if an array is not a row of int64 or a sum might overflow.
    """
    cdef Py_ssize_t x_step = 0, h_step = 0, y_step = 0, i, j
    cdef const int64_t *x = integers_of(signal, &x_step)
    cdef const int64_t *h = integers_of(kernel, &h_step)
    cdef int64_t *y = integers_of(out, &y_step)
    if not (x and h and y):
        return False
    cdef Py_ssize_t length = signal.shape[0], taps = kernel.shape[0], count = out.shape[0]
    cdef int64_t lowest = 0, highest = 0, total
    cdef double gain = 0
    for i in range(length):
        lowest, highest = min(lowest, x[i * x_step]), max(highest, x[i * x_step])
    for j in range(taps):
        gain += fabs(<double>h[j * h_step])
    if gain * max(<double>highest, -<double>lowest) > 9.2e18:  # a little under 2 ** 63
        return False
    with nogil:
        for i in range(start, start + count):
            total = 0
            for j in range(max(i - length + 1, 0), min(i + 1, taps)):
                total += h[j * h_step] * x[(i - j) * x_step]
            y[(i - start) * y_step] = total
    return True


cdef class IntegerStore(Store):
    """Stores integers. Stops if a sample times a tap exceeds `exact_product`: sums may round."""

    cdef double exact_product

    def __init__(self, double exact_product):
        self.exact_product = exact_product

    cdef void fill_row(self, Worker *worker, Py_ssize_t row) noexcept nogil:
        cdef const Workspace *work = <Workspace *>worker.driver
        Store.fill_row(self, worker, row)
        if is_cancelled(&worker.poller):
            return
        cdef double peak = survey(work.row.signal, work.row.length).peak
        if peak * work.steps[0].kernel.peak > self.exact_product:
            worker.outcome |= TOO_WIDE
            worker.poller.cancellation.requested = True
