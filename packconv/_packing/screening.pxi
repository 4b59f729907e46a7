# Packing for a search, which needs only an upper bound on each block's scores. Part of _loops.pyx.
#
# The lowest slot is not rounded, since no slot below it has to be told apart from it. And the top
# slot's products are not unpacked, since the others change them by less than 1.

from packconv._packing.lanes cimport (
    ROUNDER, V, deal_samples, larger, largest_lane, load, magnitude, multiply_add, real, splat,
    square_root, store, vec, vec_pair,
)
from packconv._packing.loops cimport BIN, Folded, Packed, place_of

cdef enum Height:
    SIGNED, ABSOLUTE, COMPLEX


cdef inline vec pack_vector(
    const double **samples, const vec *scales, vec base, int count, Py_ssize_t at
) noexcept nogil:
    cdef vec above = splat(0), level, rounder = splat(ROUNDER)
    cdef int slot
    for slot in range(count - 1):
        level = multiply_add(load(samples[slot], at, sizeof(real) == 4), scales[slot], rounder)
        above = (above + (level - rounder)) * base
    return multiply_add(load(samples[count - 1], at, sizeof(real) == 4), scales[count - 1], above)


cdef inline void fold_slots(const Packed *packed, const Folded *buffer, int count) noexcept nogil:
    cdef const double *samples[3]
    cdef vec[3] scales
    cdef vec first, second, base = splat(<real>packed.base)
    cdef vec_pair dealt
    cdef void *data = buffer.data
    cdef Py_ssize_t at = 0, points = buffer.points, n_parts = buffer.n_parts
    cdef Py_ssize_t apart = V if n_parts == 2 else points
    cdef int slot
    for slot in range(count):
        samples[slot] = packed.slots[slot].samples
        scales[slot] = splat(<real>packed.slots[slot].scale)
    while at < points:
        first = pack_vector(samples, scales, base, count, at * n_parts)
        second = pack_vector(samples, scales, base, count, at * n_parts + apart)
        if n_parts == 2:
            dealt = deal_samples(first, second, 1)
            first, second = dealt.first, dealt.second
        store(data, 2 * at, first, False)
        store(data, 2 * at + V, second, False)
        at += V


cdef void fold(const Packed *packed, const Folded *buffer) noexcept nogil:
    """Compand and pack the blocks into the buffer, by equations (2) and (7)."""
    if packed.count == 1:
        fold_slots(packed, buffer, 1)
    elif packed.count == 2 or sizeof(real) == 4:
        fold_slots(packed, buffer, 2)
    else:
        fold_slots(packed, buffer, 3)


cdef inline void split_slots(vec value, const vec *rounders, int count, vec *slots) noexcept nogil:
    """Set `slots` to each slot's product at its weight, with the slots below it left in."""
    cdef int slot
    slots[0] = value
    for slot in range(1, count):
        slots[slot] = slots[slot - 1] - ((slots[slot - 1] + rounders[slot]) - rounders[slot])


cdef inline void bound_products(
    Packed *packed, const Folded *products, int count, Height height
) noexcept nogil:
    cdef vec[3] rounders, slacks, bounds, tops, values, imaginary
    cdef double[3] weights
    cdef vec size
    cdef const real *data
    cdef Py_ssize_t index, i
    cdef int slot
    weigh_slots(weights, packed.base, count)
    for slot in range(count):
        rounders[slot] = splat(<real>(ROUNDER * weights[slot] * packed.base))
        slacks[slot] = splat(<real>(packed.slots[slot].slack * weights[slot]))
        bounds[slot] = splat(0)
    for index in range(packed.bins):
        data = <const real *>products.data + place_of(products, index * BIN, V)
        for i in range(BIN // V):
            split_slots(load(data, 2 * V * i, False), rounders, count, values)
            if height == COMPLEX:
                split_slots(load(data, 2 * V * i + V, False), rounders, count, imaginary)
            for slot in range(count):
                size = magnitude(values[slot]) if height == ABSOLUTE else values[slot]
                if height == COMPLEX:
                    size = size * size + imaginary[slot] * imaginary[slot]
                tops[slot] = larger(tops[slot], size) if i else size
        for slot in range(count):
            size = (square_root(tops[slot]) if height == COMPLEX else tops[slot]) + slacks[slot]
            bounds[slot] = larger(size * splat(packed.slots[slot].gains[index]), bounds[slot])
    for slot in range(count):
        packed.slots[slot].upper_bound = largest_lane(bounds[slot]) / weights[slot]


cdef inline void bound_slots(Packed *packed, const Folded *products, int count) noexcept nogil:
    if products.n_parts == 2:
        bound_products(packed, products, count, COMPLEX)
    elif packed.absolute:
        bound_products(packed, products, count, ABSOLUTE)
    else:
        bound_products(packed, products, count, SIGNED)


cdef void find_upper_bounds(Packed *packed, const Folded *products) noexcept nogil:
    """Set each slot's upper bound: the maximum of (product + slack) * gain over its windows."""
    if packed.count == 1:
        bound_slots(packed, products, 1)
    elif packed.count == 2 or sizeof(real) == 4:
        bound_slots(packed, products, 2)
    else:
        bound_slots(packed, products, 3)
