# The sink for exact integers. It builds on store.pxi.

from packconv._backends.runtime.cancel cimport is_cancelled
from packconv._blocks.block.workspace cimport Workspace
from packconv._blocks.scheduler.job cimport TOO_WIDE, Worker
from packconv._packing.dispatch cimport survey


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
