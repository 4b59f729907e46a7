"""Cuts a run into groups of rows, tasks and pieces. No choice here changes a bit of the result."""

from packconv._blocks._tasks cimport MOST_TOGETHER

cdef Py_ssize_t GROUP_BYTES = 1 << 22  # that the rows of a group may have in a buffer,
cdef Py_ssize_t SHORT_GROUP_BYTES = 1 << 15  # and should, if pieces can have any length
# Rows of up to so many samples share the cost of a task, so many at a time.
cdef Py_ssize_t SHORT_ROW = 256, SHORT_ROWS_TOGETHER = 16


cdef Py_ssize_t wanted_together(const TaskQueue *tasks, const Step *step) noexcept:
    cdef Py_ssize_t together = 1
    if tasks.gathers:
        together = max(together, interleaved_rows(&tasks.signal))
    if tasks.scatters:
        together = max(together, interleaved_rows(&tasks.out))
    if not tasks.signal.row_stride and (tasks.gathers or shares_spectra(tasks, step)):
        together = MOST_TOGETHER
    if tasks.stop - tasks.start + tasks.lead <= SHORT_ROW:
        together = max(together, SHORT_ROWS_TOGETHER)
    return min(together, tasks.grid.inner.length, <Py_ssize_t>MOST_TOGETHER)


cdef inline bint can_be_cut_anywhere(const TaskQueue *tasks, const Step *step) noexcept:
    """A plain direct sum gives an output the same bits in any block."""
    cdef bint plain = step.last and not (step.companded or tasks.log or tasks.normalize)
    return plain and step.core != NULL and step.direct


cdef void cut_into_tasks(TaskQueue *tasks, const Step *step, Py_ssize_t task) noexcept:
    """`step` is the first, and `task` the plan's."""
    cdef Py_ssize_t count = tasks.stop - tasks.start, sample = step.signal_word * step.slots.parts
    cdef Py_ssize_t together = 1 if tasks.strips else wanted_together(tasks, step)
    cdef Py_ssize_t piece = min(step.block * step.batch, count)
    cdef bint buffered = tasks.gathers or tasks.scatters
    if buffered and can_be_cut_anywhere(tasks, step):
        piece = min(piece, max(SHORT_GROUP_BYTES // (together * sample), 8 * tasks.lead, 512))
    if tasks.scatters or (tasks.gathers and tasks.signal.row_stride):
        together = max(min(together, GROUP_BYTES // ((piece + tasks.lead) * sample)), 1)
    if tasks.grid.inner.strides.kernel and not tasks.kept and piece < count:
        together = 1  # or each kernel would be prepared again for each piece
    tasks.outputs, tasks.piece = task, piece if buffered or together > 1 else task
    tasks.pitch = pitch_for((piece + tasks.lead) * sample)

    # Divisions would weigh on a small call.
    tasks.grid.together, tasks.grid.groups, tasks.count = together, 1, 1
    if tasks.grid.rows > 1:
        tasks.grid.groups = (tasks.grid.inner.length + together - 1) // together
        tasks.count = tasks.grid.rows // tasks.grid.inner.length * tasks.grid.groups
    tasks.in_row = (count + task - 1) // task if count > task else 1
    tasks.count *= tasks.in_row
