"""Gives the search's vector loops for the instruction set in use."""

from packconv._search.estimates cimport SearchLoops
from packconv._search.summed cimport SummedLoops

cdef const SearchLoops *search_loops_in_use[2]  # for float32 and float64
cdef const SummedLoops *summed_loops


cdef inline const SearchLoops *search_loops(Py_ssize_t real_size) noexcept nogil:
    return search_loops_in_use[real_size == 8]
