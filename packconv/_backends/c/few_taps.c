/* The direct core for a real kernel so short that it stays in registers. Part of direct.c.
 *
 * Each length has a loop of its own, whose chunks are short to leave room for the taps. Sliding the
 * samples in registers, as is done with AVX-512, gains less with AVX2 than shuffling the sums.
 */
#define FEW_TAPS 16

/* With AVX2, float32 waits on its unaligned loads. So taps that are half a vector apart share one.
 * Those in the lower half of each vector of taps make a sum of their own, for outputs half a vector
 * further on, and a shuffle moves it back. That reads half a vector past the last sample.
 */
INLINE int is_halved(ptrdiff_t taps)
{
    return X86_BITS == 256 && PC_BITS == 32 && V / 2 < taps && taps <= FEW_TAPS;
}

#define MIDDLE(i) ((i) + V / 2)

/* Returns the sums of the lower taps and of the upper ones, from the same loads. */
INLINE vec_pair sum_halves(const real *x, const vec *tap, int taps)
{
    vec_pair sums = {{0}, {0}};
    UNROLL for (int phase = 0; phase < V / 2; phase++)
        EACH(g, (taps - phase + V - 1) / V, (FEW_TAPS + V - 1) / V) {
            int j = phase + g * V;
            vec v = load(x, j, 0);
            OPAQUE(v);
            sums.first = multiply_add(tap[j], v, sums.first);
            if (j + V / 2 < taps)
                sums.second = multiply_add(tap[j + V / 2], v, sums.second);
        }
    return sums;
}

/* `lower` carries the lower taps' sums for the next outputs, in its upper half. */
INLINE void make_halved(const real *x, const vec *tap, int taps, vec *lower, real *dst)
{
    UNROLL for (int m = 0; m < FEW_CHUNK; m++) {
        vec_pair sums = sum_halves(x + m * V + V / 2, tap, taps);
        store(dst, m * V, SHUFFLE(*lower, sums.first, MIDDLE) + sums.second, 0);
        *lower = sums.first;
    }
}

/* Neighbouring taps share a load if they can slide it. Slides take turns with the multiplications,
 * so a longer kernel has fewer. */
INLINE void make_whole(const real *x, const vec *tap, int taps, real *dst)
{
    const int sharing = !SLIDES ? 1 : taps < 12 ? 4 : 2;
    vec sums[FEW_CHUNK];
    UNROLL for (int m = 0; m < FEW_CHUNK; m++) sums[m] = (vec){0};
    UNROLL for (int phase = 0; phase < V; phase++)
        EACH(g, (taps - phase + V - 1) / V, (FEW_TAPS + V - 1) / V)
            UNROLL for (int m = 0; m < FEW_CHUNK; m++) {
                int lanes = phase % sharing, at = phase - lanes + (g + m) * V;
                sums[m] += tap[phase + g * V]
                           * slide(load(x, at, 0), load(x, at + (lanes ? V : 0), 0), lanes);
            }
    UNROLL for (int m = 0; m < FEW_CHUNK; m++) store(dst, m * V, sums[m], 0);
}

INLINE void make_chunks_of_few(const operands *in, real *dst, ptrdiff_t count, pc_fetcher *fetcher,
                               int taps)
{
    const real *x = in->x;
    pc_fetcher next = *fetcher;
    vec tap[FEW_TAPS], lower = {0};
    EACH(j, taps, FEW_TAPS) tap[j] = splat(in->re[j]);
    if (is_halved(taps)) {
        lower = sum_halves(x, tap, taps).first;
        lower = SHUFFLE(lower, lower, MIDDLE);
    }
    ROLLED for (ptrdiff_t at = 0; at < count; at += FEW_REALS, x += FEW_REALS) {
        fetch(&next, FEW_CHUNK * VECTOR_BITS / 512);
        is_halved(taps) ? make_halved(x, tap, taps, &lower, dst + at)
                        : make_whole(x, tap, taps, dst + at);
    }
    fetcher->src = next.src;
}

static void run_few_taps(const operands *in, real *dst, ptrdiff_t count, pc_fetcher *next)
{
#define FEW(taps) case taps: make_chunks_of_few(in, dst, count, next, taps); return
    switch (in->taps) {
        FEW(1); FEW(2); FEW(3); FEW(4); FEW(5); FEW(6); FEW(7); FEW(8);
        FEW(9); FEW(10); FEW(11); FEW(12); FEW(13); FEW(14); FEW(15); FEW(16);
    }
}
