from cpython.object cimport PyObject


# Shared by the threads of one call.
ctypedef struct Alarm:
    bint rung
    PyObject *errors  # a list; its first item is what the call raises

# One thread's view of the alarm.
ctypedef struct Watch:
    Alarm *alarm
    bint caller  # only the calling thread can see Ctrl-C
    double due

cdef double now() noexcept nogil
cdef Watch watching(Alarm *alarm, bint caller) noexcept nogil
cdef int should_stop(void *watch) noexcept nogil
cdef void ring(Alarm *alarm, error) noexcept
