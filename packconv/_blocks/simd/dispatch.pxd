"""Finds Tier 1's vector loops for the instruction set in use."""

from packconv._blocks.simd.table cimport Vectors


cdef extern from *:
    """static const void *pc_vectors_in_use[2];"""
    const void *vectors_in_use "pc_vectors_in_use"[2]  # for float32 and float64; set on import


cdef inline const Vectors *vectors_for(Py_ssize_t word) noexcept nogil:
    return <const Vectors *>vectors_in_use[word == 8]
