/* Direct sums that skip zeros, for a kernel in lines. They cost as much as the samples that are
 * not zero, whatever the kernel's size.
 *
 * A chunk of outputs stays in registers. Each such sample under its windows adds its own multiple
 * of a stretch of the kernel. It is compiled as a part of direct.c.
 */
#include <math.h>

#include "cores.h"
#include "vector.h"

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
    return kernel->taps * kernel->parts + 2 * CHUNK_REALS;
}

static ptrdiff_t sparse_size(const pc_kernel *kernel, ptrdiff_t samples)
{
    return sizeof(listing) + kernel->parts * padded_reals(kernel) * sizeof(real) +
           2 * (samples * kernel->parts + 1 + kernel->lines + 1) * sizeof(uint32_t);
}

static void sparse_list(const pc_kernel *kernel, const void *src, ptrdiff_t first, ptrdiff_t end,
                        void *room)
{
    const ptrdiff_t parts = kernel->parts, padded = padded_reals(kernel), n = (end - first) * parts;
    const real *reversed = kernel->prepared, *x = (const real *)src + first * parts;
    real *taps = (real *)((listing *)room + 1);
    uint32_t *places = (uint32_t *)(taps + parts * padded), *counts = places + n + 1, count = 0;
    memset(taps, 0, parts * padded * sizeof(real));
    taps += CHUNK_REALS;
    for (ptrdiff_t j = 0; j < kernel->taps; j++) {
        taps[j * parts] = reversed[kernel->taps - 1 - j];
        if (parts == 2) {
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
        x, first * parts, end * parts, places, counts, counts + n + 1,
        {taps, taps + (parts - 1) * padded},
    };
}

INLINE uint32_t listed_before(const listing *list, ptrdiff_t at)
{
    return list->counts[MIN(MAX(at, list->first), list->end) - list->first];
}

/* Finds the ranges of the list that the chunk at real `at` sums. Returns their total length. */
INLINE ptrdiff_t find_ranges(const pc_kernel *kernel, const listing *list, ptrdiff_t at)
{
    const ptrdiff_t parts = kernel->parts, back = (kernel->line_taps - 1) * parts;
    uint32_t *range = list->ranges, done = listed_before(list, at - (kernel->taps - 1) * parts);
    ptrdiff_t total = listed_before(list, at + CHUNK_REALS) - done;
    if (4 * total <= kernel->lines) { /* those between the lines meet only the kernel's padding */
        range[0] = done, range[1] = done + (uint32_t)total;
        return total;
    }
    total = 0;
    for (ptrdiff_t line = kernel->lines - 1; line >= 0; line--) {
        ptrdiff_t place = at - kernel->line_starts[line] * parts;
        uint32_t begin = MAX(listed_before(list, place - back), done);
        done = listed_before(list, place + CHUNK_REALS);
        range[0] = begin, range[1] = done;
        range += 2 * (begin < done);
        total += done - begin;
    }
    return total;
}

INLINE void sum_listed(const listing *list, ptrdiff_t at, ptrdiff_t total, int parts, real *chunk)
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
            ptrdiff_t place = list->places[i], part = place & (parts - 1);
            const real *taps = list->taps[part] + (at - list->first - place + part);
            vec sample = splat(list->src[place]);
            UNROLL for (int m = 0; m < CHUNK; m++) sums[m] += sample * load(taps, m * V, 0);
        }
        UNROLL for (int m = 0; m < CHUNK; m++)
            store(chunk, m * V, load(chunk, m * V, 0) + sums[m], 0);
    }
}

static ptrdiff_t sparse_apply(const pc_kernel *kernel, const void *room, ptrdiff_t first,
                              ptrdiff_t count, void *dst, double *allowance)
{
    const ptrdiff_t parts = kernel->parts, dense = kernel->lines * kernel->line_taps * parts;
    const double outputs_worth = (double)CHUNK_REALS / parts / dense; /* of one listed real */
    real chunk[CHUNK_REALS];
    ptrdiff_t done = 0;
    for (; done < count * parts && *allowance > 0; done += CHUNK_REALS) {
        ptrdiff_t total = find_ranges(kernel, room, first * parts + done);
        if (4 * total > 3 * dense)
            break;
        *allowance -= total ? (total + kernel->lines) * outputs_worth : 0;
        sum_listed(room, first * parts + done, total, (int)parts, chunk);
        memcpy((real *)dst + done, chunk, MIN(count * parts - done, CHUNK_REALS) * sizeof(real));
    }
    return MIN(done / parts, count);
}

static const pc_sparse sparse_sums = {sparse_size, sparse_list, sparse_apply};
