/* Direct sums that skip zeros, for a kernel in lines. They cost as much as the samples that are
 * not zero, whatever the kernel's size.
 *
 * Each such sample adds its own multiple of the kernel to the outputs. To scatter is to do that for
 * one sample after another. To gather is to keep a chunk of outputs in registers, and to take just
 * the samples under its windows. This file is compiled as a part of direct.c.
 */
#include <math.h>

#include "cores.h"
#include "vector.h"

#define BAND (16384 / (ptrdiff_t)sizeof(real)) /* outputs that are scattered to at a time */

/* The reals first .. end - 1 of a row, of which those that are finite and not zero are listed. */
typedef struct {
    const real *src;
    ptrdiff_t first, end;
    uint32_t *places; /* from `first` */
    uint32_t *counts; /* of the listed reals before each */
    uint32_t *ranges; /* of the list, for one chunk: a begin and an end for each line */
    real *taps[2];    /* forwards, between zeros. The second is for imaginary parts: i times them */
} listing;

INLINE ptrdiff_t padded_reals(const pc_kernel *kernel)
{
    return kernel->taps * kernel->n_parts + 2 * CHUNK_REALS;
}

static ptrdiff_t sparse_size(const pc_kernel *kernel, ptrdiff_t samples)
{
    return sizeof(listing) + kernel->n_parts * padded_reals(kernel) * sizeof(real) +
           2 * (samples * kernel->n_parts + 1 + kernel->lines + 1) * sizeof(uint32_t);
}

/* Returns the cost of multiplying so many vectors. */
INLINE double cost_of(const pc_kernel *kernel, double vectors)
{
    return vectors * V / (kernel->lines * kernel->line_taps * kernel->n_parts * kernel->n_parts);
}

static double sparse_list(const pc_kernel *kernel, const void *src, ptrdiff_t first, ptrdiff_t end,
                          void *room)
{
    const ptrdiff_t n_parts = kernel->n_parts, padded = padded_reals(kernel),
        n = (end - first) * n_parts;
    const real *reversed = kernel->prepared, *x = (const real *)src + first * n_parts;
    real *taps = (real *)((listing *)room + 1);
    uint32_t *places = (uint32_t *)(taps + n_parts * padded), *counts = places + n + 1, count = 0;
    memset(taps, 0, n_parts * padded * sizeof(real));
    taps += CHUNK_REALS;
    for (ptrdiff_t j = 0; j < kernel->taps; j++) {
        taps[j * n_parts] = reversed[kernel->taps - 1 - j];
        if (n_parts == 2) {
            taps[2 * j + 1] = reversed[2 * kernel->taps - 1 - j];
            taps[padded + 2 * j] = -taps[2 * j + 1];
            taps[padded + 2 * j + 1] = taps[2 * j];
        }
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        places[counts[i] = count] = (uint32_t)i;
        count += (fabs(x[i]) > 0) & (fabs(x[i]) < INFINITY);
    }
    counts[n] = count;
    *(listing *)room = (listing){
        x, first * n_parts, end * n_parts, places, counts, counts + n + 1,
        {taps, taps + (n_parts - 1) * padded},
    };
    if (kernel->lines > 1 && (kernel->line_starts[1] - kernel->line_taps) * n_parts < 2 * V)
        return INFINITY; /* too little padding */
    /* A vector that is loaded and stored again takes longer than one in a register. */
    double each = 1.5 * kernel->lines * (kernel->line_taps * n_parts / V + 4);
    return cost_of(kernel, count * each + n / V);
}

INLINE uint32_t listed_before(const listing *list, ptrdiff_t at)
{
    return list->counts[MIN(MAX(at, list->first), list->end) - list->first];
}

/* Adds one line of the kernel, times each sample, to the BAND reals from `at` on. The stores are of
 * whole vectors, whose ends meet the padding. */
INLINE void scatter_line(const pc_kernel *kernel, const listing *list, ptrdiff_t start,
                         ptrdiff_t at, real *band)
{
    const ptrdiff_t n_parts = kernel->n_parts, reals = kernel->line_taps * n_parts;
    const ptrdiff_t span = (reals + 2 * V - 2) / V * V, origin = list->first + start - at;
    const uint32_t end = listed_before(list, at + BAND - start);
    for (uint32_t i = listed_before(list, at - start - reals + n_parts); i < end; i++) {
        const ptrdiff_t place = list->places[i], part = place & (n_parts - 1);
        const ptrdiff_t under = origin + place - part, stop = MIN((under & -V) + span, BAND);
        const real *taps = list->taps[part] + start;
        const vec sample = splat(list->src[place]);
        ROLLED for (ptrdiff_t j = MAX(under & -V, 0); j < stop; j += V)
            store(band, j, load(band, j, 0) + sample * load(taps, j - under, 0), 0);
    }
}

static void sparse_scatter(const pc_kernel *kernel, const void *room, ptrdiff_t first,
                           ptrdiff_t count, void *dst)
{
    const ptrdiff_t n_parts = kernel->n_parts;
    vec band[BAND / V];
    for (ptrdiff_t done = 0; done < count * n_parts
        && !kernel->stop(kernel->stop_arg); done += BAND) {
        memset(band, 0, sizeof band);
        for (ptrdiff_t line = 0; line < kernel->lines; line++)
            scatter_line(kernel, room, kernel->line_starts[line] * n_parts, first * n_parts + done,
                         (real *)band);
        memcpy((real *)dst + done, band, MIN(count * n_parts - done, BAND) * sizeof(real));
    }
}

/* Finds the ranges of the list that `count` reals from `at` on sum. Returns their total length. */
INLINE ptrdiff_t find_ranges(const pc_kernel *kernel, const listing *list, ptrdiff_t at,
                             ptrdiff_t count)
{
    const ptrdiff_t n_parts = kernel->n_parts, back = (kernel->line_taps - 1) * n_parts;
    uint32_t *range = list->ranges, done = listed_before(list, at - (kernel->taps - 1) * n_parts);
    ptrdiff_t total = listed_before(list, at + count) - done;
    if (4 * total <= kernel->lines) { /* those between the lines meet only the kernel's padding */
        range[0] = done, range[1] = done + (uint32_t)total;
        return total;
    }
    total = 0;
    for (ptrdiff_t line = kernel->lines - 1; line >= 0; line--) {
        ptrdiff_t place = at - kernel->line_starts[line] * n_parts;
        uint32_t begin = MAX(listed_before(list, place - back), done);
        done = listed_before(list, place + count);
        range[0] = begin, range[1] = done;
        range += 2 * (begin < done);
        total += done - begin;
    }
    return total;
}

INLINE void sum_listed(const listing *list, ptrdiff_t at, ptrdiff_t total, int n_parts, real *chunk)
{
    const uint32_t *range = list->ranges;
    uint32_t i = range[0];
    memset(chunk, 0, CHUNK_REALS * sizeof(real));
    for (; total > 0; total -= RUN) {
        vec sums[CHUNK];
        UNROLL for (int m = 0; m < CHUNK; m++) sums[m] = (vec){0};
        for (ptrdiff_t left = MIN(total, RUN); left; left--, i++) {
            if (i == range[1])
                range += 2, i = range[0];
            ptrdiff_t place = list->places[i], part = place & (n_parts - 1);
            const real *taps = list->taps[part] + (at - list->first - place + part);
            vec sample = splat(list->src[place]);
            UNROLL for (int m = 0; m < CHUNK; m++) sums[m] += sample * load(taps, m * V, 0);
        }
        UNROLL for (int m = 0; m < CHUNK; m++)
            store(chunk, m * V, load(chunk, m * V, 0) + sums[m], 0);
    }
}

static ptrdiff_t sparse_gather(const pc_kernel *kernel, const void *room, ptrdiff_t first,
                               ptrdiff_t count, void *dst, double *spent)
{
    const ptrdiff_t n_parts = kernel->n_parts, dense = kernel->lines * kernel->line_taps * n_parts;
    real chunk[CHUNK_REALS];
    ptrdiff_t done = 0;
    for (; done < count * n_parts; done += CHUNK_REALS) {
        ptrdiff_t reals = MIN(count * n_parts - done, CHUNK_REALS);
        ptrdiff_t total = find_ranges(kernel, room, first * n_parts + done, reals);
        if (4 * total > 3 * dense)
            break;
        *spent += cost_of(kernel, CHUNK * (total ? 1.3 * total + 2 * kernel->lines : 4));
        sum_listed(room, first * n_parts + done, total, (int)n_parts, chunk);
        memcpy((real *)dst + done, chunk, reals * sizeof(real));
    }
    return MIN(done / n_parts, count);
}

static const pc_sparse sparse_sums = {sparse_size, sparse_list, sparse_scatter, sparse_gather};
