"""The parts of the patch that Python would make too slow: passing a tiny call on, and rebinding."""

cimport cython
cimport numpy as cnp
from cpython.contextvars cimport get_value
from cpython.dict cimport PyDict_Next
from cpython.module cimport PyModule_Check, PyModule_GetDict
from cpython.object cimport PyObject, PyObject_Call
from cpython.time cimport perf_counter

from packconv._backends.threads cimport fetch_add
from packconv._engine.arrays cimport indices_of

import sys
from types import GeneratorType

from packconv._patch.guards import NO_GAIN, Declined
from packconv._scipy import UNPATCHED

cnp.import_array()

cdef enum:
    MAX_PAIRS = 32
    MAX_AXES = 64  # as in NumPy; a list may hold itself
    # Reading the clock would slow tiny calls. So after the first ALL_TIMED, only one in every
    # TIMED_EVERY is timed.
    ALL_TIMED = 1024
    TIMED_EVERY = 31

cdef object unpatched = UNPATCHED


cdef inline double size_of(value) noexcept:
    """Return about how many values an argument holds."""
    if cnp.PyArray_Check(value):
        return cnp.PyArray_SIZE(value)
    if isinstance(value, (int, float)):
        return 1
    try:
        size, axes = len(value), 1
        while size and isinstance(value, (list, tuple)) and axes < MAX_AXES:
            value = value[0]
            if not isinstance(value, (list, tuple, cnp.ndarray)) or size > 1 << 40:
                break
            size, axes = size * len(value), axes + 1
        return size
    except Exception:
        return 1


cpdef Py_ssize_t add_to(cnp.ndarray counts, Py_ssize_t calls, double seconds) except -1:
    """Add to the calls and the nanoseconds that processes share. Return the calls before."""
    cdef Py_ssize_t *shared = indices_of(counts, 1)
    if seconds:
        fetch_add(shared + 1, <Py_ssize_t>(1e9 * seconds))
    return fetch_add(shared, calls)


cdef class Gate:
    """Tells which calls of one function are too brief to gain, and counts all of them.

    A call is brief if the original would take under `minimum` nanoseconds. That is estimated from
    the first argument and the second, or `x`: so much for each value of the larger, and so much for
    each pair of values that meet. `defaults` has the function's parameters, in order.
    """

    cdef readonly bint is_open
    cdef object shared_for, shared_brief
    cdef double minimum, per_sample, per_product
    cdef tuple names, defaults
    cdef Py_ssize_t second, mode, down  # the places of those parameters, or 0
    cdef Py_ssize_t brief_calls, untimed
    cdef double brief_seconds
    cdef dict spent

    def __init__(self, dict defaults, double per_sample, double per_product):
        self.per_sample, self.per_product, self.spent = per_sample, per_product, {}
        self.names, self.defaults = tuple(defaults), tuple(defaults.values())
        self.second = self.names.index("x") if "x" in defaults else 1
        self.mode = self.names.index("mode") if "mode" in defaults else 0
        self.down = self.names.index("down") if "down" in defaults else 0

    def open(self, double minimum):
        self.is_open, self.minimum, self.untimed = True, minimum, -ALL_TIMED

    def close(self):
        self.is_open = False

    def share(self, shared_for):
        """Count later calls in ``shared_for(reason)`` too: an array of calls and nanoseconds."""
        self.shared_for, self.shared_brief = shared_for, shared_for(NO_GAIN)

    def totals(self):
        """Return (calls, seconds) so far, keyed by the reason for declining; None if taken."""
        with cython.critical_section(self):
            totals = self.spent.copy()
        calls, seconds = totals.get(NO_GAIN, (0, 0.0))
        totals[NO_GAIN] = calls + self.brief_calls, seconds + self.brief_seconds
        return totals

    cpdef record(self, reason, Py_ssize_t calls, double seconds):
        with cython.critical_section(self):
            calls_before, before = self.spent.get(reason, (0, 0.0))
            self.spent[reason] = calls_before + calls, before + seconds
        if self.shared_for is not None:
            add_to(self.shared_for(reason), calls, seconds)

    def timed(self, generator):
        """Yield what a stand-in's `generator` does, and add its time to the stand-in's."""
        start = perf_counter()
        for item in generator:
            self.record(None, 0, perf_counter() - start)
            yield item
            start = perf_counter()

    cdef inline argument(self, tuple args, dict kwargs, Py_ssize_t place):
        if place < len(args):
            return args[place]
        return kwargs.get(self.names[place], self.defaults[place])

    cdef inline bint is_brief(self, tuple args, dict kwargs) except -1:
        cdef double first = size_of(self.argument(args, kwargs, 0))
        cdef double second = size_of(self.argument(args, kwargs, self.second))
        cdef double outputs = max(first, second), taps = min(first, second)
        cdef double each = self.per_sample + taps * self.per_product
        if outputs * each < self.minimum:
            return True
        mode = self.argument(args, kwargs, self.mode)
        if self.per_product and type(mode) is str and mode == "valid":
            outputs -= taps - 1
        down = self.argument(args, kwargs, self.down)
        if self.per_product and self.down and type(down) is int and 0 < down < 1 << 31:
            outputs /= <double>down
        return outputs * each < self.minimum

    cdef inline pass_on(self, original, tuple args, dict kwargs):
        """Call the original for a brief call, count it, and time it now and then."""
        cdef double start
        cdef Py_ssize_t stands_for
        with cython.critical_section(self):
            self.brief_calls += 1
            self.untimed += 1
            stands_for = 0 if 0 < self.untimed < TIMED_EVERY else max(self.untimed, 1)
            self.untimed = min(self.untimed, 0) if stands_for else self.untimed
        if self.shared_brief is not None:
            add_to(self.shared_brief, 1, 0)
        if not stands_for:
            return PyObject_Call(original, args, kwargs)
        start = perf_counter()
        result = PyObject_Call(original, args, kwargs)
        start = stands_for * (perf_counter() - start)
        with cython.critical_section(self):
            self.brief_seconds += start
        if self.shared_brief is not None:
            add_to(self.shared_brief, 0, start)
        return result


cdef class Caller:
    """Calls `compute(args, kwargs)`, or the original if the call is brief or is declined."""

    cdef Gate gate
    cdef readonly object _original
    cdef object compute

    def __init__(self, Gate gate not None, original, compute):
        self.gate, self._original, self.compute = gate, original, compute

    def __call__(self, *args, **kwargs):
        cdef double start
        if not self.gate.is_open or get_value(unpatched) is True:
            return PyObject_Call(self._original, args, kwargs)
        if self.gate.is_brief(args, kwargs):
            return self.gate.pass_on(self._original, args, kwargs)
        start, reason = perf_counter(), None
        try:
            try:
                result = self.compute(args, kwargs)
                return self.gate.timed(result) if type(result) is GeneratorType else result
            except Declined as declined:
                reason = declined.reason
            return PyObject_Call(self._original, args, kwargs)
        finally:
            self.gate.record(reason, 1, perf_counter() - start)


def rebind(list pairs):
    """For each (old, new) pair, rebind every name for `old` in every module but packconv's."""
    cdef PyObject *key
    cdef PyObject *value
    cdef PyObject *wanted[MAX_PAIRS]
    cdef Py_ssize_t place, i, count = len(pairs)
    cdef list found = []
    if count > MAX_PAIRS:
        raise ValueError(f"at most {MAX_PAIRS} pairs can be rebound at once")
    for i, (old, _) in enumerate(pairs):
        wanted[i] = <PyObject *>old
    for name, module in sys.modules.copy().items():
        if not PyModule_Check(module) or str(name).partition(".")[0] == "packconv":
            continue
        names, place = <object>PyModule_GetDict(module), 0  # this wakes no lazy module
        with cython.critical_section(names):
            while PyDict_Next(names, &place, &key, &value):
                for i in range(count):
                    if value == wanted[i]:
                        found.append((names, <object>key, pairs[i][1]))
    for names, name, replacement in found:
        names[name] = replacement
