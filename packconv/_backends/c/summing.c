/* The summing core: multiplies spectra and adds the products, so that a sum of convolutions needs
 * only one inverse FFT.
 *
 * At each vector of points, one output's sums for several blocks stay in registers while its terms
 * go by. The signals' vectors stay in the first cache for all of the outputs, and the kernels' are
 * read once, in order.
 *
 * The packed form rounds a point's two parts to 16-bit integers, which share one 32-bit lane. A
 * complex product is then two integer dot products, on half of the bytes. The sums are exact, so
 * every instruction set gives the same ones.
 */
#include "cores.h"
#include "fetch.h"
#include "fft_butterflies.h"
#include "magnitudes.h"

#if !X86_BITS && VECTOR_BITS == 128 && defined(__SSE2__)
#include <emmintrin.h>
#endif

#define IN_REGISTERS (MAX_LEVELS == 3 ? 8 : 4) /* blocks */
#define KERNELS_AHEAD 1024 /* bytes */

enum { FLOATS, PACKED, PACKED_BY_VNNI };

typedef int32_t pairs __attribute__((vector_size(VECTOR_BITS / 8), may_alias));
typedef uint32_t unsigned_pairs __attribute__((vector_size(VECTOR_BITS / 8)));
typedef int16_t halves __attribute__((vector_size(VECTOR_BITS / 8)));

/* Returns each lane of `sum` plus the dot product of the two halves of that lane of a and b. */
INLINE pairs add_dot_products(pairs sum, pairs a, pairs b, int form)
{
#if X86_BITS == 512
    if (form == PACKED_BY_VNNI) { /* an intrinsic would need VNNI for the whole function */
        __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
        return sum;
    }
    return sum + (pairs)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#elif X86_BITS == 256
#if __GNUC__ >= 11 || __clang_major__ >= 12
    if (form == PACKED_BY_VNNI) {
        __asm__("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sum) : "x"(a), "x"(b));
        return sum;
    }
#endif
    return sum + (pairs)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#elif VECTOR_BITS == 128 && defined(__SSE2__)
    return sum + (pairs)_mm_madd_epi16((__m128i)a, (__m128i)b);
#elif VECTOR_BITS == 128 && defined(__aarch64__)
    int16x8_t x = (int16x8_t)a, y = (int16x8_t)b;
    int32x4_t lower = vmull_s16(vget_low_s16(x), vget_low_s16(y));
    return sum + (pairs)vpaddq_s32(lower, vmull_high_s16(x, y));
#else
    pairs low_a = (pairs)((unsigned_pairs)a << 16) >> 16;
    pairs low_b = (pairs)((unsigned_pairs)b << 16) >> 16;
    return sum + low_a * low_b + (a >> 16) * (b >> 16);
#endif
}

/* Makes one vector of one output's sums, for `count` blocks. Meanwhile it prefetches `next`. */
INLINE void sum_vector(const pc_sum *sum, const char *signals, const char *kernels,
                      const int32_t *inputs, char *sums, pc_fetcher *next, int count, int form)
{
    cvec total[IN_REGISTERS];
    pairs re[IN_REGISTERS], im[IN_REGISTERS];
    EACH(b, count, IN_REGISTERS) total[b].re = total[b].im = (vec){0}, re[b] = im[b] = (pairs){0};
    ROLLED for (ptrdiff_t term = 0, terms = sum->terms; term < terms; term++) {
        __builtin_prefetch((void *)next->src, 0, 2);
        next->src += next->step;
        if (form == FLOATS) {
            const cvec *x = (const cvec *)signals + inputs[term];
            cvec k = get((const cvec *)kernels + term);
            EACH(line, (sizeof k + 63) / 64, 2)
                prefetch(kernels, term * sizeof k + KERNELS_AHEAD + 64 * line);
            EACH(b, count, IN_REGISTERS) {
                cvec y = get(x + b);
                OPAQUE(y.re); OPAQUE(y.im); /* or each would be loaded twice */
                total[b].re = multiply_add(-y.im, k.im, multiply_add(y.re, k.re, total[b].re));
                total[b].im = multiply_add(y.im, k.re, multiply_add(y.re, k.im, total[b].im));
            }
        } else {
            const pairs *x = (const pairs *)signals + inputs[term];
            unsigned_pairs k = (unsigned_pairs)((const pairs *)kernels)[term];
            pairs conjugate = (pairs)((halves)k * (halves)((unsigned_pairs){0} + 0xFFFF0001));
            pairs swapped = (pairs)(k << 16 | k >> 16);
            prefetch(kernels, term * sizeof k + KERNELS_AHEAD);
            EACH(b, count, IN_REGISTERS) {
                pairs y = x[b];
                OPAQUE(y);
                re[b] = add_dot_products(re[b], y, conjugate, form);
                im[b] = add_dot_products(im[b], y, swapped, form);
            }
        }
    }
    EACH(b, count, IN_REGISTERS) {
#if PC_BITS == 32
        if (form != FLOATS)
            total[b] = (cvec){__builtin_convertvector(re[b], vec),
                              __builtin_convertvector(im[b], vec)};
#endif
        put((cvec *)(sums + b * sum->sum_bytes), total[b]);
    }
}

INLINE void sum_in(const pc_sum *given, int form)
{
    const pc_sum sum = *given;
    const ptrdiff_t bytes = form == FLOATS ? sizeof(cvec) : sizeof(pairs);
    const char *signals = sum.signals, *kernels = sum.kernels;
    ptrdiff_t steps = sum.outputs * sum.terms * ((sum.blocks - 1) / IN_REGISTERS + 1);
    pc_fetcher next = {0, 0, MIN(sum.pitch * bytes / steps + 1, 64)};
    for (ptrdiff_t at = 0; at < sum.vectors; at++, signals += sum.pitch * bytes) {
        next.src = (uintptr_t)signals + sum.pitch * bytes;
        for (ptrdiff_t output = 0; output < sum.outputs; output++, kernels += sum.terms * bytes) {
            const int32_t *inputs = sum.inputs + output * sum.terms;
            char *sums = (char *)sum.sums + output * sum.blocks * sum.sum_bytes + at * sizeof(cvec);
            ptrdiff_t b = 0;
#define SUM_BY(count) for (; b + (count) <= sum.blocks; b += (count)) sum_vector( \
    &sum, signals + b * bytes, kernels, inputs, sums + b * sum.sum_bytes, &next, count, form)
            SUM_BY(IN_REGISTERS);
            SUM_BY(IN_REGISTERS / 2);
            SUM_BY(1);
        }
    }
}

static void sum_floats(const pc_sum *sum) { sum_in(sum, FLOATS); }

static double store_floats(const void *spectrum, ptrdiff_t vectors, double scale, void *to,
                           ptrdiff_t pitch)
{
    for (ptrdiff_t at = 0; at < vectors; at++) {
        cvec x = get((const cvec *)spectrum + at);
        put((cvec *)to + at * pitch, (cvec){x.re * (real)scale, x.im * (real)scale});
    }
    return 0;
}

#define ON_FLOATS {V, sizeof(cvec), NULL, store_floats, sum_floats}

#if PC_BITS == 32
static void sum_packed(const pc_sum *sum) { sum_in(sum, PACKED); }
static void sum_by_vnni(const pc_sum *sum) { sum_in(sum, PACKED_BY_VNNI); }

/* A part of a signal is at most 2^15 - 1. So a sum fits 32 bits if the sizes of the kernels' parts
 * add up to less than 2^16, of which rounding them may take 1 for each term. */
static double largest_scale(const void *spectra, ptrdiff_t terms, ptrdiff_t vectors)
{
    vec peak = {0};
    for (ptrdiff_t at = 0; at < vectors; at++) {
        vec total = {0};
        for (ptrdiff_t term = 0; term < terms; term++) {
            cvec k = get((const cvec *)spectra + term * vectors + at);
            total += magnitude(k.re) + magnitude(k.im);
            peak = larger(2 * larger_magnitude(k.re, k.im), peak); /* each must fit 16 bits too */
        }
        peak = larger(total, peak);
    }
    double largest = 0;
    for (int i = 0; i < V; i++)
        largest = MAX(largest, peak[i]);
    return (65000.0 - terms) / largest;
}

static double store_packed(const void *spectrum, ptrdiff_t vectors, double scale, void *to,
                           ptrdiff_t pitch)
{
    /* A sum with this has no bits for a fraction, and its lowest 16 are the integer's. */
    const vec rounder = splat(0x1.8p23f), limit = splat(32767);
    vec lost = {0};
    for (ptrdiff_t at = 0; at < vectors; at++) {
        unsigned_pairs parts[2];
        EACH(part, 2, 2) {
            vec x = ((const vec *)spectrum)[2 * at + part] * (real)scale;
            vec rounded = smaller(larger(x, -limit), limit) + rounder;
            x -= rounded - rounder;
            lost += x * x;
            parts[part] = (unsigned_pairs)rounded;
        }
        ((pairs *)to)[at * pitch] = (pairs)((parts[0] & 0xFFFF) | parts[1] << 16);
    }
    return sum_lanes(lost);
}

const pc_summing_core pc_summing_f32[3] = {
    ON_FLOATS,
    {V, sizeof(pairs), largest_scale, store_packed, sum_packed},
    {V, sizeof(pairs), largest_scale, store_packed, sum_by_vnni},
};
#else
const pc_summing_core pc_summing_f64[3] = {ON_FLOATS, ON_FLOATS, ON_FLOATS};
#endif
