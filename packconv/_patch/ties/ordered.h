/* Direct sums that add their products in the order of scipy.ndimage, and so have its bits. It
 * sums one output at a time. Here neighbouring outputs share a vector, each in its own lane,
 * which changes no rounding.
 *
 * In correlate1d, a kernel that is even or odd about its middle tap is folded: the sum begins with
 * the middle product, and goes on from the outermost pair of samples inwards. Any other sum begins
 * with the last product, and goes on from the first. In correlate, a sum begins with 0, and takes
 * the products in the order of the weights.
 */
#ifndef PACKCONV_ORDERED_H
#define PACKCONV_ORDERED_H

#include <stddef.h>

enum { PC_ORDERED_CHUNK = 32 }; /* outputs that are summed together */

#define PC_EACH_OF_8(k) _Pragma("GCC unroll 8") for (int k = 0; k < 8; k++)

/* Output i sums weights[j] * samples[i + j * step]. `symmetry` is 1 for an even kernel, -1 for an
 * odd one and 0 for any other. `count` is a multiple of PC_ORDERED_CHUNK. */
#define PC_ORDERED_PARAMETERS                                                                   \
    const double *samples, ptrdiff_t step, const double *weights, ptrdiff_t taps, int symmetry, \
        double *out, ptrdiff_t count

/* Defines the function for vectors of so many lanes. Eight of them are summed at a time. */
#define PC_DEFINE_ORDERED(name, lanes)                                                        \
    static void name(PC_ORDERED_PARAMETERS)                                                   \
    {                                                                                         \
        typedef double vector __attribute__((vector_size(8 * lanes), aligned(8), may_alias)); \
        const ptrdiff_t first = symmetry ? taps / 2 : taps - 1;                               \
        for (ptrdiff_t i = 0; i < count; i += 8 * lanes) {                                    \
            vector sums[8];                                                                   \
            const vector *x = (const vector *)(samples + i + first * step), *y;               \
            PC_EACH_OF_8(k) sums[k] = x[k] * weights[first];                                  \
            for (ptrdiff_t j = 0; j < first; j++) {                                           \
                x = (const vector *)(samples + i + j * step);                                 \
                y = (const vector *)(samples + i + (taps - 1 - j) * step);                    \
                if (symmetry > 0)                                                             \
                    PC_EACH_OF_8(k) sums[k] += (x[k] + y[k]) * weights[j];                    \
                else if (symmetry < 0)                                                        \
                    PC_EACH_OF_8(k) sums[k] += (x[k] - y[k]) * weights[j];                    \
                else                                                                          \
                    PC_EACH_OF_8(k) sums[k] += x[k] * weights[j];                             \
            }                                                                                 \
            PC_EACH_OF_8(k) ((vector *)(out + i))[k] = sums[k];                               \
        }                                                                                     \
    }

/* Output i sums weights[j] * samples[i + offsets[j]]. `count` is as above. */
#define PC_DEFINE_AT_OFFSETS(name, lanes)                                                     \
    static void name(const double *samples, const ptrdiff_t *offsets, const double *weights,  \
                     ptrdiff_t taps, double *out, ptrdiff_t count)                            \
    {                                                                                         \
        typedef double vector __attribute__((vector_size(8 * lanes), aligned(8), may_alias)); \
        for (ptrdiff_t i = 0; i < count; i += 8 * lanes) {                                    \
            vector sums[8];                                                                   \
            PC_EACH_OF_8(k) sums[k] = (vector){0};                                            \
            for (ptrdiff_t j = 0; j < taps; j++) {                                            \
                const vector *x = (const vector *)(samples + i + offsets[j]);                 \
                PC_EACH_OF_8(k) sums[k] += x[k] * weights[j];                                 \
            }                                                                                 \
            PC_EACH_OF_8(k) ((vector *)(out + i))[k] = sums[k];                               \
        }                                                                                     \
    }

PC_DEFINE_ORDERED(pc_ordered_narrow, 2)
PC_DEFINE_AT_OFFSETS(pc_at_offsets_narrow, 2)

#ifdef __x86_64__
/* Without FMA, which SciPy's builds for this processor do not use. */
__attribute__((target("avx"))) PC_DEFINE_ORDERED(pc_ordered_wide, 4)
__attribute__((target("avx"))) PC_DEFINE_AT_OFFSETS(pc_at_offsets_wide, 4)
#else
#define pc_ordered_wide pc_ordered_narrow
#define pc_at_offsets_wide pc_at_offsets_narrow
#endif

#endif
