"""The parts of the patch that Python would make too slow: passing a tiny call on, and rebinding."""

cimport numpy as cnp
from cpython.dict cimport PyDict_Next
from cpython.module cimport PyModule_Check, PyModule_GetDict
from cpython.object cimport PyObject, PyObject_Call

import sys

cnp.import_array()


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
    so much for each pair of values.
    """

    cdef readonly object original
    cdef public double least
    cdef double per_sample, per_product

    def __init__(self, original, double per_sample, double per_product):
        self.original, self.per_sample, self.per_product = original, per_sample, per_product

    def __call__(self, *args, **kwargs):
        cdef double first, second, time
        if len(args) >= 2:
            first, second = size_of(args[0]), size_of(args[1])
            time = max(first, second) * self.per_sample + first * second * self.per_product
            if time < self.least:
                return PyObject_Call(self.original, args, kwargs)
        return self.consider(args, kwargs)


def rebind(list pairs):
    """In every module but packconv's own, a name for the first of a pair gets the second."""
    cdef PyObject *key
    cdef PyObject *value
    cdef Py_ssize_t place
    cdef list found = []
    cdef tuple pair
    for name, module in list(sys.modules.items()):
        if not PyModule_Check(module) or str(name).partition(".")[0] == "packconv":
            continue
        names, place = <object>PyModule_GetDict(module), 0  # this wakes no lazy module
        while PyDict_Next(names, &place, &key, &value):
            for pair in pairs:
                if value == <PyObject *>pair[0]:
                    found.append((names, <object>key, pair[1]))
    for names, name, replacement in found:
        names[name] = replacement
