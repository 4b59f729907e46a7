"""The one cache of what follows from a call's keywords, shapes and types: above all, its plan.

After other work has emptied the processor's caches, working that out in Python costs as much as
convolving a hundred thousand samples. It is compiled, since a small call would otherwise spend most
of its time hashing. An entry never changes, so threads need a lock only to reach it.
"""

cimport cython
from cpython.object cimport PyObject

from functools import partial, update_wrapper


cdef extern from "Python.h":
    # These borrow their references, as the loops below may, since a tuple never changes.
    PyObject *item "PyTuple_GET_ITEM"(PyObject *values, Py_ssize_t index)
    Py_ssize_t length "PyTuple_GET_SIZE"(PyObject *values)
    bint is_tuple "PyTuple_Check"(PyObject *value)
    void *type_of "Py_TYPE"(PyObject *value)
    Py_hash_t PyObject_Hash(PyObject *value) except -1
    int PyObject_RichCompareBool(PyObject *first, PyObject *second, int operation) except -1
    int Py_EQ
    PyObject *Py_None
    PyObject *Py_False
    PyObject *Py_True

cdef enum:
    BUCKETS = 2048
    MAX_ENTRIES = 1024  # then all are dropped

# Each is None or an entry: a key, its value, and the bucket's next entry.
cdef list buckets = [None] * BUCKETS
cdef Py_ssize_t count = 0


cdef size_t hash_of(PyObject *values) except? 1:
    cdef size_t mixed = 0
    cdef Py_ssize_t i
    cdef PyObject *value
    for i in range(length(values)):
        value, mixed = item(values, i), 33 * mixed
        if value == Py_True:
            mixed += 1
        elif value != Py_None and value != Py_False:
            mixed += 7 + (hash_of(value) if is_tuple(value) else <size_t>PyObject_Hash(value))
    return (mixed ^ mixed >> 11) * 2654435761U >> 11


cdef bint are_alike(PyObject *first, PyObject *second) except -1:
    """Return whether two values are equal, and of the same types: 1.0 and True are not 1."""
    cdef Py_ssize_t i
    if type_of(first) != type_of(second):
        return False
    if not is_tuple(first):
        return PyObject_RichCompareBool(first, second, Py_EQ)
    if length(first) != length(second):
        return False
    for i in range(length(first)):
        if item(first, i) != item(second, i) and not are_alike(item(first, i), item(second, i)):
            return False
    return True


cdef tuple find(tuple key):
    """Return a tuple that begins with a key like this one and its value, or else None."""
    cdef size_t place = hash_of(<PyObject *>key) % BUCKETS
    with cython.critical_section(buckets):
        entry = <tuple>buckets[place]
    while entry is not None and not are_alike(<PyObject *>key, item(<PyObject *>entry, 0)):
        entry = <tuple>entry[2]
    return entry


cdef keep(tuple key, value):
    global count
    cdef size_t place = hash_of(<PyObject *>key) % BUCKETS
    if count >= MAX_ENTRIES:
        clear()
    with cython.critical_section(buckets):
        buckets[place] = key, value, buckets[place]
        count += 1


cpdef clear():
    global count
    with cython.critical_section(buckets):
        _dropped = buckets[:]  # so that nothing is freed while the lock is held
        buckets[:], count = [None] * BUCKETS, 0


def recall(*key):
    """Return ``key[0](*key[1:])``, which is computed only if the cache lacks it."""
    entry = find(key)
    if entry is not None:
        return entry[1]
    value = key[0](*key[1:])
    keep(key, value)
    return value


def cached(function):
    """Return `function` with cached results. Its arguments must be hashable and positional."""
    return update_wrapper(partial(recall, function), function)
