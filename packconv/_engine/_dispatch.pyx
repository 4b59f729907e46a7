"""Holds the vector loops that _dispatch.pxd gives."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from packconv._engine.vectors cimport Vectors

from packconv._backends.isa import builds_of

for _size, _build in builds_of("packconv._engine._vectors").items():
    vectors_in_use[_size == 8] = <Vectors *>PyCapsule_GetPointer(_build.LOOPS, "packconv.loops")
