"""Sums the quiet outputs of a strip's block from just the samples that are not zero.

That is what keeps a star field, a hole or a padded edge cheap under a large kernel.
"""

from packconv._backends.cores cimport pc_kernel
from packconv._blocks.block.step cimport Step
from packconv._blocks.block.workspace cimport Span, Workspace, output_at

cdef enum:
    MOST_LISTED = 1 << 30  # samples, since the list has 32-bit places


cdef inline Py_ssize_t sparse_scratch(const Step *direct, Py_ssize_t samples) noexcept nogil:
    """Return the bytes needed to list so many samples, or 0 if the step cannot skip zeros."""
    if not direct.core_kernel.lines or samples > MOST_LISTED:
        return 0
    return direct.core.sparse.size(&direct.core_kernel, samples)


cdef inline double list_nonzero(Workspace *work, const Step *direct, Span block) noexcept nogil:
    """List the samples under a block's windows, and return the cost of scattering them.

    The step's kernel must be ready.
    """
    cdef pc_kernel kernel = direct.core_kernel
    cdef Py_ssize_t end = min(block.hi, work.row.length)
    cdef Py_ssize_t first = min(max(block.lo - direct.taps + 1, 0), end)
    kernel.prepared = direct.kernel.data
    return direct.core.sparse.list(&kernel, work.row.signal.data, first, end, work.nonzero)


cdef inline void scatter_nonzero(Workspace *work, const Step *direct, Span span) noexcept nogil:
    cdef pc_kernel kernel = direct.core_kernel
    kernel.stop_arg = work.poller
    direct.core.sparse.scatter(
        &kernel, work.nonzero, span.lo, span.hi - span.lo, output_at(work, direct, span.lo)
    )


cdef inline Py_ssize_t gather_nonzero(
    Workspace *work, const Step *direct, Span span, double *spent
) noexcept nogil:
    """Sum the span up to the first output whose samples are too dense, and return that output."""
    return span.lo + direct.core.sparse.gather(
        &direct.core_kernel, work.nonzero, span.lo, span.hi - span.lo,
        output_at(work, direct, span.lo), spent,
    )
