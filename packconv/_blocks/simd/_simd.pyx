"""All the vector code of one instruction set and precision: the cores, packing, and Tier 1's."""

from cpython.pycapsule cimport PyCapsule_New

from packconv._blocks.simd.table cimport Vectors

include "../../_backends/exports.pxi"
include "../../_packing/_loops.pyx"
include "search.pxi"
include "transfer.pxi"
include "windows.pxi"

cdef Vectors vectors = Vectors(find_chunk, gather, scatter, NULL, NULL, NULL)
if sizeof(real) == 8:
    vectors.centre, vectors.find_variances, vectors.divide = centre, find_variances, divide

VECTORS = PyCapsule_New(&vectors, "packconv.vectors", NULL)
