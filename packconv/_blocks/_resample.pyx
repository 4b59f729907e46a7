"""Runs the polyphase core on rows: a piece of a group of them is one task."""

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from cython.parallel cimport prange
from libc.string cimport memset

from packconv._backends._cancel cimport Cancellation, Poller, poller_for, should_stop
from packconv._backends._memory cimport Arena, address, borrow, carve, unfence
from packconv._backends.cores cimport pc_phases, pc_polyphase
from packconv._blocks._cutting cimport interleaved_rows, pitch_for
from packconv._blocks._grid cimport Grid, Offsets, lay_out_grid, locate_group, strided
from packconv._blocks.atomic cimport fetch_add
from packconv._blocks.vectors cimport Gathered, Strided, Vectors, is_contiguous

from packconv._backends.isa import build_of

cnp.import_array()

cdef Py_ssize_t PIECE_BYTES = 1 << 16  # of a group's samples, or of its outputs
cdef Py_ssize_t PIECE_PRODUCTS = 1 << 27  # so that Ctrl-C is seen soon
cdef Py_ssize_t MOST_TOGETHER = 16

ctypedef struct Job:
    const pc_polyphase *core
    const Vectors *vectors
    pc_phases phases
    Strided signal, out
    Py_ssize_t word, length, start, outputs
    Py_ssize_t piece, in_row  # outputs in a piece, and pieces in a row
    Py_ssize_t signal_pitch, out_pitch  # in the buffers
    Py_ssize_t count, taken, at_once  # tasks
    Grid grid

ctypedef struct Hand:
    Poller poller
    char *samples
    char *outputs


cdef inline Py_ssize_t samples_for(
    const pc_phases *phases, Py_ssize_t phase, Py_ssize_t count
) noexcept nogil:
    return (phase + (count - 1) * phases.down) // phases.up + phases.taps + 1


cdef Strided samples_of(
    const Job *job, Strided rows, Py_ssize_t count, Py_ssize_t first, Py_ssize_t end, char *buffer
) noexcept nogil:
    """Samples first .. end - 1 of `count` rows, contiguous. Any beyond the signal are zeros."""
    cdef Py_ssize_t lo = max(first, 0), hi = min(end, job.length), row
    cdef Gathered target = Gathered(
        buffer + (lo - first) * job.word, 1, count, hi - lo, job.signal_pitch
    )
    if hi - lo < end - first:
        for row in range(count):
            memset(buffer + row * job.signal_pitch, 0, (end - first) * job.word)
    if lo < hi:
        rows.data += lo * rows.stride
        if hi - lo == end - first and is_contiguous(&rows, job.word, 1):
            return rows
        job.vectors.gather(&rows, &target)
    rows.data, rows.row_stride = buffer, job.signal_pitch
    return rows


cdef void run_task(const Job *job, Hand *hand, Py_ssize_t task) noexcept nogil:
    cdef const pc_phases *phases = &job.phases
    cdef Offsets group
    cdef Py_ssize_t rows = locate_group(&job.grid, task // job.in_row, &group), row
    cdef Py_ssize_t lo = task % job.in_row * job.piece, count = min(job.piece, job.outputs - lo)
    cdef Py_ssize_t place = job.start + lo * phases.down, phase = place % phases.up
    cdef Py_ssize_t first = place // phases.up - phases.taps + 1
    cdef Strided signal = job.signal, out = job.out
    signal.data += group.signal
    out.data += group.out + lo * out.stride
    signal = samples_of(
        job, signal, rows, first, first + samples_for(phases, phase, count), hand.samples
    )
    cdef Gathered made = Gathered(hand.outputs, 1, rows, count, job.out_pitch)
    if is_contiguous(&out, job.word, 1):
        made.data, made.pitch = out.data, out.row_stride
    for row in range(rows):
        job.core.apply(
            phases, phase, signal.data + row * signal.row_stride, made.data + row * made.pitch,
            count,
        )
    if made.data != out.data:
        job.vectors.scatter(&made, &out)


cdef void run_tasks(Job *job, Hand *hand) noexcept nogil:
    cdef Py_ssize_t task = 0, end = 0
    while not should_stop(&hand.poller):
        if task == end:
            task = fetch_add(&job.taken, job.at_once)
            end = task + job.at_once
        if task >= job.count:
            break
        run_task(job, hand, task)
        task += 1


cdef void cut_into_tasks(Job *job) noexcept:
    cdef const pc_phases *phases = &job.phases
    cdef Py_ssize_t together = max(interleaved_rows(&job.signal), interleaved_rows(&job.out))
    together = min(together, job.grid.inner.length, MOST_TOGETHER)
    cdef Py_ssize_t reals = max(PIECE_BYTES // (together * job.word), 4 * phases.taps)
    cdef Py_ssize_t outputs = reals * phases.up // max(phases.up, phases.down)
    outputs = min(outputs, PIECE_PRODUCTS // (together * phases.taps))
    job.piece = min(max(outputs // phases.unit, 1) * phases.unit, job.outputs)
    job.in_row = (job.outputs + job.piece - 1) // job.piece
    job.signal_pitch = pitch_for(samples_for(phases, phases.up - 1, job.piece) * job.word)
    job.out_pitch = pitch_for(job.piece * job.word)
    job.grid.together = together
    job.grid.groups = (job.grid.inner.length + together - 1) // together
    job.count = job.grid.rows // job.grid.inner.length * job.grid.groups * job.in_row


cdef Hand *give_buffers(Job *job, int threads, Py_ssize_t bands, Arena *arena) noexcept:
    cdef Hand *team = <Hand *>carve(arena, threads * sizeof(Hand))
    cdef Hand hand
    cdef int i
    job.phases.bands = carve(arena, bands * job.word)
    for i in range(threads):
        hand.samples = carve(arena, job.grid.together * job.signal_pitch)
        hand.outputs = carve(arena, job.grid.together * job.out_pitch)
        if team:
            team[i].samples, team[i].outputs = hand.samples, hand.outputs
    return team


def run_polyphase(
    cnp.ndarray signal not None, cnp.ndarray kernel not None, Py_ssize_t up, Py_ssize_t down,
    Py_ssize_t start, cnp.ndarray out not None, int threads,
):
    """Output i of each row is place ``start + i * down`` of the signal, upsampled and filtered.

    All three are real. The kernel is contiguous, a multiple of `up` long, and of the type of `out`.
    Returns False, having done nothing, if the signal is of a kind that cannot be gathered.
    """
    cdef Job job
    job.signal, job.out, job.word = strided(signal), strided(out), cnp.PyArray_ITEMSIZE(kernel)
    if not job.signal.element:
        return False
    capsule = build_of("_backends._cores", job.word).POLYPHASE
    job.core = <const pc_polyphase *>PyCapsule_GetPointer(capsule, "packconv.polyphase")
    capsule = build_of("_blocks._vectors", job.word).VECTORS
    job.vectors = <const Vectors *>PyCapsule_GetPointer(capsule, "packconv.vectors")
    job.length, job.outputs = signal.shape[signal.ndim - 1], out.shape[out.ndim - 1]
    job.start = start
    job.phases = pc_phases(
        up, down, kernel.shape[0] // up, address(kernel), start % up, 0, 0, 0, NULL
    )
    cdef Py_ssize_t bands = job.core.lay_out(&job.phases, job.outputs)
    lay_out_grid(&job.grid, signal, kernel, out, not is_contiguous(&job.out, job.word, 1))
    job.signal.row_stride = job.grid.inner.strides.signal
    job.out.row_stride = job.grid.inner.strides.out
    cut_into_tasks(&job)
    threads = min(threads, job.count)
    job.taken, job.at_once = 0, min(job.count // (32 * threads) + 1, 32)

    cdef Arena arena = Arena(NULL, 0)  # a dry run, to learn the size
    give_buffers(&job, threads, bands, &arena)
    _memory = borrow(arena.used, &arena.start)
    arena.used = 0
    cdef Hand *team = give_buffers(&job, threads, bands, &arena)
    cdef list errors = []
    cdef Cancellation cancellation = Cancellation(False, <PyObject *>errors)
    cdef int i
    for i in range(threads):
        team[i].poller = poller_for(&cancellation)
        team[i].poller.is_caller = i == 0
    with nogil:
        job.core.prepare(&job.phases)
        if threads == 1:  # never enters OpenMP, which is unusable after a fork
            run_tasks(&job, team)
        else:
            for i in prange(threads, num_threads=threads, schedule="static", chunksize=1):
                run_tasks(&job, team + i)
    unfence(arena.start, arena.used)
    if errors:
        raise errors[0]
    return True
