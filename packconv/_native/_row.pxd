from packconv._native._stage cimport Recipe
from packconv._native.dispatch cimport Reals
from packconv._native.worker cimport Block, Rung, Worker


cdef inline bint is_folded(const Recipe *recipe) noexcept nogil:
    """Whether the row is in the core's scratch space, as cores.h describes."""
    return recipe.companded and recipe.plan.table != NULL and recipe.slots.parts == 1


cdef Py_ssize_t row_reals(const Recipe *recipe, Py_ssize_t count) noexcept nogil
cdef void lay_out_row(Worker *w, const Rung *rung, Block *block, Py_ssize_t most) noexcept nogil
cdef void load(Worker *w, const Rung *rung, Block *block, Reals row) noexcept nogil
cdef void store(Worker *w, const Rung *rung, Block *block, Reals row) noexcept nogil
