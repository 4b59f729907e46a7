"""The argument types of the loops in _summed_loops.pyx, and the table that each build exports."""

from libc.stdint cimport int32_t

cdef enum:
    BIN = 16  # neighbouring windows that share a bound on their errors
    BATCH = 8  # sampled windows that are summed together, and lie a multiple of BIN apart
    SAMPLED = 128  # those for which the templates take turns, while their samples are cached

cdef enum Normalization:
    PLAIN, EACH_ROW, JOINT

# A window as a sum of pieces: for each, the logarithm of its length and then its place.
ctypedef struct Window:
    const Py_ssize_t *pieces  # the shortest first
    Py_ssize_t piece_count, taps
    double share  # of each sample in the mean that is removed; 0 if none is
    double rounding  # of its sums, relative to the sums of their terms' sizes

# One input's windows in a tile, whose `count` is a multiple of BIN.
ctypedef struct Input:
    Window window, span  # with its mask, and without
    Py_ssize_t count
    float *samples
    float *deviations  # 0 in a gap, and infinite where float32 cannot tell
    float *slacks  # what each window may add to an error
    float *bin_slacks  # for each bin, the most that any window of this or the next does
    float *bin_energies  # the least that any of them adds to a joint energy
    float *bin_live  # 1 if none of them is in a gap, or else 0
    # A thread's scratch space, with `pitch` reals in each array.
    float *companded
    float *sums  # five arrays
    Py_ssize_t pitch

# A row that has a weight, and where its first window and bin are in the arrays of all inputs.
ctypedef struct Term:
    const float *taps
    Py_ssize_t place, bin_place
    float norm, weight

# One template in one tile. A candidate's product reaches `scale` times the threshold less a slack.
ctypedef struct Terms:
    Normalization normalization
    bint absolute
    const Term *terms
    Py_ssize_t count, taps  # the latter padded to 2 * BIN, and with BIN zeros on each side
    const float *samples
    const float *deviations
    const float *slacks
    const float *bin_slacks
    const float *bin_energies
    const float *bin_live
    double threshold, full, scale  # the first two as in a Picker, but `full` may be 0
    double weight_norm
    double slack  # that all windows have
    double factor  # times the 2-norm of the terms' slacks, in the place of their sum; 0 if exact
    double tolerance  # the largest error of a coefficient from direct sums
    float *cutoffs  # for each bin, the least product of a candidate

ctypedef struct Estimate:
    double score, error, live

ctypedef struct Candidate:
    int32_t window
    float product

ctypedef struct SummedLoops:
    bint (*narrow)(const Input *, const double *, double, double) noexcept nogil
    bint (*measure)(const Input *) noexcept nogil
    const float *(*compand)(const Input *, Normalization) noexcept nogil
    void (*finish_slacks)(const Input *, const float *) noexcept nogil
    void (*find_cutoffs)(const Terms *, Py_ssize_t) noexcept nogil
    Py_ssize_t (*list_candidates)(
        const Terms *, const float *, Py_ssize_t, Py_ssize_t, Candidate *
    ) noexcept nogil
    Estimate (*estimate)(const Terms *, Py_ssize_t) noexcept nogil
    void (*find_gains)(const Input *, Normalization) noexcept nogil
    void (*sample)(const Terms *, const Py_ssize_t *, Py_ssize_t, double *) noexcept nogil
