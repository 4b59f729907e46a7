# Keeps a few large buffers for the next call. The system may take back what a call frees, and
# mapping it again costs more than an FFT of it.
#
# A buffer is either in the pool or in one lease. Each operation on a deque is atomic, so threads
# need no lock, and a fork can inherit none.

cimport cython

from packconv._backends.runtime.memory cimport LARGE, address, aligned, allocate

from collections import deque

cdef Py_ssize_t MOST_SPARE_BYTES = 10_000_000
cdef object spares = deque()  # the last to be returned is last


@cython.final
@cython.no_gc
cdef class Lease:
    """Owns a buffer, and returns it to the pool when it is itself freed."""

    cdef object buffer

    def __dealloc__(self):
        cdef Py_ssize_t held = 0
        spares.extend((self.buffer,))
        for spare in spares.copy():
            held += len(spare)
        while held > MOST_SPARE_BYTES and (spare := take(spares.popleft)) is not None:
            held -= len(spare)


cdef take(pop):
    try:
        return pop()
    except IndexError:
        return None


cdef object borrow(Py_ssize_t size, char **data):
    """Allocate scratch memory as `allocate` does, but from the pool. No user may keep it."""
    if not LARGE <= size <= MOST_SPARE_BYTES // 2:
        return allocate(size, data)
    cdef list unfit = []
    while (buffer := take(spares.pop)) is not None and not size + 64 <= len(buffer) < 2 * size:
        unfit.append(buffer)
    spares.extend(unfit[::-1])
    if buffer is None:
        buffer = allocate(size, data)
    cdef Lease lease = Lease.__new__(Lease)
    lease.buffer, data[0] = buffer, aligned(address(buffer))
    return lease
