"""The argument types of the loops in _estimates.pyx, and the table that each build exports."""

from packconv._coefficients.windows cimport Pivot
from packconv._packing.loops cimport Folded

# A screen's estimates of `count` scores, with room before and after them. The imaginary parts are
# `pitch` reals after the real ones. A height is within its error of the true one.
ctypedef struct Estimates:
    void *scores
    void *heights  # the scores themselves, unless those count by magnitude
    void *errors
    void *energies  # in a joint search, the windows' weighted sums of squares; or NULL
    void *live  # as in a Scorer, and before that the sums of squared weights; or NULL
    double full  # times `live` if there is one, the threshold; or 0
    Py_ssize_t count, pitch

# What windows first .. end - 1 of a block add to the estimates `shift` places later.
ctypedef struct Share:
    Py_ssize_t first, end, shift
    const void *gains  # a score is a product times its gain and `weight`
    double weight
    double slack, relative  # its error is its gain times `slack`, plus `relative` times its size
    double energy  # in a joint search, gains count as 1, and this over their squares is an energy
    double live  # the square of the row's weight, if `live` must count it

ctypedef struct SearchLoops:
    void (*add_share)(const Estimates *, const Folded *, const Share *) noexcept nogil
    void (*divide)(const Estimates *, int, double) noexcept nogil
    void (*find_roots)(const Estimates *, double, double) noexcept nogil
    void (*find_heights)(const Estimates *, int) noexcept nogil
    Py_ssize_t (*find_candidate)(const Estimates *, Py_ssize_t, Py_ssize_t, double) noexcept nogil
    void (*sum_segments)(  # for float64 only
        const double *, double *, Py_ssize_t, Py_ssize_t, const Pivot *, double *, Py_ssize_t
    ) noexcept nogil
