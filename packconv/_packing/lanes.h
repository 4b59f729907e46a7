/* The vector operations, other than arithmetic, that the packing loops use. */
#ifndef PACKCONV_LANES_H
#define PACKCONV_LANES_H

#include "cores.h"
#include "fetch.h"
#include "magnitudes.h"
#include "shuffles.h"

/* A loop is written once, and its callers' constant flags make a lean copy for each case. */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))

#define CHUNK (8192 / (int)sizeof(real)) /* reals packed at a time, to stay in the L1 cache */
#define CLOSE 512 /* bytes ahead, for fetch_close */

/* Adding this to a value rounds it to an integer, since the sum has no bits for a fraction. */
#define ROUNDER (PC_BITS == 32 ? (real)0x1.8p23 : (real)0x1.8p52)

/* Stores v * gain, multiplying in the wider of the two precisions. */
INLINE void store_scaled(void *to, ptrdiff_t at, vec v, double gain, int mixed)
{
    if (PC_BITS == 64 || !mixed) {
        store(to, at, v * (real)gain, mixed);
        return;
    }
    double *p = (double *)to + at;
#if PC_BITS == 32 && X86_BITS == 512
    _mm512_storeu_pd(p, _mm512_cvtps_pd(_mm512_castps512_ps256(v)) * gain);
    _mm512_storeu_pd(p + 8, _mm512_cvtps_pd(_mm512_extractf32x8_ps(v, 1)) * gain);
#elif PC_BITS == 32 && X86_BITS == 256
    _mm256_storeu_pd(p, _mm256_cvtps_pd(_mm256_castps256_ps128(v)) * gain);
    _mm256_storeu_pd(p + 4, _mm256_cvtps_pd(_mm256_extractf128_ps(v, 1)) * gain);
#else
    UNROLL for (int i = 0; i < V; i++) p[i] = v[i] * gain;
#endif
}

INLINE double largest_lane(vec v)
{
    UNROLL for (int lanes = V; lanes > 1; lanes /= 2)
        v = larger(SHUFFLE(v, v, EVEN), SHUFFLE(v, v, ODD));
    return v[0];
}

/* Returns a's last sample, and all but the last of b's. A sample has `n_parts` lanes. */
INLINE vec delayed(vec a, vec b, int n_parts)
{
#define DELAYED(i) ((i) + V - 1)
#define DELAYED_PAIR(i) ((i) + V - 2)
    return n_parts == 2 ? SHUFFLE(a, b, DELAYED_PAIR) : SHUFFLE(a, b, DELAYED);
}

INLINE void transpose_square(vec *v)
{
#define EXCHANGE(level) EACH(i, V >> (level) > 1 ? V / 2 : 0, V / 2) { \
        int half = MAX(V / 2 >> (level), 1), a = i + i / half * half; \
        vec lower = SHUFFLE(v[a], v[a + half], LOWER_##level); \
        v[a + half] = SHUFFLE(v[a], v[a + half], UPPER_##level); \
        v[a] = lower; \
    }
    EXCHANGE(0) EXCHANGE(1) EXCHANGE(2) EXCHANGE(3)
}

/* Each lane becomes the sum of those up to it or, `downwards`, of those from it on. */
INLINE vec running_sums(vec v, int downwards)
{
#define UP(i, lanes) ((i) >= (lanes) ? (i) - (lanes) : V + (i))
#define DOWN(i, lanes) ((i) + (lanes) < V ? (i) + (lanes) : V + (i))
#define UP_1(i) UP(i, 1)
#define UP_2(i) UP(i, 2)
#define UP_4(i) UP(i, 4)
#define DOWN_1(i) DOWN(i, 1)
#define DOWN_2(i) DOWN(i, 2)
#define DOWN_4(i) DOWN(i, 4)
#define ADD_SHIFTED(lanes) \
    if (V > lanes) \
        v += downwards ? SHUFFLE(v, (vec){0}, DOWN_##lanes) : SHUFFLE(v, (vec){0}, UP_##lanes)
    ADD_SHIFTED(1);
    ADD_SHIFTED(2);
    ADD_SHIFTED(4); /* enough for float64 */
    return v;
}

INLINE vec square_root(vec v)
{
#if X86_BITS == 512
    return PC_BITS == 32 ? (vec)_mm512_sqrt_ps((__m512)v) : (vec)_mm512_sqrt_pd((__m512d)v);
#elif X86_BITS == 256
    return PC_BITS == 32 ? (vec)_mm256_sqrt_ps((__m256)v) : (vec)_mm256_sqrt_pd((__m256d)v);
#else
#define ROOT(i) (PC_BITS == 32 ? __builtin_sqrtf(v[i]) : __builtin_sqrt(v[i]))
    return (vec){LANES(ROOT)};
#endif
}

/* Returns 1 / sqrt(v) to a few units in the last place, for float64, without the slow divider. The
 * first guess halves the exponent, and is within 4%. Two steps of the binomial series refine it.
 * The result for 0 is finite. */
INLINE vec inverse_root(vec v)
{
    typedef uint64_t words __attribute__((vector_size(VECTOR_BITS / 8)));
    vec root = (vec)(0x5FE6EB50C7B537A9 - ((words)v >> 1)), miss = splat(1) - v * root * root;
    root += root * miss * (splat(0.5) + miss * splat(0.375));
    miss = splat(1) - v * root * root;
    return root + root * miss * (splat(0.5) + miss * (splat(0.375) + miss * splat(0.3125)));
}

INLINE vec alternating(real even, real odd)
{
#define EVEN_OR_ODD(i) ((i) % 2 ? odd : even)
    return (vec){LANES(EVEN_OR_ODD)};
}

INLINE real lane(vec v, int i) { return v[i]; }

INLINE vec swap_parts(vec v) { return SHUFFLE(v, v, SWAPPED); }

/* Returns a vector whose last lanes hold this sample. */
INLINE vec ending_with(const real *sample, int n_parts)
{
#define PART(i) sample[(i) % n_parts]
    return (vec){LANES(PART)};
}

#endif
