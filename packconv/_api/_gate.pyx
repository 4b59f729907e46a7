"""The parts of the patch that Python would make too slow: passing a tiny call on, and rebinding."""

cimport numpy as cnp
from cpython.dict cimport PyDict_Next
from cpython.module cimport PyModule_Check, PyModule_GetDict
from cpython.object cimport PyObject, PyObject_Call

import sys

cnp.import_array()

cdef enum:
    MOST_PAIRS = 32


cdef inline double size_of(value) noexcept:
    """About how many values an argument holds."""
    if cnp.PyArray_Check(value):
        return cnp.PyArray_SIZE(value)
    if isinstance(value, (int, float)):
        return 1
    try:
        size = len(value)
        while size and isinstance(value, (list, tuple)):
            value = value[0]
            if not isinstance(value, (list, tuple, cnp.ndarray)) or size > 1 << 40:
                break
            size *= len(value)
        return size
    except Exception:
        return 1


cdef class Gate:
    """Calls `original`, unless that would take `least` nanoseconds; then a subclass's `consider`.

    The time is estimated from the first two arguments: so much for each value of the larger, and
    so much for each pair of values that meet. `defaults` has the parameters, in order.
    """

    cdef readonly object original
    cdef public double least
    cdef double per_sample, per_product
    cdef tuple names, defaults
    cdef Py_ssize_t mode, down  # the places of those parameters, or 0

    def __init__(self, original, dict defaults, double per_sample, double per_product):
        self.original, self.per_sample, self.per_product = original, per_sample, per_product
        self.names, self.defaults = tuple(defaults), tuple(defaults.values())
        self.mode = self.names.index("mode") if "mode" in defaults else 0
        self.down = self.names.index("down") if "down" in defaults else 0

    cdef argument(self, tuple args, dict kwargs, Py_ssize_t place):
        if place < len(args):
            return args[place]
        return kwargs.get(self.names[place], self.defaults[place])

    cdef bint is_brief(self, tuple args, dict kwargs) except -1:
        cdef double first = size_of(self.argument(args, kwargs, 0))
        cdef double second = size_of(self.argument(args, kwargs, 1))
        cdef double outputs = max(first, second), taps = min(first, second)
        cdef double each = self.per_sample + taps * self.per_product
        if outputs * each < self.least:
            return True
        mode = self.argument(args, kwargs, self.mode)
        if self.per_product and type(mode) is str and mode == "valid":
            outputs -= taps - 1
        down = self.argument(args, kwargs, self.down)
        if self.per_product and self.down and type(down) is int and 0 < down < 1 << 31:
            outputs /= <double>down
        return outputs * each < self.least

    def __call__(self, *args, **kwargs):
        if self.is_brief(args, kwargs):
            return PyObject_Call(self.original, args, kwargs)
        return self.consider(args, kwargs)


def rebind(list pairs):
    """In every module but packconv's own, a name for the first of a pair gets the second."""
    cdef PyObject *key
    cdef PyObject *value
    cdef PyObject *wanted[MOST_PAIRS]
    cdef Py_ssize_t place, i, count = len(pairs)
    cdef list found = []
    if count > MOST_PAIRS:
        raise ValueError(f"at most {MOST_PAIRS} pairs can be rebound at once")
    for i, (old, _) in enumerate(pairs):
        wanted[i] = <PyObject *>old
    for name, module in list(sys.modules.items()):
        if not PyModule_Check(module) or str(name).partition(".")[0] == "packconv":
            continue
        names, place = <object>PyModule_GetDict(module), 0  # this wakes no lazy module
        while PyDict_Next(names, &place, &key, &value):
            for i in range(count):
                if value == wanted[i]:
                    found.append((names, <object>key, pairs[i][1]))
    for names, name, replacement in found:
        names[name] = replacement
