"""Stopping work that runs without the GIL, on Ctrl-C or on an error in any thread."""

from cpython.exc cimport PyErr_CheckSignals


cdef extern from "clock.h" nogil:
    double pc_seconds()
    void pc_pause()

# Seconds between looks for a signal. Each look has to wait for the GIL.
cdef double SIGNAL_INTERVAL = 0.1

cdef enum:
    POLLS_PER_LOOK = 8  # at the clock, which would weigh on short rows


cdef double now() noexcept nogil:
    return pc_seconds()


cdef void pause() noexcept nogil:
    pc_pause()


cdef Poller poller_for(Cancellation *cancellation) noexcept nogil:
    """The calling thread's."""
    return Poller(cancellation, True, now() + SIGNAL_INTERVAL, 0)


cdef void cancel(Poller *poller, error) noexcept:
    poller.cancellation.requested = True
    (<list>poller.cancellation.errors).append(error)


cdef void look_for_signals(Poller *poller) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        cancel(poller, error)


cdef int should_stop(void *poller) noexcept nogil:
    cdef Poller *own = <Poller *>poller
    own.polls += 1
    if own.polls % POLLS_PER_LOOK or not own.is_caller or is_cancelled(own):
        return is_cancelled(own)
    if now() > own.due:
        look_for_signals(own)
        own.due = now() + SIGNAL_INTERVAL
    return is_cancelled(own)
