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
#define LEAF_LEVELS __builtin_ctz(LEAF)
#define LEAF_TWIDDLES (LEAF / 2 + (V > LEAF ? LEAF / 4 : 0))

typedef struct { real re, im; } cnum;
typedef struct { vec re, im; } cvec;

INLINE cvec multiply(cvec a, cvec b)
{
    return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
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
    cvec gap = turned ? (cvec){a->im - b->im, b->re - a->re} : (cvec){a->re - b->re, a->im - b->im};
    *a = (cvec){a->re + b->re, a->im + b->im};
    *b = (cvec){gap.re * w.re + gap.im * w.im, gap.im * w.re - gap.re * w.im};
}

/* A right child's twiddle is i times its sibling's, so a subtree of k levels needs only
 * 2^(k-1) of them. This is where the one for `group` of `level` is kept.
 */
INLINE int twiddle_slot(int level, int group) { return (1 << level) / 2 + group / 2; }

/* The twiddles of the `levels` below `node`, the same in every lane. */
INLINE void splat_twiddles(cvec *w, const cnum *nodes, ptrdiff_t node, int levels)
{
    UNROLL for (int level = 0; level < levels; level++)
        UNROLL for (int group = 0; group < 1 << level; group += 2) {
            const cnum *twiddle = nodes + (node << level) + group;
            w[twiddle_slot(level, group)] = (cvec){splat(twiddle->re), splat(twiddle->im)};
        }
}

INLINE void split_levels(cvec *x, const cvec *w, int levels)
{
    UNROLL for (int level = 0; level < levels; level++)
        UNROLL for (int i = 0; i < 1 << (levels - 1); i++) {
            int half = 1 << (levels - 1 - level), group = i / half, a = i + group * half;
            split(x + a, x + a + half, w[twiddle_slot(level, group)], group % 2);
        }
}

INLINE void merge_levels(cvec *x, const cvec *w, int levels)
{
    UNROLL for (int level = levels - 1; level >= 0; level--)
        UNROLL for (int i = 0; i < 1 << (levels - 1); i++) {
            int half = 1 << (levels - 1 - level), group = i / half, a = i + group * half;
            merge(x + a, x + a + half, w[twiddle_slot(level, group)], group % 2);
        }
}

#define REGROUP(a, b, low, high) do { \
        cvec a_ = a, b_ = b; \
        a = (cvec){SHUFFLE(a_.re, b_.re, low), SHUFFLE(a_.im, b_.im, low)}; \
        b = (cvec){SHUFFLE(a_.re, b_.re, high), SHUFFLE(a_.im, b_.im, high)}; \
    } while (0)

/* Lanes `distance` apart go to the same lane of two vectors. */
#define NEAR(i, distance) ((i) & (distance) ? (i) - (distance) + V : (i))
#define FAR(i, distance) (NEAR(i, distance) + (distance))
#define NEAR_0(i) NEAR(i, V / 2)
#define NEAR_1(i) NEAR(i, V / 4)
#define NEAR_2(i) NEAR(i, V / 8)
#define FAR_0(i) FAR(i, V / 2)
#define FAR_1(i) FAR(i, V / 4)
#define FAR_2(i) FAR(i, V / 8)

/* Transposes a leaf as a square whose elements are V / LEAF lanes wide. */
INLINE void transpose(cvec *x)
{
    UNROLL for (int level = 0; level < LEAF_LEVELS; level++)
        UNROLL for (int i = 0; i < LEAF / 2; i++) {
            int half = LEAF / 2 >> level, a = i + i / half * half;
            if (level == 0)
                REGROUP(x[a], x[a + half], NEAR_0, FAR_0);
            else if (level == 1)
                REGROUP(x[a], x[a + half], NEAR_1, FAR_1);
            else
                REGROUP(x[a], x[a + half], NEAR_2, FAR_2);
        }
}

/* The levels within each vector of a leaf. Where elements are two lanes wide, one more
 * shuffle and level follow the transpose.
 */
INLINE void split_lanes(cvec *x, const cvec *w)
{
    transpose(x);
    split_levels(x, w, LEAF_LEVELS);
    UNROLL for (int g = 0; g < (V > LEAF ? LEAF / 2 : 0); g++) {
        REGROUP(x[g], x[g + LEAF / 2], EVEN_128, ODD_128);
        split(x + g, x + g + LEAF / 2, w[twiddle_slot(LEAF_LEVELS, g)], g % 2);
    }
}

INLINE void merge_lanes(cvec *x, const cvec *w)
{
    UNROLL for (int g = 0; g < (V > LEAF ? LEAF / 2 : 0); g++) {
        merge(x + g, x + g + LEAF / 2, w[twiddle_slot(LEAF_LEVELS, g)], g % 2);
        REGROUP(x[g], x[g + LEAF / 2], ZIP_LOW_128, ZIP_HIGH_128);
    }
    merge_levels(x, w, LEAF_LEVELS);
    transpose(x);
}

#endif
