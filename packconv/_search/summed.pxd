"""The argument types of the loops in _summed_loops.pyx, and the table that each build exports."""

from libc.stdint cimport int32_t

cdef enum:
    BIN = 16  # neighbouring windows that share a bound on their errors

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
    Window window
    Py_ssize_t count
    float *samples
    float *deviations  # 0 in a gap, and infinite where float32 cannot tell
    float *slacks  # for each bin: the most that the windows of this and the next add to an error
    float *energies  # the least that they add to a joint energy
    # A thread's scratch space, with `pitch` reals in each array.
    float *companded
    float *sums  # five arrays
    Py_ssize_t pitch

# One template, and the arrays of all inputs, which are a pitch apart. Each row has an input, and a
# shift from that input's windows to the template's.
ctypedef struct Rows:
    Normalization normalization
    Py_ssize_t count, taps  # the latter padded to a multiple of 2 * BIN
    const Py_ssize_t *inputs
    const Py_ssize_t *shifts
    const float *norms  # of the rows in `values`
    const double *weights
    const float *values
    const float *samples
    const float *deviations
    const float *slacks
    const float *energies
    Py_ssize_t pitch, bin_pitch

# What a product must reach: `scale` times the threshold less the slack.
ctypedef struct Cutoff:
    double threshold, scale
    double slack  # that all windows have
    double factor  # times the 2-norm of the rows' slacks, in the place of their sum; 0 if exact

ctypedef struct SummedLoops:
    bint (*narrow)(const Input *, const double *, double, double) noexcept nogil
    bint (*measure)(const Input *) noexcept nogil
    const float *(*compand)(const Input *, Normalization) noexcept nogil
    void (*find_cutoffs)(const Rows *, const Cutoff *, Py_ssize_t, float *) noexcept nogil
    Py_ssize_t (*list_candidates)(
        const float *, const float *, Py_ssize_t, Py_ssize_t, bint, int32_t *
    ) noexcept nogil
    double (*estimate)(const Rows *, Py_ssize_t, double, double *) noexcept nogil
