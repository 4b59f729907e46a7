"""Stops work that runs without the GIL, on Ctrl-C or on an error in any thread."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject


cdef extern from "clock.h" nogil:
    double now "pc_seconds"()
    void pause "pc_pause"()

cdef enum:
    POLLS_PER_LOOK = 8  # polls between reads of the clock, which would slow short rows
    LOOKS_PER_SECOND = 10  # checks for Ctrl-C; each has to wait for the GIL

# Shared by the threads of one call.
ctypedef struct Cancellation:
    bint requested
    PyObject *errors  # a list; its first item is what the call raises

# One thread's handle for checking whether its call was cancelled.
ctypedef struct Poller:
    Cancellation *cancellation
    bint is_caller  # only the calling thread can see Ctrl-C
    double due
    unsigned polls


cdef inline Poller poller_for(Cancellation *cancellation) noexcept nogil:
    """Return the calling thread's poller."""
    return Poller(cancellation, True, now() + 1.0 / LOOKS_PER_SECOND, 0)


cdef inline void cancel(Poller *poller, error) noexcept:
    poller.cancellation.requested = True
    (<object>poller.cancellation.errors).extend([error])  # which is atomic


cdef inline bint is_cancelled(const Poller *poller) noexcept nogil:
    """Return whether to stop, without looking for Ctrl-C."""
    return poller.cancellation.requested


cdef inline void look_for_signals(Poller *poller) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        cancel(poller, error)


cdef inline int should_stop(void *poller) noexcept nogil:
    """Return whether to stop, and look for Ctrl-C now and then."""
    cdef Poller *own = <Poller *>poller
    own.polls += 1
    if own.polls % POLLS_PER_LOOK or not own.is_caller or is_cancelled(own):
        return is_cancelled(own)
    if now() > own.due:
        look_for_signals(own)
        own.due = now() + 1.0 / LOOKS_PER_SECOND
    return is_cancelled(own)
