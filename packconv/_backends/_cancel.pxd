from cpython.object cimport PyObject


# Shared by the threads of one call.
ctypedef struct Cancellation:
    bint requested
    PyObject *errors  # a list; its first item is what the call raises

# How one thread learns of it.
ctypedef struct Poller:
    Cancellation *cancellation
    bint is_caller  # only the calling thread can see Ctrl-C
    double due
    unsigned polls

cdef double now() noexcept nogil
cdef void pause() noexcept nogil
cdef Poller poller_for(Cancellation *cancellation) noexcept nogil
cdef int should_stop(void *poller) noexcept nogil
cdef void cancel(Poller *poller, error) noexcept


cdef inline bint is_cancelled(const Poller *poller) noexcept nogil:
    """`should_stop`, without looking for Ctrl-C."""
    return poller.cancellation.requested
