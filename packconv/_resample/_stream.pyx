"""The state of a stream that changes rate: the samples that later outputs still need.

A short chunk is appended to them. Of a long one only the start is, and the other outputs are
computed from the chunk itself. So the buffer has a fixed size.
"""

cimport cython
cimport numpy as cnp
from cpython.ref cimport Py_INCREF

from packconv._engine._buffers cimport aligned_empty

import numpy as np

cnp.import_array()

cdef extern from "numpy/arrayobject.h":
    object PyArray_NewFromDescr(
        type subtype, cnp.dtype dtype, int ndim, cnp.npy_intp *shape, cnp.npy_intp *strides,
        void *data, int flags, void *owner,
    )

cdef Py_ssize_t SPARE_SAMPLES = 1 << 13  # of all rows together, to append to


cdef cnp.ndarray along(cnp.ndarray array, int axis, Py_ssize_t first, Py_ssize_t end):
    """Return ``array.swapaxes(axis, -1)[..., first:end]``, in a quarter of the time."""
    cdef cnp.npy_intp[64] shape, strides
    cdef int i, last = array.ndim - 1
    for i in range(last):
        shape[i] = array.shape[last if i == axis else i]
        strides[i] = array.strides[last if i == axis else i]
    shape[last], strides[last] = end - first, array.strides[axis]
    Py_INCREF(array.descr)  # NumPy takes the reference
    cdef cnp.ndarray view = PyArray_NewFromDescr(
        cnp.ndarray, array.descr, array.ndim, shape, strides, array.data + first * strides[last],
        cnp.PyArray_FLAGS(array) & cnp.NPY_ARRAY_WRITEABLE, NULL,
    )
    cnp.set_array_base(view, array)
    return view


@cython.final
cdef class RateStream:
    """Continues a change of rate after so many `samples`, which end with `history`.

    Time is along `axis`, which is not negative. Chunks are of the type `dtype` or a narrower one.
    `low_pass` is a `StreamFilter`, which computes the outputs.
    """

    cdef readonly cnp.dtype dtype
    cdef readonly Py_ssize_t samples
    cdef cnp.ndarray buffer  # laid out as a chunk is
    cdef Py_ssize_t filled, taps, up, down, latency
    cdef Py_ssize_t start  # the next output's place at the high rate, after the next sample's
    cdef int axis
    cdef object low_pass, result

    def __init__(self, low_pass, history, samples, axis, dtype):
        _, up, down, start = change = low_pass.change
        self.up, self.down, self.taps, self.latency = up, down, change.reach.taps, start // down
        self.start = max(start - samples * up, -samples * up % down)
        self.low_pass, self.samples, self.axis = low_pass, samples, axis
        self.dtype, self.result, self.filled = dtype, low_pass.result, history.shape[axis]
        shape = list(history.shape)
        shape[axis] = 1
        shape[axis] = 2 * self.taps + SPARE_SAMPLES // max(np.prod(shape), 1)
        self.buffer = np.empty(shape, history.dtype)
        self.copy_in(0, history, 0, self.filled)

    @property
    def history(self):
        kept = along(self.buffer, self.axis, max(self.filled - self.taps, 0), self.filled)
        return kept.swapaxes(self.axis, -1)

    def takes(self, chunk):
        """Return whether a chunk is a plain array with the stream's type and channels."""
        cdef cnp.ndarray array = <cnp.ndarray>chunk
        cdef int i
        if not cnp.PyArray_CheckExact(chunk) or array.ndim != self.buffer.ndim:
            return False
        for i in range(array.ndim):
            if i != self.axis and array.shape[i] != self.buffer.shape[i]:
                return False
        return array.descr is self.dtype or array.descr == self.dtype

    cdef int copy_in(
        self, Py_ssize_t at, cnp.ndarray samples, Py_ssize_t first, Py_ssize_t count
    ) except -1:
        return cnp.PyArray_CopyInto(
            along(self.buffer, self.axis, at, at + count),
            along(samples, self.axis, first, first + count),
        )

    cdef Py_ssize_t outputs_within(self, Py_ssize_t samples) noexcept:
        """Return how many outputs need no more than so many new samples."""
        return max(samples * self.up - self.start + self.down - 1, 0) // self.down

    cdef cnp.ndarray empty(self, Py_ssize_t count):
        cdef int i
        shape = [self.buffer.shape[i] if i != self.axis else count for i in range(self.buffer.ndim)]
        return aligned_empty(tuple(shape), self.result)

    cdef fill(self, cnp.ndarray out, Py_ssize_t lo, Py_ssize_t hi, signal, Py_ssize_t old):
        """Compute outputs lo .. hi - 1 from a signal whose new samples follow `old` others."""
        cdef Py_ssize_t size = 16, start = self.start + old * self.up + lo * self.down
        while size < hi - lo:  # a few sizes, so that chunks of any length share their solvers
            size *= 4
        if lo < hi and cnp.PyArray_SIZE(out):
            self.low_pass.for_size(size)(signal, start, along(out, self.axis, lo, hi))

    def process(self, cnp.ndarray chunk not None):
        """Return the outputs that a chunk completes. If this raises, the chunk was not taken."""
        cdef Py_ssize_t length = chunk.shape[self.axis], count = self.outputs_within(length)
        cdef Py_ssize_t size = self.buffer.shape[self.axis], taps = self.taps
        cdef cnp.ndarray out = self.empty(count)
        if not cnp.PyArray_SIZE(chunk):  # then its type does not count
            chunk = np.empty_like(chunk, self.buffer.descr)
        if self.filled + length > size and self.filled > taps:
            self.copy_in(0, self.buffer, self.filled - taps, taps)
            self.filled = taps
        cdef Py_ssize_t appended = length if self.filled + length <= size else taps
        cdef Py_ssize_t end = self.filled + appended, head = self.outputs_within(appended)
        self.copy_in(self.filled, chunk, 0, appended)
        self.fill(out, 0, head, along(self.buffer, self.axis, 0, end), self.filled)
        if appended < length:
            self.fill(out, head, count, along(chunk, self.axis, 0, length), 0)
            self.copy_in(0, chunk, length - taps, taps)
            end = taps
        self.filled, self.samples = end, self.samples + length
        self.start += count * self.down - length * self.up
        return out

    def flush(self):
        """Return the outputs that are still due, with zeros after the last sample."""
        cdef Py_ssize_t count = self.latency - self.start // self.down
        cdef cnp.ndarray out = self.empty(count)
        self.fill(out, 0, count, along(self.buffer, self.axis, 0, self.filled), self.filled)
        return out
