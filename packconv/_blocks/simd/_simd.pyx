"""All the vector code of one instruction set and precision: the cores, packing, and Tier 1's."""

from cpython.pycapsule cimport PyCapsule_New

from packconv._blocks.simd.table cimport Vectors

include "../../_backends/exports.pxi"
include "../../_packing/_loops.pyx"
include "dot.pxi"
include "scores.pxi"
include "search.pxi"
include "stacks.pxi"
include "transfer.pxi"
include "windows.pxi"

cdef Vectors vectors = Vectors(
    find_chunk, gather, scatter, add_share, find_heights, find_candidate, find_gains, dot,
    NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL,
)
if sizeof(real) == 8:
    vectors.sum_window, vectors.sum_segments = sum_window, sum_segments
    vectors.centre, vectors.find_variances = centre, find_variances
    vectors.describe_line, vectors.stack_line = describe_line, stack_line
    vectors.untranspose, vectors.divide_by_roots = untranspose, divide_by_roots
    vectors.normalize = normalize

VECTORS = PyCapsule_New(&vectors, "packconv.vectors", NULL)
