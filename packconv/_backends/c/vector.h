/* The widest vector of the target instruction set, on GCC and Clang vector extensions.
 * PC_BITS (32 or 64) sets the precision.
 */
#ifndef PACKCONV_VECTOR_H
#define PACKCONV_VECTOR_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* X86_BITS is the width of the intrinsics in use. PC_GENERIC_512 does without them, so that any
 * machine can test the logic of the widest build.
 */
#if defined(PC_GENERIC_512)
#define X86_BITS 0
#define VECTOR_BITS 512
#elif defined(__AVX2__)
#include <immintrin.h>
#if defined(__AVX512F__)
#define X86_BITS 512
#else
#define X86_BITS 256
#endif
#define VECTOR_BITS X86_BITS
#else
#define X86_BITS 0
#define VECTOR_BITS 128
#endif

#if defined(__aarch64__)
#include <arm_neon.h>
#endif

#if PC_BITS == 32
typedef float real;
typedef double other_real;
typedef int32_t lane_index;
#define TYPED(name) name##_f32
#else
typedef double real;
typedef float other_real;
typedef int64_t lane_index;
#define TYPED(name) name##_f64
#endif

#define V (VECTOR_BITS / PC_BITS) /* lanes in a vector */
#define E (128 / PC_BITS)         /* lanes in 128 bits, within which shuffles are cheap */

#define INLINE static inline __attribute__((always_inline))
#define LIKELY(x) __builtin_expect(!!(x), 1)
#define ASSUME(x) ((x) ? (void)0 : __builtin_unreachable())
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#if defined(__clang__)
/* A plain "unroll" acts before inlining has made the count a constant, and then never again. */
#define UNROLL _Pragma("clang loop unroll(full)")
#define ROLLED _Pragma("nounroll")
#else
#define UNROLL _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#endif
/* Unrolled, for i below `count`. The constant bound lets Clang keep indexed arrays in registers. */
#define EACH(i, count, maximum) UNROLL for (int i = 0; i < (maximum); i++) if (i < (count))

typedef real vec __attribute__((vector_size(VECTOR_BITS / 8), may_alias));
typedef lane_index lane_indices __attribute__((vector_size(VECTOR_BITS / 8)));

/* Keeps a vector in a register as it is, and hides from the compiler where it came from. */
#if defined(__x86_64__) && !defined(PC_GENERIC_512)
#define OPAQUE(v) __asm__("" : "+v"(v))
#else
#define OPAQUE(v) ((void)0)
#endif

#if V == 2
#define LANES(f) f(0), f(1)
#elif V == 4
#define LANES(f) f(0), f(1), f(2), f(3)
#elif V == 8
#define LANES(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#else
#define LANES(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), \
                 f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#endif

/* Lane i of the result is lane f(i) of a followed by b. */
#if defined(__clang__)
#define SHUFFLE(a, b, f) __builtin_shufflevector(a, b, LANES(f))
#else
#define SHUFFLE(a, b, f) __builtin_shuffle(a, b, (lane_indices){LANES(f)})
#endif

#define EVEN(i) (2 * (i))
#define ODD(i) (2 * (i) + 1)
#define SWAPPED(i) ((i) ^ 1)
#define ZIP_LOW(i) ((i) / 2 + (i) % 2 * V)
#define ZIP_HIGH(i) (ZIP_LOW(i) + V / 2)
#define ZIP_LOW_128(i) ((i) / E * E + (i) % E / 2 + (i) % 2 * V)
#define ZIP_HIGH_128(i) (ZIP_LOW_128(i) + E / 2)
#define EVEN_128(i) ((i) / E * E + (i) % (E / 2) * 2 + (i) % E / (E / 2) * V)
#define ODD_128(i) (EVEN_128(i) + 1)

/* Lanes `distance` apart go to the same lane of two vectors. */
#define LOWER(i, distance) ((i) & (distance) ? (i) - (distance) + V : (i))
#define UPPER(i, distance) (LOWER(i, distance) + (distance))
#define LOWER_0(i) LOWER(i, V / 2)
#define LOWER_1(i) LOWER(i, V / 4)
#define LOWER_2(i) LOWER(i, V / 8)
#define LOWER_3(i) LOWER(i, V / 16)
#define UPPER_0(i) UPPER(i, V / 2)
#define UPPER_1(i) UPPER(i, V / 4)
#define UPPER_2(i) UPPER(i, V / 8)
#define UPPER_3(i) UPPER(i, V / 16)

INLINE vec splat(real x) { return x - (vec){0}; }

/* a * b + c. Left to itself, a compiler may fuse it in one copy of a loop and not in another. */
INLINE vec multiply_add(vec a, vec b, vec c)
{
#if X86_BITS == 512
    return PC_BITS == 32 ? (vec)_mm512_fmadd_ps((__m512)a, (__m512)b, (__m512)c)
                         : (vec)_mm512_fmadd_pd((__m512d)a, (__m512d)b, (__m512d)c);
#elif X86_BITS == 256
    return PC_BITS == 32 ? (vec)_mm256_fmadd_ps((__m256)a, (__m256)b, (__m256)c)
                         : (vec)_mm256_fmadd_pd((__m256d)a, (__m256d)b, (__m256d)c);
#elif defined(__aarch64__)
    return PC_BITS == 32 ? (vec)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b)
                         : (vec)vfmaq_f64((float64x2_t)c, (float64x2_t)a, (float64x2_t)b);
#elif defined(__FMA__)
#define FUSED(i) \
    (PC_BITS == 32 ? __builtin_fmaf(a[i], b[i], c[i]) : __builtin_fma(a[i], b[i], c[i]))
    return (vec){LANES(FUSED)};
#else
    return a * b + c;
#endif
}

INLINE double sum_lanes(vec v)
{
    UNROLL for (int lanes = V; lanes > 1; lanes /= 2)
        v = SHUFFLE(v, v, EVEN) + SHUFFLE(v, v, ODD);
    return v[0];
}

/* An array is `mixed` if it holds the other precision than the vector's. */
INLINE ptrdiff_t item_size(int mixed) { return mixed ? sizeof(other_real) : sizeof(real); }

INLINE real load_one(const void *from, ptrdiff_t at, int mixed)
{
    return mixed ? (real)((const other_real *)from)[at] : ((const real *)from)[at];
}

INLINE void store_one(void *to, ptrdiff_t at, real x, int mixed)
{
    if (mixed)
        ((other_real *)to)[at] = (other_real)x;
    else
        ((real *)to)[at] = x;
}

INLINE vec load(const void *from, ptrdiff_t at, int mixed)
{
    vec v;
    if (!mixed) {
        memcpy(&v, (const real *)from + at, sizeof v);
        return v;
    }
    const other_real *p = (const other_real *)from + at;
#if PC_BITS == 32 && X86_BITS == 512
    return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(_mm512_loadu_pd(p))),
                              _mm512_cvtpd_ps(_mm512_loadu_pd(p + 8)), 1);
#elif PC_BITS == 32 && X86_BITS == 256
    return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm256_cvtpd_ps(_mm256_loadu_pd(p))),
                                _mm256_cvtpd_ps(_mm256_loadu_pd(p + 4)), 1);
#elif X86_BITS == 512
    return _mm512_cvtps_pd(_mm256_loadu_ps(p));
#elif X86_BITS == 256
    return _mm256_cvtps_pd(_mm_loadu_ps(p));
#else
#define CONVERTED(i) (real) p[i]
    return (vec){LANES(CONVERTED)};
#endif
}

INLINE void store(void *to, ptrdiff_t at, vec v, int mixed)
{
    if (!mixed) {
        memcpy((real *)to + at, &v, sizeof v);
        return;
    }
    other_real *p = (other_real *)to + at;
#if PC_BITS == 32 && X86_BITS == 512
    _mm512_storeu_pd(p, _mm512_cvtps_pd(_mm512_castps512_ps256(v)));
    _mm512_storeu_pd(p + 8, _mm512_cvtps_pd(_mm512_extractf32x8_ps(v, 1)));
#elif PC_BITS == 32 && X86_BITS == 256
    _mm256_storeu_pd(p, _mm256_cvtps_pd(_mm256_castps256_ps128(v)));
    _mm256_storeu_pd(p + 4, _mm256_cvtps_pd(_mm256_extractf128_ps(v, 1)));
#elif X86_BITS == 512
    _mm256_storeu_ps(p, _mm512_cvtpd_ps(v));
#elif X86_BITS == 256
    _mm_storeu_ps(p, _mm256_cvtpd_ps(v));
#else
    UNROLL for (int i = 0; i < V; i++)
        p[i] = (other_real)v[i];
#endif
}

#endif
