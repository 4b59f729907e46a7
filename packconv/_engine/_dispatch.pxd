"""Gives the engine's vector loops for the instruction set in use."""

from packconv._engine.vectors cimport Vectors

cdef const Vectors *vectors_in_use[2]  # for float32 and float64


cdef inline const Vectors *vectors_for(Py_ssize_t real_size) noexcept nogil:
    return vectors_in_use[real_size == 8]
