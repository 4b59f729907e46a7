"""Sums of convolutions by overlap-save, with the terms added as spectra."""

cimport cython
cimport numpy as cnp
from libc.math cimport isfinite
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from packconv._backends.cores cimport PC_SUM_BLOCKS, pc_sum
from packconv._backends.threads cimport should_stop
from packconv._engine._buffers cimport borrow
from packconv._engine._dispatch cimport vectors_for
from packconv._engine._loop cimport Tasks
from packconv._engine.arrays cimport strided
from packconv._engine.job cimport HAD_NONFINITE, NOT_RUN, OVERFLOWED, Worker
from packconv._engine.memory cimport Arena, reserve_bytes
from packconv._engine.spectra cimport Spectral, forward, inverse, set_up
from packconv._engine.strided cimport Strided, is_contiguous
from packconv._engine.vectors cimport Contiguous

cnp.import_array()

cdef enum:
    GROUP = 8  # outputs that are summed in one pass over the signal's spectra
    GATHERED = 16  # rows at a time
    TASK_BYTES = 1 << 22  # of the signal's spectra, unless one block has more


@cython.final
cdef class KernelSpectra(Tasks):
    """The spectra of kernels (outputs, terms, taps), contiguous and of the core's type."""

    cdef Spectral spectral
    cdef Py_ssize_t outputs, terms, taps
    cdef const char *kernels
    cdef char *spectra
    cdef object core, owned

    def __init__(self, core, cnp.ndarray kernels not None, workers):
        self.outputs, self.terms, self.taps = (<object>kernels).shape
        cdef Py_ssize_t count = self.outputs * self.terms
        self.core, self.kernels = core, kernels.data
        self.owned = set_up(&self.spectral, core), borrow(count * core.stored_bytes, &self.spectra)
        self.run(self.outputs, workers, count * core.fft_nanoseconds)

    cdef char *group_of(self, Py_ssize_t first) noexcept nogil:
        return self.spectra + first * self.terms * self.spectral.bytes

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        return reserve_bytes(arena, self.spectral.bytes)

    cdef void run_task(self, Worker *worker, Py_ssize_t output) noexcept nogil:
        cdef const Spectral *spectral = &self.spectral
        cdef Py_ssize_t first = output // GROUP * GROUP, term, row
        cdef Py_ssize_t pitch = min(<Py_ssize_t>GROUP, self.outputs - first) * self.terms
        cdef Py_ssize_t row_bytes = self.taps * spectral.n_parts * spectral.real_size
        cdef char *spectrum = <char *>worker.sink
        for term in range(self.terms):
            row = output * self.terms + term
            forward(spectral, self.kernels + row * row_bytes, self.taps, spectrum, &worker.poller)
            spectral.core.store(
                spectrum, spectral.vectors, 1.0 / spectral.points,
                self.group_of(first) + (row - first * self.terms) * spectral.core.bytes, pitch,
            )


# One thread's buffers.
ctypedef struct Room:
    char *rows  # samples or outputs that must be converted
    char *signals
    char *sums
    int32_t *inputs


@cython.final
cdef class BlockSums(Tasks):
    """One run along a signal. A task is a few blocks, which may be of several batches."""

    cdef KernelSpectra kernels
    cdef Strided signal, target
    cdef Py_ssize_t signal_stride, target_stride  # from one batch to the next
    cdef Py_ssize_t length, start, count, overlap, hop
    cdef Py_ssize_t blocks_in_row, blocks, together, pitch

    def __init__(self, KernelSpectra kernels not None):
        self.kernels = kernels

    def fill_outputs(self, cnp.ndarray signal not None, start, cnp.ndarray out not None, workers):
        """Fill `out` (batches, outputs, count) from `signal` (batches, terms, samples).

        Return the bits of `Outcome`. NaN and infinity spoil every output of their blocks.
        """
        cdef KernelSpectra kernels = self.kernels
        self.signal, self.signal_stride = strided(signal), signal.strides[0]
        self.target, self.target_stride = strided(out), out.strides[0]
        if not (self.signal.element and self.target.element):
            return NOT_RUN
        self.signal.row_stride, self.target.row_stride = signal.strides[1], out.strides[1]
        self.length, self.start, self.count = signal.shape[2], start, out.shape[2]
        self.overlap = (kernels.taps + 14) // 16 * 16
        self.hop = kernels.spectral.size - self.overlap
        self.blocks_in_row = (self.count - 1) // self.hop + 1
        self.blocks = self.blocks_in_row * out.shape[0]
        self.together = max(TASK_BYTES // (kernels.terms * kernels.spectral.bytes), 1)
        self.together = min(self.together, self.blocks, <Py_ssize_t>PC_SUM_BLOCKS)
        self.pitch = kernels.terms * self.together | 1
        each = (kernels.terms + kernels.outputs) * kernels.core.fft_nanoseconds
        each += kernels.terms * kernels.outputs * kernels.core.product_nanoseconds
        return self.run((self.blocks - 1) // self.together + 1, workers, self.blocks * each)

    cdef void *reserve(self, const Worker *worker, Arena *arena) noexcept:
        cdef const Spectral *spectral = &self.kernels.spectral
        cdef Py_ssize_t terms = self.kernels.terms, i
        cdef Py_ssize_t group = min(self.kernels.outputs, <Py_ssize_t>GROUP)
        cdef Py_ssize_t rows = max(min(terms, <Py_ssize_t>GATHERED), group)
        cdef Room room
        room.rows = reserve_bytes(arena, rows * spectral.sum_bytes)
        room.signals = reserve_bytes(arena, self.pitch * spectral.bytes)
        room.sums = reserve_bytes(arena, group * self.together * spectral.sum_bytes)
        room.inputs = <int32_t *>reserve_bytes(arena, group * terms * sizeof(int32_t))
        for i in range(group * terms if room.inputs else 0):
            room.inputs[i] = i % terms * self.together
        cdef void *kept = reserve_bytes(arena, sizeof(Room))
        return memcpy(kept, &room, sizeof(Room)) if kept else NULL

    cdef void run_task(self, Worker *worker, Py_ssize_t task) noexcept nogil:
        cdef const Spectral *spectral = &self.kernels.spectral
        cdef const Room *room = <Room *>worker.sink
        cdef Py_ssize_t first = task * self.together, output = 0, term, block
        cdef pc_sum sums = pc_sum(
            spectral.vectors, 0, self.kernels.terms, min(self.together, self.blocks - first),
            room.signals, NULL, self.pitch, room.inputs, room.sums, spectral.sum_bytes,
        )
        for term in range((sums.terms - 1) // GATHERED + 1):
            for block in range(sums.blocks):
                self.transform(worker, first + block, term * GATHERED)
        while output < self.kernels.outputs and not should_stop(&worker.poller):
            sums.outputs = min(self.kernels.outputs - output, <Py_ssize_t>GROUP)
            sums.kernels = self.kernels.group_of(output)
            spectral.core.sum(&sums)
            for block in range(sums.blocks):
                self.write(worker, first + block, output, &sums)
            output += GROUP

    cdef void transform(self, Worker *worker, Py_ssize_t block, Py_ssize_t term) noexcept nogil:
        """Store one block's spectra for a few terms, from `term` on."""
        cdef const Spectral *spectral = &self.kernels.spectral
        cdef const Room *room = <Room *>worker.sink
        cdef Py_ssize_t first = self.start + block % self.blocks_in_row * self.hop - self.overlap
        cdef Py_ssize_t head = max(-first, 0), length = min(self.length - first, spectral.size), row
        cdef Py_ssize_t head_bytes = head * spectral.n_parts * spectral.real_size, place
        cdef Strided source = self.signal
        source.data += block // self.blocks_in_row * self.signal_stride + term * source.row_stride
        source.data += (first + head) * source.stride
        cdef Contiguous rows = Contiguous(
            source.data, spectral.n_parts, min(self.kernels.terms - term, <Py_ssize_t>GATHERED),
            length - head, source.row_stride,
        )
        if head or not is_contiguous(&source, spectral.real_size, spectral.n_parts):
            rows.data, rows.pitch = room.rows + head_bytes, spectral.sum_bytes
            vectors_for(spectral.real_size).gather(&source, &rows)
            rows.data = room.rows
            for row in range(rows.rows):
                memset(rows.data + row * rows.pitch, 0, head_bytes)
        for row in range(rows.rows):
            if not isfinite(
                forward(spectral, rows.data + row * rows.pitch, length, room.sums, &worker.poller)
            ):
                worker.outcome |= HAD_NONFINITE
            place = (term + row) * self.together + block % self.together
            spectral.core.store(
                room.sums, spectral.vectors, 1, room.signals + place * spectral.core.bytes,
                self.pitch,
            )

    cdef void write(
        self, Worker *worker, Py_ssize_t block, Py_ssize_t output, const pc_sum *sums
    ) noexcept nogil:
        """Transform one block's sums back, for the outputs from `output` on."""
        cdef const Spectral *spectral = &self.kernels.spectral
        cdef Py_ssize_t first = block % self.blocks_in_row * self.hop, row
        cdef Strided target = self.target
        target.data += block // self.blocks_in_row * self.target_stride + first * target.stride
        target.data += output * target.row_stride
        cdef Contiguous rows = Contiguous(
            target.data, spectral.n_parts, sums.outputs, min(self.hop, self.count - first),
            target.row_stride,
        )
        cdef bint scatters = not is_contiguous(&target, spectral.real_size, spectral.n_parts)
        cdef char *spectra = <char *>sums.sums + block % self.together * sums.sum_bytes
        if scatters:
            rows.data, rows.pitch = (<Room *>worker.sink).rows, spectral.sum_bytes
        for row in range(rows.rows):
            inverse(
                spectral, spectra + row * sums.blocks * sums.sum_bytes, self.overlap, rows.length,
                rows.data + row * rows.pitch, &worker.poller,
            )
        if scatters and vectors_for(spectral.real_size).scatter(&rows, &target):
            worker.outcome |= OVERFLOWED
