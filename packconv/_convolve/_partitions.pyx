"""Uniformly partitioned overlap-save, for the taps that partitions.py gives to one block length.

Window w is the samples of blocks w - 1 and w. Part p is the taps of block `delay` + p. Output block
j is the sum over p of window j - `delay` - p convolved with part p. So it takes three kinds of
step: to transform the newest window of each input, to sum the products with the spectra that were
kept, and to transform each output back.

With a `delay` of 2, all that a block needs has arrived one block before it is due, and its steps
are spread over that time. With a `delay` of 0, every chunk takes them all, on as much of the newest
window as there is.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport isfinite
from libc.stdint cimport int32_t
from libc.string cimport memset

from packconv._backends.cores cimport pc_sum
from packconv._backends.threads cimport (
    Cancellation, Poller, poller_for, raise_any_error, should_stop,
)
from packconv._engine._buffers cimport borrow
from packconv._engine._dispatch cimport vectors_for
from packconv._engine.arrays cimport indices_of, strided
from packconv._engine.job cimport HAD_NONFINITE, OVERFLOWED
from packconv._engine.spectra cimport Spectral, forward, inverse, set_up
from packconv._engine.strided cimport Strided
from packconv._engine.vectors cimport Contiguous

cnp.import_array()

cdef enum:
    SUMMED = 8  # vectors of one output in a step
    # Less work keeps the GIL, since getting it back from a busy thread can take milliseconds.
    GIL_NANOSECONDS = 500_000


cdef inline void add(
    const cython.floating *values, cython.floating *sums, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        sums[i] += values[i]


cdef inline void zero_nan(cython.floating *values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = values[i] if values[i] == values[i] else 0


@cython.final
cdef class UniformParts:
    """The spectra of some parts of the kernels, and of as many windows of the inputs.

    `kernels` is (kernels, terms, taps), contiguous and of the core's type. Output i uses the kernel
    `kernel_of[i]`, and has the inputs `sources[i]` as its terms. The parts stop at the tap `end`.
    """

    cdef Spectral spectral
    cdef Py_ssize_t size, delay, parts, inputs, outputs, terms, sample_bytes
    cdef const Py_ssize_t *kernel_of
    cdef const Py_ssize_t *sources
    cdef list owned
    cdef char *kernels
    cdef char *windows  # a ring for each input
    cdef char *sums
    cdef char *ready  # the outputs of an even block, and those of an odd one
    cdef char *samples
    cdef char *spectrum
    cdef int32_t *places  # of one output's windows
    cdef double fft_cost, sum_cost, block_cost  # in nanoseconds
    cdef Py_ssize_t block, step  # the next to do
    cdef double spent
    # These hold during a call.
    cdef Strided signal
    cdef Py_ssize_t begin, end  # the times of the signal's ends
    cdef int outcome
    cdef Poller poller

    def __init__(
        self, core, cnp.ndarray kernels not None, kernel_of, sources, inputs, delay, Py_ssize_t end
    ):
        self.owned = [set_up(&self.spectral, core), kernel_of, sources]
        self.kernel_of, self.sources = indices_of(kernel_of, 1), indices_of(sources, 2)
        self.size, self.delay, self.inputs = core.size // 2, delay, inputs
        self.outputs, self.terms = sources.shape
        self.parts = (end - 1) // self.size + 1 - delay
        self.sample_bytes = kernels.itemsize
        cdef Py_ssize_t products = self.terms * self.parts, bytes = self.spectral.bytes
        self.kernels = self.allocate(len(kernels) * products * bytes)
        self.windows = self.allocate((inputs * self.parts | 1) * bytes)
        self.sums = self.allocate(self.outputs * bytes)
        self.ready = self.allocate(self.outputs * bytes)
        memset(self.ready, 0, self.outputs * bytes)  # so that no chunk waits for its pages
        self.samples, self.spectrum = self.allocate(bytes), self.allocate(bytes)
        self.places = <int32_t *>self.allocate(products * sizeof(int32_t))
        self.fft_cost = core.fft_nanoseconds
        self.sum_cost = 4 * products * core.product_nanoseconds * SUMMED / self.spectral.vectors
        self.block_cost = (inputs + self.outputs) * self.fft_cost + self.sum_steps() * self.sum_cost
        self.transform_kernels(kernels, end)

    cdef char *allocate(self, Py_ssize_t size) except NULL:
        cdef char *data
        self.owned.append(borrow(size, &data))
        return data

    cdef Py_ssize_t sum_steps(self) noexcept nogil:
        return self.outputs * self.spectral.vectors // SUMMED

    cdef int transform_kernels(self, cnp.ndarray kernels, Py_ssize_t end) except -1:
        cdef const Spectral *spectral = &self.spectral
        cdef Py_ssize_t products = self.terms * self.parts, taps = kernels.shape[2], i, first
        cdef Py_ssize_t count = kernels.shape[0] * products
        cdef const char *data = kernels.data
        cdef Cancellation cancellation = Cancellation(False, False, NULL)
        cdef Poller poller = poller_for(&cancellation)
        with nogil:
            for i in range(count):
                first = (self.delay + i % self.parts) * self.size
                forward(
                    spectral, data + (i // self.parts * taps + first) * self.sample_bytes,
                    min(self.size, end - first), self.spectrum, &poller,
                )
                spectral.core.store(
                    self.spectrum, spectral.vectors, 1.0 / spectral.points,
                    self.kernels + (i - i % products) * spectral.bytes
                    + i % products * spectral.core.bytes,
                    products,
                )
                if should_stop(&poller):
                    break
        return raise_any_error(&cancellation)

    def add_outputs(self, cnp.ndarray signal not None, end, cnp.ndarray out not None, bint resumes):
        """Add to `out`, which is (outputs, count) and contiguous, the outputs up to the time `end`.

        `signal` is (inputs, samples), ends then too, and has zeros before it. If the call
        `resumes`, the last one ended where `out` begins. Return the bits of `Outcome`. NaN counts
        as zero, and after an overflow the outputs are void.
        """
        cdef Cancellation cancellation = Cancellation(False, False, NULL)
        cdef Py_ssize_t count = out.shape[1]
        cdef char *data = out.data
        self.signal, self.poller, self.outcome = strided(signal), poller_for(&cancellation), 0
        self.signal.row_stride = signal.strides[0]
        self.begin, self.end = end - signal.shape[1], end
        if resumes and self.block_cost * count < <double>GIL_NANOSECONDS * self.size:
            self.advance(data, count)
        else:
            with nogil:
                if not resumes:
                    self.restart(self.end - count)
                self.advance(data, count)
        raise_any_error(&cancellation)
        return self.outcome

    cdef bint has_failed(self) noexcept nogil:
        return self.outcome & OVERFLOWED or should_stop(&self.poller)

    cdef void restart(self, Py_ssize_t time) noexcept nogil:
        """Make from the signal all that would have been kept by that time."""
        cdef Py_ssize_t block = time // self.size, row, part
        for row in range(self.inputs):
            for part in range(1, self.parts):
                if not self.has_failed():
                    self.transform(row, block - self.delay - part)
        if self.delay:
            self.block, self.step, self.spent = block, 0, 0
            self.work(self.size)
            self.block, self.step, self.spent = block + 1, 0, 0
            self.work(time % self.size)

    cdef void advance(self, char *out, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t done = 0, block, at, length, output, reals
        cdef char *ready
        cdef char *target
        while done < count and not self.has_failed():
            block = (self.end - count + done) // self.size
            at = self.end - count + done - block * self.size
            length = min(self.size - at, count - done)
            if not self.delay or self.block != block + 1:
                self.block, self.step, self.spent = block + (self.delay > 0), 0, 0
            self.work(at + length if self.delay else self.size)
            reals = length * self.spectral.n_parts
            for output in range(self.outputs):
                ready = self.outputs_of(block, output) + at * self.sample_bytes
                target = out + (output * count + done) * self.sample_bytes
                if self.spectral.real_size == 4:
                    add(<float *>ready, <float *>target, reals)
                else:
                    add(<double *>ready, <double *>target, reals)
            done += length

    cdef char *outputs_of(self, Py_ssize_t block, Py_ssize_t output) noexcept nogil:
        return self.ready + (2 * output + block % 2) * self.size * self.sample_bytes

    cdef void work(self, Py_ssize_t samples) noexcept nogil:
        """Take the steps of `block` that are due when so many samples of their time have passed."""
        cdef Py_ssize_t last_sum = self.inputs + self.sum_steps(), output
        while self.step < last_sum + self.outputs and not self.has_failed():
            if self.spent * self.size >= self.block_cost * samples and samples < self.size:
                return
            output = self.step - last_sum
            if self.step < self.inputs:
                self.transform(self.step, self.block - self.delay)
            elif output < 0:
                self.add_products(self.step - self.inputs)
            else:
                inverse(
                    &self.spectral, self.sums + output * self.spectral.bytes, self.size, self.size,
                    self.outputs_of(self.block, output), &self.poller,
                )
            self.spent += self.sum_cost if self.inputs <= self.step < last_sum else self.fft_cost
            self.step += 1

    cdef Py_ssize_t place_of(self, Py_ssize_t window) noexcept nogil:
        return (window % self.parts + self.parts) % self.parts

    cdef void transform(self, Py_ssize_t row, Py_ssize_t window) noexcept nogil:
        cdef const Spectral *spectral = &self.spectral
        cdef Py_ssize_t first = (window - 1) * self.size
        cdef Py_ssize_t length = min(2 * self.size, self.end - first)
        cdef Py_ssize_t zeros = min(max(self.begin - first, 0), length)
        cdef Strided source = self.signal
        cdef Contiguous rest = Contiguous(
            self.samples + zeros * self.sample_bytes, spectral.n_parts, 1, length - zeros, 0
        )
        memset(self.samples, 0, zeros * self.sample_bytes)
        if rest.length:
            source.data += row * source.row_stride + (first + zeros - self.begin) * source.stride
            vectors_for(spectral.real_size).gather(&source, &rest)
        if not isfinite(forward(spectral, self.samples, length, self.spectrum, &self.poller)):
            self.outcome |= HAD_NONFINITE
            if spectral.real_size == 4:
                zero_nan(<float *>self.samples, length * spectral.n_parts)
            else:
                zero_nan(<double *>self.samples, length * spectral.n_parts)
            if not isfinite(forward(spectral, self.samples, length, self.spectrum, &self.poller)):
                self.outcome |= OVERFLOWED
        spectral.core.store(
            self.spectrum, spectral.vectors, 1,
            self.windows + (row * self.parts + self.place_of(window)) * spectral.core.bytes,
            self.inputs * self.parts | 1,
        )

    cdef void add_products(self, Py_ssize_t step) noexcept nogil:
        """Sum a few vectors for one output. The next output reads the same vectors of windows."""
        cdef const Spectral *spectral = &self.spectral
        cdef Py_ssize_t output = step % self.outputs, products = self.terms * self.parts
        cdef Py_ssize_t at = step // self.outputs * SUMMED * spectral.core.bytes, term, part, ring
        cdef Py_ssize_t newest = self.place_of(self.block - self.delay)
        cdef Py_ssize_t pitch = self.inputs * self.parts | 1
        for term in range(self.terms):
            ring = self.sources[output * self.terms + term] * self.parts + newest
            for part in range(self.parts):
                self.places[term * self.parts + part] = ring - part + self.parts * (part > newest)
        cdef pc_sum sums = pc_sum(
            SUMMED, 1, products, 1, self.windows + at * pitch,
            self.kernels + (self.kernel_of[output] * spectral.bytes + at) * products, pitch,
            self.places, self.sums + output * spectral.bytes + at, 0,
        )
        spectral.core.sum(&sums)
