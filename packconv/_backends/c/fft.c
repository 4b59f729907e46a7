/* The FFT core: multiplies a block and the kernel as polynomials modulo x^n - i.
 *
 * A real block of 2n samples is already such a polynomial, with its first half as the
 * real parts and its second half as the imaginary ones, so real and complex input share
 * one complex transform and no block shares a transform with another. Products that wrap
 * around land on outputs that overlap-save discards.
 *
 * The transform walks a tree, depth first until it fits the first cache. A node holds a
 * remainder modulo x^m - w^2 and splits it into those modulo x^(m/2) - w and x^(m/2) + w, with
 * one twiddle w for the whole node. A leaf is a node that fits the registers: it is split down
 * to points, multiplied by the kernel's leaf and merged again. Nothing is ever put in frequency
 * order. The first pass reads the caller's array and the last writes it.
 *
 * Multiplying pairs of points, in the place of the last level, would gain 3 to 8% in float32 with
 * AVX2, but would double the memory of every prepared kernel.
 */
#include "cores.h"
#include "fetch.h"
#include "fft_table.h"
#include "magnitudes.h"
#include "shuffles.h"

#define OUTER_LEVELS 1 /* in the first and the last pass; more only crowds the cache sets */
#define OUTER (1 << OUTER_LEVELS)
#define POLL_VECTORS 4096 /* a pass polls for a stop after this many steps */
#define CLOSE 320 /* bytes ahead, for fetch_close */
#define MIN_STRETCH 8 /* vectors that share a bit of `quiet` */
/* Vectors that are taken a level at a time. */
#define SWEEP ((X86_BITS ? 16384 : 8192) / (ptrdiff_t)sizeof(cvec))
/* A leaf is one long chain of operations. Cut into short loops, it overlaps better with the next,
 * and its prefetches come more evenly. That has been measured only on x86-64. */
#if defined(__aarch64__)
#define SHORT_LEAF_LOOPS 0
#else
#define SHORT_LEAF_LOOPS 1
#endif
#define TICKS(levels) (MAX_LEVELS == 2 ? (levels) / 2 : 1 << ((levels) - 1)) /* in one step */
#define LEAF_TICKS TICKS(LEAF_LEVELS)

/* With AVX2's few registers, the butterflies gain 3% if GCC orders them before it assigns those.
 * The direct core would lose a third. Before GCC 12, the attribute drops the other options. */
#if X86_BITS == 256 && __GNUC__ >= 12 && !defined(__clang__)
#define SCHEDULED __attribute__((optimize("schedule-insns", "sched-pressure")))
#else
#define SCHEDULED
#endif

typedef struct {
    const pc_kernel *kernel;
    const cnum *nodes;
    const cvec *leaves;
    cvec *data;
    ptrdiff_t vectors;
    const cvec *spectrum; /* of the block, if that is split already */
    int is_product;
    pc_fetcher next;
} traversal;

INLINE int stopped(const traversal *tree, ptrdiff_t steps)
{
    return steps >= POLL_VECTORS && tree->kernel->stop(tree->kernel->stop_arg);
}

/* Returns how many levels the next pass over a node takes, so that the last passes take the
 * most. */
INLINE int levels_for(ptrdiff_t size)
{
    int left = __builtin_ctzll(size) - LEAF_LEVELS;
    if (MAX_LEVELS == 2)
        return 2 - left % 2;
    return left <= MAX_LEVELS ? left : left % MAX_LEVELS ? 2 : MAX_LEVELS;
}

/* Runs steps from .. to - 1 of splitting or merging the top `levels` of a node. */
INLINE void pass(traversal *tree, cvec *x, ptrdiff_t node, ptrdiff_t size, ptrdiff_t from,
                 ptrdiff_t to, int levels, int forward)
{
    ptrdiff_t stride = size >> levels;
    cvec w[TWIDDLES(MAX_LEVELS)], y[1 << MAX_LEVELS];
    splat_twiddles(w, tree->nodes, node, levels);
    ROLLED for (cvec *p = x + from; p < x + to; p++) {
        fetch(&tree->next, TICKS(levels));
        EACH(q, 1 << levels, 1 << MAX_LEVELS) y[q] = get(p + q * stride);
        if (forward)
            split_levels(y, w, levels);
        else
            merge_levels(y, w, levels);
        EACH(q, 1 << levels, 1 << MAX_LEVELS) put(p + q * stride, y[q]);
    }
}

INLINE void sweep(traversal *tree, cvec *x, ptrdiff_t node, ptrdiff_t count, ptrdiff_t size,
                  int levels, int forward)
{
    traversal local = *tree;
    ptrdiff_t stride = size >> levels;
    ROLLED for (ptrdiff_t end = node + count; node < end; node++, x += size)
        for (ptrdiff_t from = 0; from < stride && !stopped(tree, stride); from += POLL_VECTORS)
            pass(&local, x, node, size, from, MIN(stride, from + POLL_VECTORS), levels, forward);
    tree->next.src = local.next.src;
}

/* Splits or merges the top levels of `count` neighbouring nodes. */
SCHEDULED static void run_sweep(traversal *tree, cvec *x, ptrdiff_t node, ptrdiff_t count,
                                ptrdiff_t size, int forward)
{
#define SWEEP_OF(size, levels) (forward ? sweep(tree, x, node, count, size, levels, 1) \
                                        : sweep(tree, x, node, count, size, levels, 0))
    /* The small nodes are the many: a constant stride saves them the address arithmetic. */
#define SMALL(size) case size: SWEEP_OF(size, levels_for(size)); return
    switch (size) {
        SMALL(2 * LEAF);
        SMALL(4 * LEAF);
        SMALL(8 * LEAF);
        SMALL(16 * LEAF);
        SMALL(32 * LEAF);
        SMALL(64 * LEAF);
    }
    levels_for(size) == MAX_LEVELS ? SWEEP_OF(size, MAX_LEVELS) : SWEEP_OF(size, MAX_LEVELS - 1);
}

/* What may be done to a leaf, in this order. */
enum {
    SPLIT_VECTORS = 1, SPLIT_LANES = 2, FROM_SPECTRUM = 4, MULTIPLY_AND_MERGE_LANES = 8,
    MERGE_VECTORS = 16, NO_KERNEL = 32
};

INLINE void leaves(traversal *tree, cvec *x, ptrdiff_t node, ptrdiff_t count, int phases)
{
    ptrdiff_t at = x - tree->data;
    const cvec *lanes = tree->leaves + at / LEAF * LEAF_TWIDDLES;
    const cvec *response = tree->kernel->prepared;
    const cvec *spectrum = tree->spectrum;
    const cnum *nodes = tree->nodes;
    pc_fetcher next = tree->next;
    ASSUME(node > 1);
    ROLLED for (; count--; node++, at += LEAF, x += LEAF, lanes += LEAF_TWIDDLES) {
        cvec w[TWIDDLES(LEAF_LEVELS)], y[LEAF];
        fetch(&next, LEAF_TICKS * __builtin_popcount(phases & ~(SPLIT_LANES | NO_KERNEL)));
        const cvec *from = phases & FROM_SPECTRUM ? spectrum + at : x;
        UNROLL for (int i = 0; i < LEAF; i++) y[i] = get(from + i);
        if (phases & SPLIT_VECTORS) {
            splat_twiddles(w, nodes, node, LEAF_LEVELS);
            split_levels(y, w, LEAF_LEVELS);
            transpose(y);
        }
        if (phases & SPLIT_LANES)
            split_lanes(y, lanes);
        if (phases & MULTIPLY_AND_MERGE_LANES) {
            EACH(i, phases & NO_KERNEL ? 0 : LEAF, LEAF)
                y[i] = multiply(y[i], get(response + at + i));
            __asm__("" : "+r"(nodes), "+r"(lanes)); /* load twiddles again; do not spill them */
            merge_lanes(y, lanes);
        }
        if (phases & MERGE_VECTORS) {
            transpose(y);
            splat_twiddles(w, nodes, node, LEAF_LEVELS);
            merge_levels(y, w, LEAF_LEVELS);
        }
        UNROLL for (int i = 0; i < LEAF; i++) put(x + i, y[i]);
    }
    tree->next.src = next.src;
}

/* Without a kernel, the leaves are left split: that is how a kernel is prepared. */
SCHEDULED static void run_leaves(traversal *tree, cvec *x, ptrdiff_t node, ptrdiff_t count)
{
    const int lanes = SPLIT_LANES | MULTIPLY_AND_MERGE_LANES;
    if (!tree->kernel->prepared) {
        leaves(tree, x, node, count, SPLIT_VECTORS | SPLIT_LANES);
    } else if (tree->is_product) {
        leaves(tree, x, node, count, FROM_SPECTRUM | MULTIPLY_AND_MERGE_LANES | NO_KERNEL);
        leaves(tree, x, node, count, MERGE_VECTORS);
    } else if (tree->spectrum) {
        leaves(tree, x, node, count, FROM_SPECTRUM | MULTIPLY_AND_MERGE_LANES);
        leaves(tree, x, node, count, MERGE_VECTORS);
    } else if (SHORT_LEAF_LOOPS) {
        leaves(tree, x, node, count, SPLIT_VECTORS);
        if (V > LEAF) /* its extra level makes the chain longer still */
            leaves(tree, x, node, count, SPLIT_LANES);
        leaves(tree, x, node, count, V > LEAF ? MULTIPLY_AND_MERGE_LANES : lanes);
        leaves(tree, x, node, count, MERGE_VECTORS);
    } else {
        leaves(tree, x, node, count, SPLIT_VECTORS | lanes | MERGE_VECTORS);
    }
}

/* Splits, multiplies and merges the subtrees of `count` neighbouring nodes of `size` vectors
 * each. */
static void descend(traversal *tree, cvec *x, ptrdiff_t node, ptrdiff_t count, ptrdiff_t size)
{
    if (size == LEAF) {
        run_leaves(tree, x, node, count);
        return;
    }
    int levels = levels_for(size);
    ptrdiff_t together = MIN(count, MAX(SWEEP >> __builtin_ctzll(size), 1));
    for (; count && !stopped(tree, size); count -= together) {
        if (!tree->spectrum)
            run_sweep(tree, x, node, together, size, 1);
        descend(tree, x, node << levels, together << levels, size >> levels);
        if (tree->kernel->prepared)
            run_sweep(tree, x, node, together, size, 0);
        node += together;
        x += together * size;
    }
}

/* Returns where the first or `second` vector of complex vector `j` lies in the caller's array. */
INLINE ptrdiff_t position(ptrdiff_t j, int second, ptrdiff_t vectors, int n_parts)
{
    return (n_parts == 2 ? 2 * j + second : j + second * vectors) * V;
}

/* Reads the block, with zeros after its end unless it is `filled`, and splits the top levels. */
INLINE void first_pass(traversal *tree, pc_block *block, int n_parts, int wide, int filled)
{
    traversal local = *tree;
    const void *src = block->src;
    ptrdiff_t stride = local.vectors / OUTER;
    ptrdiff_t length = block->length * n_parts, whole = length / V * V;
    vec last = {0};
    for (ptrdiff_t i = whole; i < length; i++)
        last[i - whole] = load_one(src, i, wide);

    for (ptrdiff_t from = 0; from < stride && !stopped(tree, stride); from += POLL_VECTORS) {
        cvec w[OUTER / 2], y[OUTER];
        vec energy[2] = {{0}, {0}};
        splat_twiddles(w, local.nodes, 1, OUTER_LEVELS);
        for (ptrdiff_t j = from; j < MIN(stride, from + POLL_VECTORS); j++) {
            UNROLL for (int q = 0; q < OUTER; q++) {
                vec v[2];
                UNROLL for (int k = 0; k < 2; k++) {
                    ptrdiff_t at = position(j + q * stride, k, local.vectors, n_parts);
                    v[k] = filled || at < whole ? load(src, at, wide)
                                                : at == whole ? last : (vec){0};
                    energy[k] += v[k] * v[k];
                    fetch_close(src, at, wide, CLOSE);
                }
                vec_pair dealt =
                    n_parts == 2 ? deal_samples(v[0], v[1], 1) : (vec_pair){v[0], v[1]};
                y[q] = (cvec){dealt.first, dealt.second};
            }
            fetch(&local.next, 1);
            split_levels(y, w, OUTER_LEVELS);
            UNROLL for (int q = 0; q < OUTER; q++) put(local.data + j + q * stride, y[q]);
        }
        block->src_energy += sum_lanes(energy[0] + energy[1]);
        tree->next.src = local.next.src;
    }
}

/* Merges the top levels and writes the outputs that were asked for. If `filled`, those are
 * whole vectors, and all but some of the first quarter. If `watched`, it marks quiet stretches.
 */
INLINE void last_pass(traversal *tree, pc_block *block, int n_parts, int wide, int filled,
                      int watched)
{
    traversal local = *tree;
    void *dst = block->dst;
    ptrdiff_t stride = local.vectors / OUTER;
    ptrdiff_t first = block->first * n_parts, count = block->count * n_parts;
    size_t whole = MAX(count - V + 1, 0);
    /* The vectors that hold the first and the last output may be wanted only in part. */
    ptrdiff_t edge_at[2] = {first / V * V - first, (first + count - 1) / V * V - first};
    real edge[2][V] = {{0}, {0}};
    ptrdiff_t stretch = MAX(stride / (32 / OUTER), MIN(stride, MIN_STRETCH)); /* vectors */
    ptrdiff_t steps = watched ? MIN(stretch, POLL_VECTORS) : POLL_VECTORS;
    int shift = __builtin_ctzll(stretch);
    vec limit = splat(watched ? (real)(block->resolution * sqrt(block->src_energy)) : 0);
    uint64_t quiet = 0;

    for (ptrdiff_t from = 0; from < stride && !stopped(tree, stride); from += steps) {
        cvec w[OUTER / 2], y[OUTER];
        vec energy[2] = {{0}, {0}}, minimum[2 * OUTER];
        UNROLL for (int i = 0; i < 2 * OUTER; i++) minimum[i] = splat(INFINITY);
        splat_twiddles(w, local.nodes, 1, OUTER_LEVELS);
        for (ptrdiff_t j = from; j < MIN(stride, from + steps); j++) {
            fetch(&local.next, 1);
            UNROLL for (int q = 0; q < OUTER; q++) y[q] = get(local.data + j + q * stride);
            merge_levels(y, w, OUTER_LEVELS);
            UNROLL for (int q = 0; q < OUTER; q++) {
                vec_pair zipped =
                    n_parts == 2 ? zip_samples(y[q].re, y[q].im, 1) : (vec_pair){y[q].re, y[q].im};
                vec v[2] = {zipped.first, zipped.second};
                if (n_parts == 2)
                    minimum[q] = smaller_magnitude(minimum[q], larger_magnitude(y[q].re, y[q].im));
                UNROLL for (int k = 0; k < 2; k++) {
                    ptrdiff_t at = position(j + q * stride, k, local.vectors, n_parts) - first;
                    if (filled ? q || (k && n_parts == 1) || at >= 0 : (size_t)at < whole) {
                        store(dst, at, v[k], wide);
                        fetch_close(dst, at, wide, CLOSE);
                        if (wide)
                            energy[k] += v[k] * v[k];
                        if (n_parts == 1) /* padding is quiet, and must not cause a search */
                            minimum[q + k * OUTER] =
                                smaller_magnitude(minimum[q + k * OUTER], v[k]);
                    } else if (!filled && at > -V && at < count) {
                        store(edge[at > 0], 0, v[k], 0);
                    }
                }
            }
        }
        if (wide)
            block->dst_energy += sum_lanes(energy[0] + energy[1]);
        EACH(i, watched ? 2 * OUTER / n_parts : 0, 2 * OUTER)
            quiet |= (uint64_t)!!any_at_most(minimum[i], limit) << ((from + i * stride) >> shift);
    }
    for (int k = 0; k < 2 && !filled; k++) {
        ptrdiff_t at = edge_at[k];
        if ((size_t)at < whole || (k && at <= 0))
            continue;
        for (ptrdiff_t i = MAX(at, 0); i < MIN(at + V, count); i++) {
            store_one(dst, i, edge[k][i - at], wide);
            block->dst_energy += (double)edge[k][i - at] * edge[k][i - at];
            if (watched && n_parts == 1 && fabs(edge[k][i - at]) <= limit[0])
                quiet |= (uint64_t)1 << ((first + i) / V >> shift);
        }
    }
    block->quiet = quiet;
    block->stretch = stretch * V;
}

/* Returns a traversal that spreads the block's prefetching over all of its passes. */
INLINE traversal traverse(const pc_kernel *kernel, const pc_block *block, int outer)
{
    traversal tree = {kernel, kernel->table, leaf_twiddles(kernel->table, kernel->points),
                      kernel->scratch, kernel->points / V, block->spectrum, block->is_product};
    ptrdiff_t ticks = 3 * LEAF_TICKS + outer * 2 * LEAF / OUTER; /* for each leaf */
    ptrdiff_t size = tree.vectors / (outer ? OUTER : 1);
    for (; size > LEAF; size >>= levels_for(size))
        ticks += 2 * LEAF * TICKS(levels_for(size)) >> levels_for(size);
    if (block->spectrum) /* it has only the way back, and the leaves' ticks */
        ticks = (ticks + 3 * LEAF_TICKS) / 2;
    tree.next = fetcher_for(block, ticks * (tree.vectors / LEAF));
    return tree;
}

INLINE void transform(const pc_kernel *kernel, pc_block *block, int n_parts, int wide)
{
    traversal tree = traverse(kernel, block, 1);
    block->dst_energy = 0;
    ptrdiff_t size = 2 * kernel->points / n_parts; /* all but a signal's end blocks fill this */
    if (!block->spectrum) {
        block->src_energy = 0;
        block->length == size ? first_pass(&tree, block, n_parts, wide, 1)
                              : first_pass(&tree, block, n_parts, wide, 0);
    }
    descend(&tree, tree.data, OUTER, OUTER, tree.vectors / OUTER);
    if (!kernel->prepared)
        return;
    int filled =
        block->first + block->count == size && block->first % V == 0 && block->first <= size / 4;
#define LAST_PASS(watched) (filled ? last_pass(&tree, block, n_parts, wide, 1, watched) \
                                   : last_pass(&tree, block, n_parts, wide, 0, watched))
    !wide && block->resolution ? LAST_PASS(1) : LAST_PASS(0);
}

static void apply(const pc_kernel *kernel, pc_block *block)
{
    if (!block->src) { /* folded already, so the root is a node like any other */
        traversal tree = traverse(kernel, block, 0);
        descend(&tree, tree.data, 1, 1, tree.vectors);
    } else if (PC_BITS == 32 && block->wide)
        kernel->n_parts == 2 ? transform(kernel, block, 2, 1) : transform(kernel, block, 1, 1);
    else
        kernel->n_parts == 2 ? transform(kernel, block, 2, 0) : transform(kernel, block, 1, 0);
}

static double prepare(const pc_kernel *kernel, const void *taps, void *prepared)
{
    pc_kernel forward = *kernel;
    pc_block block = {.src = taps, .length = kernel->taps};
    forward.prepared = NULL;
    forward.scratch = prepared;
    apply(&forward, &block);

    lane_indices top = {0}; /* non-negative floats are ordered as their bits are */
    vec scale = splat((real)1 / kernel->points);
    for (cvec *x = prepared, *end = x + kernel->points / V; x < end; x++) {
        lane_indices power = (lane_indices)(x->re * x->re + x->im * x->im), up = power > top;
        top = (power & up) | (top & ~up);
        *x = (cvec){x->re * scale, x->im * scale};
    }
    double maximum = 0;
    for (int i = 0; i < V; i++)
        maximum = MAX(maximum, ((vec)top)[i]);
    return sqrt(maximum);
}

static ptrdiff_t buffer_size(const pc_kernel *kernel) { return 2 * kernel->points; }

const pc_core TYPED(pc_fft) = {buffer_size, table_size, fill_table, prepare, apply};
