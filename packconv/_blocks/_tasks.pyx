"""What one thread does: takes tasks, and computes each from left to right, a piece at a time.

A piece is gathered from the signal and scattered to the output, unless a core can work on them in
place. Rows that lie between each other's samples, or share their signal, take turns at each piece,
so that memory is read once. All that one block passes to the next stays inside its row of its
task, and tasks do not depend on the thread count or the layout, so neither does the result.
"""

from libc.string cimport memset

from packconv._backends._cancel cimport is_cancelled
from packconv._blocks._grid cimport Offsets, advance, locate_group
from packconv._blocks._pearson cimport match_windows
from packconv._blocks._spans cimport run_span
from packconv._blocks._strips cimport Box, gather_strip, locate_strip, scatter_strip
from packconv._blocks.atomic cimport fetch_add
from packconv._blocks.vectors cimport Gathered, Vectors
from packconv._blocks.worker cimport OVERFLOWED, TOO_WIDE, RowState
from packconv._packing._dispatch cimport survey

cdef enum:
    LEAST_PREFETCH = 256  # outputs

# Outputs lo .. hi - 1 of the rows of a group.
ctypedef struct Piece:
    Offsets first_row
    Py_ssize_t rows, lo, hi
    RowState[MOST_TOGETHER] states


cdef void choose_kernel(
    Worker *worker, const TaskQueue *tasks, Py_ssize_t index, Py_ssize_t offset
) noexcept nogil:
    """Turn to the kernel at that place, whose taps are `offset` bytes into their array."""
    cdef int step
    worker.kernel_index, worker.taps.data = index, tasks.taps.data + offset
    worker.search.strong_taps = 0
    for step in range(tasks.step_count):
        if tasks.kept:
            worker.steps[step].kernel = tasks.kept + index * tasks.step_count + step
        else:
            worker.steps[step].kernel = &worker.own_kernels[step]
            worker.own_kernels[step].ready = False


cdef Strided samples_of(
    Worker *worker, const TaskQueue *tasks, const Piece *piece, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    """Samples first .. end - 1 of each row, contiguous. Any beyond the signal are zeros."""
    cdef Py_ssize_t inside = max(first, 0)
    cdef Py_ssize_t sample = worker.signal.size * worker.steps[0].slots.parts
    cdef Py_ssize_t row, count = min(end, tasks.length) - inside
    cdef Strided source = tasks.signal
    source.data += piece.first_row.signal + inside * source.stride
    if not tasks.gathers:
        return source
    cdef Gathered target = Gathered(
        worker.samples + (inside - first) * sample, worker.steps[0].slots.parts,
        piece.rows if source.row_stride else 1, count, tasks.pitch,
    )
    for row in range(target.rows if count < end - first else 0):
        memset(worker.samples + row * target.pitch, 0, (end - first) * sample)
    worker.steps[0].vectors.gather(&source, &target)
    source.data, source.row_stride = worker.samples, target.pitch if source.row_stride else 0
    return source


cdef inline size_t share_of(
    const Strided *rows, const char *data, const Piece *piece, Py_ssize_t index
) noexcept nogil:
    """Where a row's part of prefetching a piece at `data` begins; 0 if the piece is not dense."""
    if piece.hi - piece.lo < LEAST_PREFETCH or not 0 < rows.stride <= 16 * piece.rows:
        return 0
    return <size_t>data + (piece.hi - piece.lo) * rows.stride * index // piece.rows


cdef void check_width(Worker *worker, const TaskQueue *tasks) noexcept nogil:
    """Stop the run if the row's integers are too wide to have come out exact."""
    cdef double peak = survey(worker.signal, worker.length).peak
    if peak * worker.steps[0].kernel.peak > tasks.exact_product:
        worker.outcome |= TOO_WIDE
        worker.poller.cancellation.requested = True


cdef void run_piece(Worker *worker, const TaskQueue *tasks, Piece *piece) noexcept nogil:
    cdef Py_ssize_t count = piece.hi - piece.lo, first, end, index
    if tasks.normalize:
        first, end = piece.lo - worker.steps[0].taps + 1, piece.hi
    else:
        first, end = max(piece.lo - tasks.lead, 0), min(piece.hi, tasks.length)
    cdef Strided samples = samples_of(worker, tasks, piece, first, end), out = tasks.out
    cdef Gathered outputs = Gathered(
        worker.outputs, worker.steps[0].slots.parts, piece.rows, count, tasks.pitch
    )
    cdef Offsets row = piece.first_row
    cdef const char *following = tasks.signal.data + row.signal
    following += (min(end, tasks.length) - 1) * tasks.signal.stride
    out.data += row.out + (piece.lo - tasks.start) * out.stride
    worker.spectrum_energy = -1
    for index in range(piece.rows):
        if row.kernel != worker.kernel_index:
            choose_kernel(worker, tasks, row.kernel, row.taps)
        worker.state = &piece.states[index]
        worker.signal.data = samples.data + index * samples.row_stride
        if tasks.gathers:
            worker.next_samples = share_of(&tasks.signal, following, piece, index)
        if tasks.scatters:
            worker.out.data = outputs.data + index * outputs.pitch
            worker.next_outputs = share_of(&out, out.data, piece, index)
        else:
            worker.out.data = out.data + index * out.row_stride
        if tasks.log:
            worker.log = tasks.log + row.row * tasks.log_stride
            worker.log += (piece.lo - tasks.start) // worker.log_block
        if tasks.normalize:
            match_windows(worker, tasks.lead, count)
        else:
            worker.length, worker.start = end - first, piece.lo - first
            run_span(worker, 0, worker.start, worker.start + count)
        if tasks.exact_product and not is_cancelled(&worker.poller):
            check_width(worker, tasks)
        advance(&row, &tasks.grid.inner.strides, 1)
    if tasks.scatters and not is_cancelled(&worker.poller):
        if worker.steps[0].vectors.scatter(&outputs, &out):
            worker.outcome |= OVERFLOWED


cdef void run_strip(Worker *worker, const TaskQueue *tasks, Piece *piece) noexcept nogil:
    """`run_piece`, for a strip of an N-D array."""
    cdef Py_ssize_t first = max(piece.lo - tasks.lead, 0), count = piece.hi - piece.lo
    cdef const Vectors *vectors = worker.steps[0].vectors
    cdef Box samples, outputs
    locate_strip(tasks.strips, piece.first_row.row, &samples, &outputs)
    worker.signal.data, worker.length = worker.samples, min(piece.hi, tasks.length) - first
    worker.out.data, worker.start = worker.outputs, piece.lo - first
    worker.state, worker.wanted, worker.place = piece.states, &outputs, piece.lo - tasks.start
    if tasks.log:
        worker.log = tasks.log + piece.first_row.row * tasks.log_stride
        worker.log += worker.place // worker.log_block
    gather_strip(vectors, &samples, worker.signal, first, worker.length)
    run_span(worker, 0, worker.start, worker.start + count)
    if tasks.exact_product and not is_cancelled(&worker.poller):
        check_width(worker, tasks)
    if not is_cancelled(&worker.poller):
        if scatter_strip(vectors, &outputs, worker.out, worker.place, count):
            worker.outcome |= OVERFLOWED


cdef void run_task(Worker *worker, const TaskQueue *tasks, Py_ssize_t task) noexcept nogil:
    cdef Py_ssize_t group = task
    cdef Piece piece
    piece.lo = tasks.start
    if tasks.in_row > 1:
        group, piece.lo = task // tasks.in_row, piece.lo + task % tasks.in_row * tasks.outputs
    cdef Py_ssize_t end = min(piece.lo + tasks.outputs, tasks.stop)
    piece.rows = locate_group(&tasks.grid, group, &piece.first_row)
    memset(piece.states, 0, piece.rows * sizeof(RowState))
    while piece.lo < end and not is_cancelled(&worker.poller):
        piece.hi = min(piece.lo + tasks.piece, end)
        if tasks.strips:
            run_strip(worker, tasks, &piece)
        else:
            run_piece(worker, tasks, &piece)
        piece.lo = piece.hi


cdef void run_tasks(Worker *worker, TaskQueue *tasks) noexcept nogil:
    cdef Py_ssize_t task = 0, end = 0
    worker.busy = True
    while not is_cancelled(&worker.poller):
        if task == end:
            task = fetch_add(&tasks.taken, tasks.at_once)
            end = task + tasks.at_once
        if task >= tasks.count:
            break
        run_task(worker, tasks, task)
        task += 1
    worker.busy = False
