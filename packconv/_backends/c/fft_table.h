/* The FFT core's twiddles: a scalar for each node of two vectors or more, in heap order
 * but for the cubes, and then LEAF_TWIDDLES vectors for each leaf.
 */
#ifndef PACKCONV_FFT_TABLE_H
#define PACKCONV_FFT_TABLE_H

#include <math.h>
#include <stdlib.h>

#include "cores.h"
#include "fft_butterflies.h"

/* Roots of unity as products from two short tables, with digits to spare. */
#if PC_BITS == 32
typedef double fine;
#else
typedef long double fine;
#endif
typedef struct { fine re, im; } root;
typedef struct { root *low, *high; int bits, low_bits; } circle;

static root root_of_unity(uint64_t step, int bits)
{
    long double angle = ldexpl(6.283185307179586476925286766559L * step, -bits);
    return (root){(fine)cosl(angle), (fine)sinl(angle)};
}

static uint64_t reverse_bits(uint64_t x)
{
    x = __builtin_bswap64(x);
    x = (x >> 4 & 0x0f0f0f0f0f0f0f0f) | (x & 0x0f0f0f0f0f0f0f0f) << 4;
    x = (x >> 2 & 0x3333333333333333) | (x & 0x3333333333333333) << 2;
    return (x >> 1 & 0x5555555555555555) | (x & 0x5555555555555555) << 1;
}

/* Node j of depth d splits with the root at (1 + 4 reverse(j)) / 2^(d + 3) of a turn. */
static cnum node_twiddle(const circle *c, uint64_t node, int power)
{
    int depth = 63 - __builtin_clzll(node);
    uint64_t reversed = reverse_bits(node) >> (63 - depth) >> 1;
    uint64_t step = power * (1 + 4 * reversed) << (c->bits - depth - 3);
    step &= ((uint64_t)1 << c->bits) - 1;
    root a = c->high[step >> c->low_bits], b = c->low[step & ((1u << c->low_bits) - 1)];
    return (cnum){(real)(a.re * b.re - a.im * b.im), (real)(a.re * b.im + a.im * b.re)};
}

INLINE cvec *leaf_twiddles(const void *table, ptrdiff_t points)
{
    return (cvec *)((cnum *)table + points / V);
}

INLINE void set_lane(cvec *w, int lane, cnum twiddle)
{
    w->re[lane] = twiddle.re;
    w->im[lane] = twiddle.im;
}

/* Writes the twiddles of the leaf whose first vector is `node`, in split_lanes' order of lanes. */
static void fill_leaf(const circle *c, cvec *w, ptrdiff_t node)
{
    for (int lane = 0; lane < V; lane++) {
        ptrdiff_t owner = node + lane / (V / LEAF);
        for (int level = 0; level < LEAF_LEVELS; level++)
            for (int g = 0; g < 1 << level; g += 2)
                set_lane(w + twiddle_slot(level, g), lane,
                         node_twiddle(c, (owner << level) + g, 1));
        if (RADIX_4(LEAF_LEVELS))
            set_lane(w + CUBE, lane, node_twiddle(c, 2 * owner, 3));
        int source = EVEN_128(lane);
        ptrdiff_t last = (node + source % V / 2) * LEAF + source / V * (LEAF / 2);
        for (int g = 0; V > LEAF && g < LEAF / 2; g += 2)
            set_lane(w + last_slot(g), lane, node_twiddle(c, last + g, 1));
    }
}

/* Radix-4 steps begin at the depth of the leaves, and at every second depth above it. */
static cnum table_entry(const circle *c, ptrdiff_t index, ptrdiff_t leaves)
{
    ptrdiff_t parent = MAX(index / 2, 1);
    int above_leaves = __builtin_clzll(parent) - __builtin_clzll(leaves);
    if (RADIX_4(2) && index != 1 && index == cube_index(parent) && above_leaves % 2 == 0)
        return node_twiddle(c, 2 * parent, 3);
    return node_twiddle(c, MAX(index, 1), 1);
}

static ptrdiff_t table_size(const pc_kernel *kernel)
{
    return 2 * (kernel->points / V + kernel->points / LEAF * LEAF_TWIDDLES);
}

static int fill_table(const pc_kernel *kernel, void *table)
{
    ptrdiff_t vectors = kernel->points / V;
    circle c = {.bits = __builtin_ctzll(kernel->points) + 2};
    c.low_bits = c.bits / 2;
    size_t lows = (size_t)1 << c.low_bits, highs = (size_t)1 << (c.bits - c.low_bits);
    if (!(c.low = malloc((lows + highs) * sizeof(root))))
        return -1;
    c.high = c.low + lows;
    for (size_t i = 0; i < lows; i++)
        c.low[i] = root_of_unity(i, c.bits);
    for (size_t i = 0; i < highs; i++)
        c.high[i] = root_of_unity(i << c.low_bits, c.bits);

    cvec *w = leaf_twiddles(table, kernel->points);
    for (ptrdiff_t first = 0; first < vectors; first += LEAF, w += LEAF_TWIDDLES) {
        if (first % 8192 == 0 && kernel->stop(kernel->stop_arg))
            break;
        for (ptrdiff_t i = first; i < first + LEAF; i++)
            ((cnum *)table)[i] = table_entry(&c, i, vectors / LEAF);
        fill_leaf(&c, w, vectors + first);
    }
    free(c.low);
    return 0;
}

#endif
