"""The one cache of what follows from a call's keywords, shapes and types: above all, its plan.

After other work has emptied the processor's caches, working that out in Python costs as much as
convolving a hundred thousand samples. It is compiled, since a small call would otherwise spend most
of its time hashing. An entry never changes, so threads need a lock only to reach it.
"""

cimport cython
from cpython.tuple cimport PyTuple_Check

cdef Py_ssize_t MOST_ENTRIES = 1024
cdef dict entries = {}  # from a hash to a key, its value, and the next entry with that hash


cdef size_t hash_of(tuple values) except? 1:
    cdef size_t mixed = 0
    for value in values:
        if value is None or value is False or value is True:
            mixed = mixed * 1000003 + <size_t><void *>value
        elif PyTuple_Check(value):
            mixed = mixed * 1000003 + hash_of(<tuple>value)
        else:
            mixed = mixed * 1000003 + <size_t>hash(value)
    return mixed


cdef bint are_alike(tuple first, tuple second) except -1:
    """Return whether they are equal, and of the same types: 1.0 and True are not 1."""
    cdef Py_ssize_t i
    if len(first) != len(second):
        return False
    for i in range(len(first)):
        if first[i] is second[i]:
            continue
        a, b = first[i], second[i]
        if type(a) is not type(b):
            return False
        if not (are_alike(<tuple>a, <tuple>b) if PyTuple_Check(a) else a == b):
            return False
    return True


cdef inline tuple first_entry(place):
    with cython.critical_section(entries):
        return <tuple>entries.get(place)


cdef tuple find(tuple key):
    """Return a tuple that begins with a key like this one and its value, or else None."""
    cdef tuple entry = first_entry(<Py_ssize_t>hash_of(key))
    while entry is not None and not are_alike(key, <tuple>entry[0]):
        entry = <tuple>entry[2]
    return entry


cdef keep(tuple key, value):
    """Of two threads that keep an entry at once, one may lose its own."""
    place = <Py_ssize_t>hash_of(key)
    if len(entries) >= MOST_ENTRIES:
        clear()
    entries[place] = key, value, first_entry(place)


cpdef clear():
    entries.clear()


def recall(*key):
    """Return ``key[0](*key[1:])``, which is computed only if the cache lacks it."""
    entry = find(key)
    if entry is not None:
        return entry[1]
    value = key[0](*key[1:])
    keep(key, value)
    return value
