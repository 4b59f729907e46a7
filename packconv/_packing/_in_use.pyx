"""Holds the packing loops of the instruction set in use. _in_use.pxd calls them."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from packconv._packing.loops cimport Loops

from packconv._backends.isa import builds_of

for _real_size, _build in builds_of("packconv._packing._loops").items():
    loops_in_use[_real_size == 8] = <Loops *>PyCapsule_GetPointer(_build.LOOPS, "packconv.loops")
