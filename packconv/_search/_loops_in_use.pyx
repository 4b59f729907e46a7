"""Holds the vector loops that _loops_in_use.pxd gives."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from packconv._search.estimates cimport SearchLoops
from packconv._search.summed cimport SummedLoops

from packconv._backends.isa import builds_of

for _size, _build in builds_of("packconv._search._estimates").items():
    search_loops_in_use[_size == 8] = <SearchLoops *>PyCapsule_GetPointer(
        _build.LOOPS, "packconv.loops"
    )
summed_loops = <SummedLoops *>PyCapsule_GetPointer(
    builds_of("packconv._search._summed_loops", 4)[4].LOOPS, "packconv.loops"
)
