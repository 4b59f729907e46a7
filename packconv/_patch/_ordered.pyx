"""The bridge to the sums of ordered.h."""

cdef extern from "ordered.h" nogil:
    enum:
        PC_ORDERED_TILE
    void pc_ordered_narrow(
        const double *, ptrdiff_t, const double *, ptrdiff_t, int, double *, ptrdiff_t
    )
    void pc_ordered_wide(
        const double *, ptrdiff_t, const double *, ptrdiff_t, int, double *, ptrdiff_t
    )

TILE = PC_ORDERED_TILE


def sum_in_order(
    const double[::1] samples,
    Py_ssize_t step,
    const double[::1] weights,
    int symmetry,
    double[::1] out,
    bint wide,
):
    """Fill `out`, which has at least `TILE` values. `wide` needs a processor with AVX."""
    cdef Py_ssize_t taps = weights.shape[0], count = out.shape[0], last = count - PC_ORDERED_TILE
    if last < 0 or count + (taps - 1) * step > samples.shape[0]:
        raise ValueError("the outputs must fill a tile, and have all of their samples")
    add = pc_ordered_wide if wide else pc_ordered_narrow
    with nogil:
        add(&samples[0], step, &weights[0], taps, symmetry, &out[0], count & -PC_ORDERED_TILE)
        add(&samples[last], step, &weights[0], taps, symmetry, &out[last], PC_ORDERED_TILE)
