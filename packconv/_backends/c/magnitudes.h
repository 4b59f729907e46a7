/* Comparisons of the sizes of lanes. */
#ifndef PACKCONV_MAGNITUDES_H
#define PACKCONV_MAGNITUDES_H

#include "vector.h"

INLINE vec magnitude(vec v) { return (vec)((lane_indices)v & ~(lane_indices)splat(-0.0)); }

/* Returns the maximum in each lane, or b where a is NaN. */
INLINE vec larger(vec a, vec b)
{
#if X86_BITS == 512
    return PC_BITS == 32 ? (vec)_mm512_max_ps((__m512)a, (__m512)b)
                         : (vec)_mm512_max_pd((__m512d)a, (__m512d)b);
#elif X86_BITS == 256
    return PC_BITS == 32 ? (vec)_mm256_max_ps((__m256)a, (__m256)b)
                         : (vec)_mm256_max_pd((__m256d)a, (__m256d)b);
#else
    lane_indices up = a > b;
    return (vec)(((lane_indices)a & up) | ((lane_indices)b & ~up));
#endif
}

/* Returns the minimum in each lane, or b where either is NaN. */
INLINE vec smaller(vec a, vec b)
{
#if X86_BITS == 256
    return PC_BITS == 32 ? (vec)_mm256_min_ps((__m256)a, (__m256)b)
                         : (vec)_mm256_min_pd((__m256d)a, (__m256d)b);
#else
    return -larger(-a, -b);
#endif
}

INLINE vec larger_magnitude(vec a, vec b)
{
#if X86_BITS == 512
    return PC_BITS == 32 ? (vec)_mm512_range_ps((__m512)a, (__m512)b, 11)
                         : (vec)_mm512_range_pd((__m512d)a, (__m512d)b, 11);
#else
    return larger(magnitude(a), magnitude(b));
#endif
}

/* Returns min(a, |b|) in each lane. Neither may be NaN, and `a` must not be negative. */
INLINE vec smaller_magnitude(vec a, vec b)
{
#if X86_BITS == 512
    return PC_BITS == 32 ? (vec)_mm512_range_ps((__m512)a, (__m512)b, 10)
                         : (vec)_mm512_range_pd((__m512d)a, (__m512d)b, 10);
#else
    return smaller(a, magnitude(b));
#endif
}

INLINE int any_at_most(vec v, vec limit)
{
#if X86_BITS == 512
    return PC_BITS == 32 ? _mm512_cmp_ps_mask((__m512)v, (__m512)limit, _CMP_LE_OQ)
                         : _mm512_cmp_pd_mask((__m512d)v, (__m512d)limit, _CMP_LE_OQ);
#elif X86_BITS == 256
    return _mm256_movemask_ps((__m256)(v <= limit));
#else
    typedef uint64_t words __attribute__((vector_size(VECTOR_BITS / 8)));
    words low = (words)(v <= limit);
    uint64_t any = 0;
    UNROLL for (int i = 0; i < VECTOR_BITS / 64; i++) any |= low[i];
    return any != 0;
#endif
}

#endif
