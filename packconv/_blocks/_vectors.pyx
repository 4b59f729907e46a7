"""Tier 1's vector loops. They are built once for each instruction set and precision."""

from cpython.pycapsule cimport PyCapsule_New

from packconv._blocks.vectors cimport Vectors

include "search.pxi"
include "transfer.pxi"
include "windows.pxi"

cdef Vectors vectors = Vectors(find_tile, gather, scatter, centre, find_variances, divide)

VECTORS = PyCapsule_New(&vectors, "packconv.vectors", NULL)
