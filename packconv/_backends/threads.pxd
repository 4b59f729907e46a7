"""What the threads of a call share: atomic operations, and a way to stop on Ctrl-C or an error."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF


cdef extern from * nogil:
    """
    #define pc_fetch_add(counter, n) __atomic_fetch_add(counter, n, __ATOMIC_RELAXED)
    #define pc_is_set(flag) __atomic_load_n(flag, __ATOMIC_ACQUIRE)
    #define pc_publish(flag) __atomic_store_n(flag, 1, __ATOMIC_RELEASE)
    #define pc_claim(flag) (!__atomic_exchange_n(flag, 1, __ATOMIC_ACQUIRE))
    #define pc_release(flag) __atomic_store_n(flag, 0, __ATOMIC_RELEASE)
    """
    Py_ssize_t fetch_add "pc_fetch_add"(Py_ssize_t *counter, Py_ssize_t n)
    bint is_set "pc_is_set"(const bint *flag)
    void publish "pc_publish"(bint *flag)
    bint claim "pc_claim"(bint *flag)
    void release "pc_release"(bint *flag)


cdef extern from "clock.h" nogil:
    double now "pc_seconds"()
    void pause "pc_pause"()

cdef enum:
    POLLS_PER_LOOK = 8  # polls between reads of the clock, which would slow short rows
    LOOKS_PER_SECOND = 10  # checks for Ctrl-C; each has to wait for the GIL

# Shared by the threads of one call.
ctypedef struct Cancellation:
    bint requested, has_error
    PyObject *error  # the first, which `raise_any_error` must release

# One thread's handle for checking whether its call was cancelled.
ctypedef struct Poller:
    Cancellation *cancellation
    bint is_caller  # only the calling thread can see Ctrl-C
    double due  # the time of the next look, or 0 until the clock is first read
    unsigned polls


cdef inline Poller poller_for(Cancellation *cancellation) noexcept nogil:
    """Return the calling thread's poller."""
    return Poller(cancellation, True, 0, 0)


cdef inline void cancel(Poller *poller, error) noexcept:
    poller.cancellation.requested = True
    if claim(&poller.cancellation.has_error):
        Py_INCREF(error)
        poller.cancellation.error = <PyObject *>error


cdef inline int raise_any_error(Cancellation *cancellation) except -1:
    if not cancellation.error:
        return 0
    error = <object>cancellation.error
    Py_XDECREF(cancellation.error)
    raise error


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
        if own.due:
            look_for_signals(own)
        own.due = now() + 1.0 / LOOKS_PER_SECOND
    return is_cancelled(own)
