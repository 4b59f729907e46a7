/* The direct core: a chunk of outputs stays in registers while the taps pass over it.
 *
 * Taps a whole vector apart need the same input vectors, one register further along, so
 * they are taken together and share their loads. No tap is ever padded with zeros, which
 * keeps NaN and infinity in the outputs they touch. Chunks at the ends of a block, and all
 * chunks of complex or wide input, are made from a padded copy of their input.
 *
 * With AVX-512, more than eight sums gain up to a fifth in the cache on a Zen 5, but can lose more
 * than that on signals beyond it.
 */
#include <math.h>

#include "cores.h"
#include "fetch.h"
#include "shuffles.h"

/* Vectors. Eight sums just cover the latency of two multipliers, and any delay then idles one. Ten
 * are 5 to 10% faster with AVX2. */
#define CHUNK (X86_BITS == 256 ? 10 : 8)
#define CHUNK_REALS (CHUNK * V)
#define CHUNK_LINES (CHUNK * VECTOR_BITS / 512)
#define FEW_CHUNK 4 /* instead, in few_taps.c */
#define FEW_REALS (FEW_CHUNK * V)
#define WHOLE_REALS (CHUNK % FEW_CHUNK ? 2 * CHUNK_REALS : CHUNK_REALS) /* chunks of either size */
#define RUN (PC_DIRECT_RUN / 64 * 64) /* taps in each partial sum but the last */
#define SHORT_BLOCK (4 * CHUNK_REALS) /* is copied whole, which is faster than in three parts */
#define POLL_PRODUCTS (1 << 24)

/* Adds the taps that cover `group` vectors of input. */
INLINE void add_group(vec *sums, const real *x, const real *taps, int phases, int group,
                      int n_parts)
{
    for (int phase = 0; phase < phases; phase++) {
        vec tap[4];
        EACH(g, group, 4) tap[g] = splat(taps[phase + g * (V / n_parts)]);
        EACH(m, CHUNK + group - 1, CHUNK + 3) {
            vec v = load(x, phase * n_parts + m * V, 0);
            if (group > 1)
                OPAQUE(v); /* or the compiler loads it again for each tap */
            EACH(g, group, 4)
                if (m - g >= 0 && m - g < CHUNK)
                    sums[m - g] += tap[g] * v;
        }
    }
}

/* Adds two neighbouring taps from the same loads, which reach almost a vector further. */
INLINE void add_pair(vec *sums, const real *x, const real *taps, int n_parts)
{
    vec first = splat(taps[0]), second = splat(taps[1]), v = load(x, 0, 0);
    UNROLL for (int m = 0; m < CHUNK; m++) {
        vec next = load(x, (m + 1) * V, 0);
        OPAQUE(next);
        sums[m] += first * v;
        sums[m] += second * slide(v, next, n_parts);
        v = next;
    }
}

INLINE void add_taps(vec *sums, const real *x, const real *taps, ptrdiff_t count, int n_parts,
                     int in_order)
{
    const int each = V / n_parts;
    ptrdiff_t j = 0;
    for (; !in_order && j + 4 * each <= count; j += 4 * each)
        add_group(sums, x + j * n_parts, taps + j, each, 4, n_parts);
    if (!in_order && j + 2 * each <= count) {
        add_group(sums, x + j * n_parts, taps + j, each, 2, n_parts);
        j += 2 * each;
    }
    for (; SLIDES && j + 2 <= count; j += 2)
        add_pair(sums, x + j * n_parts, taps + j, n_parts);
    add_group(sums, x + j * n_parts, taps + j, (int)(count - j), 1, n_parts);
}

/* The reversed taps that a stretch of outputs needs, and the input under the first. */
typedef struct {
    const real *x, *ix; /* ix is i times x, for the taps' imaginary parts */
    const real *re, *im;
    ptrdiff_t taps;
    const pc_kernel *kernel; /* for its lines */
} operands;

INLINE void add_run(vec *sums, const operands *in, ptrdiff_t at, ptrdiff_t first, ptrdiff_t run,
                    int n_parts, int in_order)
{
    add_taps(sums, in->x + at + first * n_parts, in->re + first, run, n_parts, in_order);
    if (n_parts == 2)
        add_taps(sums, in->ix + at + first * n_parts, in->im + first, run, n_parts, in_order);
}

INLINE void make_chunk(vec *sums, const operands *in, ptrdiff_t at, int n_parts)
{
    real earlier[CHUNK_REALS];
    __asm__("" : "=m"(earlier)); /* written before it is read, which GCC cannot tell */
    for (ptrdiff_t j = 0, run;; j += run) {
        run = in->taps - j <= PC_DIRECT_RUN ? in->taps - j : RUN;
        UNROLL for (int m = 0; m < CHUNK; m++) sums[m] = (vec){0};
        add_run(sums, in, at, j, run, n_parts, 0);
        if (j)
            UNROLL for (int m = 0; m < CHUNK; m++) sums[m] += load(earlier, m * V, 0);
        if (j + run == in->taps)
            return;
        UNROLL for (int m = 0; m < CHUNK; m++) store(earlier, m * V, sums[m], 0);
    }
}

INLINE void make_chunk_of_lines(vec *sums, const operands *in, ptrdiff_t at, int n_parts)
{
    const pc_kernel *kernel = in->kernel;
    real earlier[CHUNK_REALS];
    __asm__("" : "=m"(earlier));
    int spilled = 0;
    const int in_order = n_parts == 1 && kernel->line_taps <= PC_IMAGE_TAPS; /* as in image.c */
    UNROLL for (int m = 0; m < CHUNK; m++) sums[m] = (vec){0};
    for (ptrdiff_t line = 0, summed = 0; line < kernel->lines; line++)
        for (ptrdiff_t j = 0; j < kernel->line_taps; j += RUN) {
            ptrdiff_t run = MIN(kernel->line_taps - j, RUN);
            if ((summed += run) > PC_DIRECT_RUN) {
                UNROLL for (int m = 0; m < CHUNK; m++) {
                    if (spilled)
                        sums[m] += load(earlier, m * V, 0);
                    store(earlier, m * V, sums[m], 0);
                    sums[m] = (vec){0};
                }
                spilled = 1, summed = run;
            }
            add_run(sums, in, at, kernel->line_starts[line] + j, run, n_parts, in_order);
        }
    if (spilled)
        UNROLL for (int m = 0; m < CHUNK; m++) sums[m] += load(earlier, m * V, 0);
}

#include "few_taps.c"

/* Returns how many reals past their last sample the loops may load. They are never summed. */
INLINE ptrdiff_t overread(ptrdiff_t taps) { return SLIDES ? V : is_halved(taps) ? V / 2 : 0; }

/* Writes `count` reals and, if `wide`, returns their energy. */
INLINE double make_chunks(operands in, void *dst, ptrdiff_t count, pc_fetcher *next, int rounds,
                          int n_parts, int wide, int lined)
{
    vec energy = {0};
    if (n_parts == 1 && !wide && !lined && 0 < in.taps && in.taps <= FEW_TAPS) {
        real rest[4 * FEW_REALS];
        ptrdiff_t whole = count % FEW_REALS && count < 4 * FEW_REALS ? 0 : count & -FEW_REALS;
        if (whole)
            run_few_taps(&in, dst, whole, next);
        in.x += whole;
        if (whole < count) {
            run_few_taps(&in, rest, count - whole, next);
            memcpy((real *)dst + whole, rest, (count - whole) * sizeof(real));
        }
        return 0;
    }
    for (ptrdiff_t at = 0; at < count; at += CHUNK_REALS) {
        vec sums[CHUNK];
        ROLLED for (int i = 0; i < rounds; i++) fetch(next, CHUNK_LINES);
        lined ? make_chunk_of_lines(sums, &in, at, n_parts) : make_chunk(sums, &in, at, n_parts);
        if (LIKELY(at + CHUNK_REALS <= count)) {
            UNROLL for (int m = 0; m < CHUNK; m++) {
                store(dst, at + m * V, sums[m], wide);
                if (wide)
                    energy += sums[m] * sums[m];
            }
        } else {
            real rest[CHUNK_REALS];
            UNROLL for (int m = 0; m < CHUNK; m++) store(rest, m * V, sums[m], 0);
            for (ptrdiff_t i = 0; i < count - at; i++)
                store_one(dst, at + i, rest[i], wide);
            for (ptrdiff_t i = count - at; wide && i < CHUNK_REALS; i++)
                rest[i] = 0;
            for (int m = 0; wide && m < CHUNK; m++)
                energy += load(rest, m * V, 0) * load(rest, m * V, 0);
        }
    }
    return wide ? sum_lanes(energy) : 0;
}

INLINE vec times_i(vec v)
{
#define SIGN(i) ((i) % 2 ? 1 : -1)
    return SHUFFLE(v, v, SWAPPED) * (vec){LANES(SIGN)};
}

/* Copies reals from .. from + count - 1 of `src`, zeros outside it; returns the energy.
 * It may write up to a vector of zeros more.
 */
INLINE double copy_padded(real *to, const void *src, ptrdiff_t length, ptrdiff_t from,
                          ptrdiff_t count, int wide)
{
    ptrdiff_t i = MIN(MAX(-from, 0), count), end = MAX(MIN(length - from, count), i);
    vec energy = {0}, zero = {0};
    double rest = 0;
    OPAQUE(zero); /* or these short loops become calls of memset */
    for (ptrdiff_t zeros = 0; zeros < i; zeros += V)
        store(to, zeros, zero, 0);
    for (; wide && i + 4 * V <= end; i += 4 * V) { /* so that the sum waits less for itself */
        vec v[4];
        UNROLL for (int m = 0; m < 4; m++) {
            v[m] = load(src, from + i + m * V, wide);
            store(to, i + m * V, v[m], 0);
        }
        energy += (v[0] * v[0] + v[1] * v[1]) + (v[2] * v[2] + v[3] * v[3]);
    }
    for (; i + V <= end; i += V) {
        vec v = load(src, from + i, wide);
        store(to, i, v, 0);
        energy += v * v;
    }
    for (; i < end; i++) {
        to[i] = load_one(src, from + i, wide);
        rest += (double)to[i] * to[i];
    }
    for (; i < count; i += V)
        store(to, i, zero, 0);
    return wide ? sum_lanes(energy) + rest : 0;
}

/* Returns how many reals of output to compute from one copy of the input. A kernel in lines gets
 * more, since it spans much input for few products. */
INLINE ptrdiff_t piece_reals(const pc_kernel *kernel, int lined)
{
    ptrdiff_t products = lined ? kernel->lines * kernel->line_taps : kernel->taps;
    if (lined && products > POLL_PRODUCTS / 64) /* so that it is polled soon */
        return CHUNK_REALS;
    ptrdiff_t piece = PC_DIRECT_PIECE / WHOLE_REALS * WHOLE_REALS;
    return piece * (lined ? 1 + kernel->taps / products / 64 : 1);
}

INLINE void convolve(const pc_kernel *kernel, pc_block *block, int n_parts, int wide, int lined)
{
    const ptrdiff_t taps = kernel->taps, item = item_size(wide);
    const real *reversed = kernel->prepared;
    ptrdiff_t products = 0, ticks = (block->count * n_parts / CHUNK_REALS + 1) * CHUNK_LINES;
    int rounds = 0;
    pc_fetcher next = {(uintptr_t)block->src, 0, 0};
    if (block->count * n_parts > 2 * CHUNK_REALS) { /* or dividing costs more than it saves */
        rounds = (int)MIN((block->ahead + 80 * ticks - 1) / (80 * ticks), 8); /* a line a tick */
        next = fetcher_for(block, ticks * MAX(rounds, 1));
    }
    int in_place = n_parts == 1 && !wide && block->count > SHORT_BLOCK;
    block->src_energy = block->dst_energy = 0;
    for (ptrdiff_t done = 0, count; done < block->count; done += count) {
        ptrdiff_t from = block->first + done - (taps - 1); /* the sample under the first tap */
        ptrdiff_t left = block->count - done, maximum = piece_reals(kernel, lined) / n_parts;
        ptrdiff_t readable = block->length - (taps - 1) - from - overread(taps);
        ptrdiff_t inside = MIN(left, readable) / WHOLE_REALS * WHOLE_REALS;
        operands in = {NULL, NULL, reversed, reversed + taps, taps, kernel};
        if (in_place && from >= 0 && inside > 0) {
            count = MIN(inside, maximum);
            in.x = (const real *)block->src + from;
        } else {
            if (in_place && from < 0)
                maximum = MIN(maximum, (-from + CHUNK_REALS - 1) / CHUNK_REALS * CHUNK_REALS);
            count = MIN(left, maximum);
            /* Only whole runs of taps that meet no sample are left out, so an output's
             * additions, and its bits, are the same in whatever part it lies. */
            ptrdiff_t last_run = MAX(taps - PC_DIRECT_RUN + RUN - 1, 0) / RUN * RUN;
            ptrdiff_t skipped = MIN(MAX(-from - count + 1, 0) / RUN * RUN, last_run);
            ptrdiff_t needed = (MAX(block->length - from, 0) + RUN - 1) / RUN * RUN;
            if (lined)
                skipped = 0, needed = taps + RUN;
            in.taps = MAX((needed > last_run ? taps : needed) - skipped, 0);
            in.re += skipped;
            in.im += skipped;
            ptrdiff_t reals = (count + in.taps) * n_parts, padded = reals + CHUNK_REALS;
            real *x = kernel->scratch, *ix = x + padded + V;
            block->src_energy += copy_padded(x, block->src, block->length * n_parts,
                                             (from + skipped) * n_parts, reals, wide);
            UNROLL for (int m = 0; m < CHUNK; m++) store(x, reals + m * V, (vec){0}, 0);
            for (ptrdiff_t i = 0; n_parts == 2 && i < padded; i += V)
                store(ix, i, times_i(load(x, i, 0)), 0);
            in.x = x;
            in.ix = ix;
        }
        block->dst_energy += make_chunks(in, (char *)block->dst + done * n_parts * item,
                                         count * n_parts, &next, rounds, n_parts, wide, lined);
        if ((products += count * taps) > POLL_PRODUCTS) {
            products = 0;
            if (kernel->stop(kernel->stop_arg))
                return;
        }
    }
}

static __attribute__((noinline)) void apply_all_taps(const pc_kernel *kernel, pc_block *block)
{
    int paired = kernel->n_parts == 2;
    if (PC_BITS == 32 && block->wide)
        paired ? convolve(kernel, block, 2, 1, 0) : convolve(kernel, block, 1, 1, 0);
    else
        paired ? convolve(kernel, block, 2, 0, 0) : convolve(kernel, block, 1, 0, 0);
}

/* Lines have so many products for each output that one copy of the loops serves both widths. */
static __attribute__((noinline)) void apply_lines(const pc_kernel *kernel, pc_block *block)
{
    int wide = PC_BITS == 32 && block->wide;
    kernel->n_parts == 2 ? convolve(kernel, block, 2, wide, 1) : convolve(kernel, block, 1,
        wide, 1);
}

static void direct_apply(const pc_kernel *kernel, pc_block *block)
{
    (kernel->lines ? apply_lines : apply_all_taps)(kernel, block);
}

/* The kernel is kept reversed: its real parts, then its imaginary ones. */
static double direct_prepare(const pc_kernel *kernel, const void *taps, void *prepared)
{
    double gain = 0;
    for (int part = 0; part < kernel->n_parts; part++)
        for (ptrdiff_t j = 0; j < kernel->taps; j++) {
            real tap = ((const real *)taps)[j * kernel->n_parts + part];
            ((real *)prepared)[(part + 1) * kernel->taps - 1 - j] = tap;
            gain += fabs(tap);
        }
    return gain;
}

static ptrdiff_t direct_buffer_size(const pc_kernel *kernel)
{
    ptrdiff_t piece = piece_reals(kernel, kernel->lines > 0);
    return kernel->n_parts * (piece + kernel->taps * kernel->n_parts + CHUNK_REALS + V);
}

#include "interleaved.c"
#include "sparse.c"

const pc_core TYPED(pc_direct) = {
    direct_buffer_size, NULL, NULL, direct_prepare, direct_apply, &sparse_sums,
};
