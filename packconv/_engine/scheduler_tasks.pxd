"""Cuts a run into tasks, which threads share out, and those into tiles, which fit the cache.

Tasks do not depend on the number of threads or on the layout, and state passes from block to block
only within one row of one task. So no choice here changes a bit of the result.
"""

from libc.stdlib cimport llabs

from packconv._backends.runtime.strided cimport Strided
from packconv._blocks.scheduler.job cimport Job

cdef enum:
    MOST_TOGETHER = 64  # rows in a tile, unless the sink combines more
    FRAME_BYTES = 512  # interleaved rows are taken together up to this many bytes a sample


cdef inline bint combines_rows(const Job *job) noexcept:
    return job.grid.inner.length > 1 and not job.grid.inner.strides.target


cdef inline Py_ssize_t interleaved_rows(const Strided *rows) noexcept:
    """Return how many rows to put in a tile because their samples are interleaved in memory."""
    cdef Py_ssize_t apart = llabs(rows.row_stride)
    return max(FRAME_BYTES // apart, 1) if 0 < apart < llabs(rows.stride) else 1


cdef inline Py_ssize_t rows_to_read_once(const Job *job) noexcept:
    """Return how many rows a tile should have, so that no memory is gathered or scattered twice."""
    if job.gathers and not job.signal.row_stride:
        return MOST_TOGETHER
    return max(
        interleaved_rows(&job.signal) if job.gathers else 1,
        interleaved_rows(&job.target) if job.scatters else 1,
    )


cdef inline void count_tasks(Job *job, Py_ssize_t together) noexcept:
    """Set the job's pitch and task counts. Avoid divisions, which would slow a small call."""
    cdef Py_ssize_t samples = job.tile + job.before + job.after
    if job.up > 1 or job.down > 1:
        samples += max(((job.tile - 1) * job.down + job.up - 1) // job.up + 1 - job.tile, 0)
    # An odd number of cache lines, so that a buffer's rows fall in different sets of the cache.
    job.pitch = ((samples * job.word * job.parts + 63) // 64 | 1) * 64
    job.grid.together = job.grid.inner.length if combines_rows(job) else together
    job.grid.groups = job.tasks = 1
    if job.grid.rows > 1:
        job.grid.groups = (job.grid.inner.length - 1) // job.grid.together + 1
        job.tasks = job.grid.rows // job.grid.inner.length * job.grid.groups
    job.tasks_in_row = (job.outputs - 1) // job.task + 1 if job.outputs > job.task else 1
    job.tasks *= job.tasks_in_row
