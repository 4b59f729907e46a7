"""Stopping work that runs without the GIL, on Ctrl-C or on an error in any thread."""

from cpython.exc cimport PyErr_CheckSignals
from posix.time cimport clock_gettime, timespec

cdef extern from *:
    """
    #include <time.h>
    #ifndef CLOCK_MONOTONIC_COARSE
    #define CLOCK_MONOTONIC_COARSE CLOCK_MONOTONIC
    #endif
    """
    int CLOCK_MONOTONIC_COARSE  # good to milliseconds, and cheap enough to read for each block

# Seconds between looks for a signal. Each look has to wait for the GIL.
cdef double PATIENCE = 0.1


cdef double now() noexcept nogil:
    cdef timespec time
    clock_gettime(CLOCK_MONOTONIC_COARSE, &time)
    return time.tv_sec + 1e-9 * time.tv_nsec


cdef Watch watching(Alarm *alarm, bint caller) noexcept nogil:
    cdef Watch watch
    watch.alarm = alarm
    watch.caller = caller
    watch.due = now() + PATIENCE
    return watch


cdef void ring(Alarm *alarm, error) noexcept:
    alarm.rung = True
    (<list>alarm.errors).append(error)


cdef void look_for_signals(Alarm *alarm) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        ring(alarm, error)


cdef int should_stop(void *watch) noexcept nogil:
    cdef Watch *own = <Watch *>watch
    if own.caller and not own.alarm.rung and now() > own.due:
        look_for_signals(own.alarm)
        own.due = now() + PATIENCE
    return own.alarm.rung
