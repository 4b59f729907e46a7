/* The arithmetic of the FFT core: a few levels of the tree in fft.c, done in registers. */
#ifndef PACKCONV_FFT_BUTTERFLIES_H
#define PACKCONV_FFT_BUTTERFLIES_H

#include "vector.h"

#if VECTOR_BITS == 512 || defined(__aarch64__)
#define MAX_LEVELS 3 /* levels in one pass: what 32 registers hold */
#else
#define MAX_LEVELS 2
#endif
#define LEAF MIN(V, 1 << MAX_LEVELS) /* vectors */
#define LEAF_LEVELS (LEAF == 8 ? 3 : LEAF / 2)

/* With few registers, two levels are one radix-4 step. That halves the chain of operations that
 * wait for each other, and needs one more twiddle: the cube of the left child's.
 */
#define RADIX_4(levels) (MAX_LEVELS == 2 && (levels) == 2)
#define CUBE 2 /* its slot */
#define TWIDDLES(levels) ((1 << (levels)) / 2 + RADIX_4(levels))
#define LEAF_TWIDDLES (TWIDDLES(LEAF_LEVELS) + (V > LEAF ? LEAF / 4 : 0))

typedef struct { real re, im; } cnum;
typedef struct { vec re, im; } cvec;

/* These copy a member at a time, since Clang would copy a whole struct through the stack. */
INLINE cvec get(const cvec *from) { return (cvec){from->re, from->im}; }
INLINE void put(cvec *to, cvec v) { to->re = v.re, to->im = v.im; }

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec subtract(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }

INLINE cvec multiply(cvec a, cvec b)
{
    return (cvec){multiply_add(a.re, b.re, -(a.im * b.im)), multiply_add(a.re, b.im, a.im * b.re)};
}

INLINE cvec multiply_conjugate(cvec a, cvec b)
{
    return (cvec){multiply_add(a.re, b.re, a.im * b.im), multiply_add(a.im, b.re, -(a.re * b.im))};
}

/* (a, b) becomes (a + wb, a - wb), in six fused multiply-adds; `turned` takes iw for w. */
INLINE void split(cvec *a, cvec *b, cvec w, int turned)
{
    cvec sum = turned
        ? (cvec){a->re - w.im * b->re - w.re * b->im, a->im - w.im * b->im + w.re * b->re}
        : (cvec){a->re + w.re * b->re - w.im * b->im, a->im + w.re * b->im + w.im * b->re};
    *b = (cvec){2 * a->re - sum.re, 2 * a->im - sum.im};
    *a = sum;
}

/* Undoes split, but for a factor of two. */
INLINE void merge(cvec *a, cvec *b, cvec w, int turned)
{
    cvec gap = turned ? (cvec){a->im - b->im, b->re - a->re} : subtract(*a, *b);
    *a = add(*a, *b);
    *b = multiply_conjugate(gap, w);
}

INLINE void split_radix_4(cvec *x, const cvec *w)
{
    cvec second = multiply(x[2], w[0]), first = multiply(x[1], w[1]);
    cvec third = multiply(x[3], w[CUBE]);
    cvec left = add(x[0], second), right = subtract(x[0], second);
    cvec sum = add(first, third), gap = subtract(first, third);
    x[0] = add(left, sum);
    x[1] = subtract(left, sum);
    x[2] = (cvec){right.re - gap.im, right.im + gap.re};
    x[3] = (cvec){right.re + gap.im, right.im - gap.re};
}

INLINE void merge_radix_4(cvec *x, const cvec *w)
{
    cvec left = add(x[0], x[1]), sum = subtract(x[0], x[1]);
    cvec right = add(x[2], x[3]), gap = {x[2].im - x[3].im, x[3].re - x[2].re};
    x[0] = add(left, right);
    x[1] = multiply_conjugate(add(sum, gap), w[1]);
    x[2] = multiply_conjugate(subtract(left, right), w[0]);
    x[3] = multiply_conjugate(subtract(sum, gap), w[CUBE]);
}

/* A right child's twiddle is i times its sibling's, so a subtree of k levels needs only
 * 2^(k-1) of them. This is where the one for `group` of `level` is kept.
 */
INLINE int twiddle_slot(int level, int group) { return (1 << level) / 2 + group / 2; }

/* Returns the twiddle's slot for the extra level that ends split_lanes. */
INLINE int last_slot(int group) { return TWIDDLES(LEAF_LEVELS) + group / 2; }

/* In the table, a cube takes the place of the right child's twiddle. The root's children are
 * also split singly, so the root's cube has the place that no node has.
 */
INLINE ptrdiff_t cube_index(ptrdiff_t node) { return node == 1 ? 0 : 2 * node + 1; }

INLINE cvec splat_complex(const cnum *z) { return (cvec){splat(z->re), splat(z->im)}; }

/* Fills `w` with the twiddles of the `levels` below `node`, the same in every lane. */
INLINE void splat_twiddles(cvec *w, const cnum *nodes, ptrdiff_t node, int levels)
{
    EACH(level, levels, MAX_LEVELS)
        EACH(pair, ((1 << level) + 1) / 2, 2)
            w[twiddle_slot(level, 2 * pair)] = splat_complex(nodes + (node << level) + 2 * pair);
    if (RADIX_4(levels))
        w[CUBE] = splat_complex(nodes + cube_index(node));
}

INLINE void split_levels(cvec *x, const cvec *w, int levels)
{
    if (RADIX_4(levels)) {
        split_radix_4(x, w);
        return;
    }
    EACH(level, levels, MAX_LEVELS)
        EACH(i, 1 << (levels - 1), 1 << (MAX_LEVELS - 1)) {
            int half = 1 << (levels - 1 - level), group = i / half, a = i + group * half;
            split(x + a, x + a + half, w[twiddle_slot(level, group)], group % 2);
        }
}

INLINE void merge_levels(cvec *x, const cvec *w, int levels)
{
    if (RADIX_4(levels)) {
        merge_radix_4(x, w);
        return;
    }
    EACH(height, levels, MAX_LEVELS)
        EACH(i, 1 << (levels - 1), 1 << (MAX_LEVELS - 1)) {
            int level = levels - 1 - height, half = 1 << height, group = i / half,
                a = i + group * half;
            merge(x + a, x + a + half, w[twiddle_slot(level, group)], group % 2);
        }
}

#define REGROUP(a, b, low, high) do { \
        cvec a_ = a, b_ = b; \
        a = (cvec){SHUFFLE(a_.re, b_.re, low), SHUFFLE(a_.im, b_.im, low)}; \
        b = (cvec){SHUFFLE(a_.re, b_.re, high), SHUFFLE(a_.im, b_.im, high)}; \
    } while (0)

/* Transposes a leaf as a square whose elements are V / LEAF lanes wide. */
INLINE void transpose(cvec *x)
{
    UNROLL for (int level = 0; level < LEAF_LEVELS; level++)
        UNROLL for (int i = 0; i < LEAF / 2; i++) {
            int half = LEAF / 2 >> level, a = i + i / half * half;
            if (level == 0)
                REGROUP(x[a], x[a + half], LOWER_0, UPPER_0);
            else if (level == 1)
                REGROUP(x[a], x[a + half], LOWER_1, UPPER_1);
            else
                REGROUP(x[a], x[a + half], LOWER_2, UPPER_2);
        }
    UNROLL for (int i = 0; i < LEAF; i++) { /* or Clang makes slow horizontal adds of them */
        OPAQUE(x[i].re);
        OPAQUE(x[i].im);
    }
}

/* The levels within each vector of a leaf, once it is transposed. Where elements are two lanes
 * wide, one more shuffle and level follow.
 */
INLINE void split_lanes(cvec *x, const cvec *w)
{
    split_levels(x, w, LEAF_LEVELS);
    UNROLL for (int g = 0; g < (V > LEAF ? LEAF / 2 : 0); g++) {
        REGROUP(x[g], x[g + LEAF / 2], EVEN_128, ODD_128);
        split(x + g, x + g + LEAF / 2, w[last_slot(g)], g % 2);
    }
}

INLINE void merge_lanes(cvec *x, const cvec *w)
{
    UNROLL for (int g = 0; g < (V > LEAF ? LEAF / 2 : 0); g++) {
        merge(x + g, x + g + LEAF / 2, w[last_slot(g)], g % 2);
        REGROUP(x[g], x[g + LEAF / 2], ZIP_LOW_128, ZIP_HIGH_128);
    }
    merge_levels(x, w, LEAF_LEVELS);
}

#endif
