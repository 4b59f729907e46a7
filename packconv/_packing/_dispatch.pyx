"""The loops of the instruction set in use."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from packconv._backends.isa import build_of


cdef const Loops *opened(int word) except NULL:
    capsule = build_of("_packing._loops", word).LOOPS
    return <const Loops *>PyCapsule_GetPointer(capsule, "packconv.loops")


cdef const Loops *float32 = opened(4)
cdef const Loops *float64 = opened(8)


cdef const Loops *loops_for(Py_ssize_t word) noexcept nogil:
    return float64 if word == 8 else float32
