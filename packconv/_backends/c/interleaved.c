/* The direct core for interleaved channels, which it reads and writes in place. Part of direct.c.
 *
 * The frames are one long row, and the taps lie a frame apart on it. Each output adds its products
 * in the order that it would in a row of its own, so both layouts give the same bits.
 */
#define FRAMES_AHEAD 2048 /* bytes, to prefetch */
#define FRAME_CHUNK 8 /* vectors; these loops wait on their loads, and more would not help */
#define FRAME_REALS (FRAME_CHUNK * V)

/* The taps that meet a sample, each with that sample's place after the output's. The first `lower`
 * of them are summed apart, as in few_taps.c. */
typedef struct {
    ptrdiff_t count, lower, places[PC_DIRECT_RUN];
    real weights[PC_DIRECT_RUN];
} terms;

/* Lists the taps of frame `at` of the full convolution, in the order of `make_chunks`. */
static void list_terms(terms *list, const pc_frames *frames, ptrdiff_t at)
{
    const ptrdiff_t taps = frames->taps;
    list->count = list->lower = 0;
    for (ptrdiff_t first = 0, group; first < taps; first += group) {
        ptrdiff_t left = taps - first;
        group = taps <= FEW_TAPS || left < 2 * V ? left : left < 4 * V ? 2 * V : 4 * V;
        ptrdiff_t phases = taps > FEW_TAPS && left < 2 * V ? group : MIN(V, group);
        for (ptrdiff_t phase = 0; phase < phases; phase++) {
            if (is_halved(taps) && phase == V / 2)
                list->lower = list->count;
            for (ptrdiff_t delay = left - 1 - phase; delay >= left - group; delay -= phases)
                if (delay <= at && at - delay < frames->length) {
                    list->places[list->count] = -delay * frames->channels;
                    list->weights[list->count++] = ((const real *)frames->kernel)[delay];
                }
        }
    }
}

/* Sums terms first .. end - 1 for so many vectors or, if that is 0, for one real. */
INLINE void add_terms(vec *sums, const terms *list, ptrdiff_t first, ptrdiff_t end,
                      const real *src, ptrdiff_t at, int vectors)
{
    EACH(m, MAX(vectors, 1), FRAME_CHUNK) sums[m] = (vec){0};
    ROLLED for (ptrdiff_t j = first; j < end; j++) {
        const real *x = src + (at + list->places[j]);
        vec weight = splat(list->weights[j]);
        EACH(m, MAX(vectors, 1), FRAME_CHUNK)
            sums[m] = multiply_add(weight, vectors ? load(x, m * V, 0) : splat(*x), sums[m]);
    }
}

INLINE void sum_vectors(const terms *list, const real *src, ptrdiff_t at, real *y, int vectors)
{
    vec sums[FRAME_CHUNK], lower[FRAME_CHUNK];
    if (is_halved(FEW_TAPS) && list->lower) {
        add_terms(lower, list, 0, list->lower, src, at, vectors);
        add_terms(sums, list, list->lower, list->count, src, at, vectors);
        EACH(m, MAX(vectors, 1), FRAME_CHUNK) sums[m] += lower[m];
    } else {
        add_terms(sums, list, 0, list->count, src, at, vectors);
    }
    EACH(m, vectors, FRAME_CHUNK) store(y, m * V, sums[m], 0);
    if (!vectors)
        *y = sums[0][0];
}

/* Writes reals at .. at + count - 1 of the full convolution. Chunks overlap at both ends, so that
 * those between load whole vectors if the frames allow it. */
static void sum_terms(const terms *list, const real *src, ptrdiff_t at, real *y, ptrdiff_t count)
{
    ptrdiff_t i = 0, next = FRAME_REALS - (ptrdiff_t)(((uintptr_t)src / sizeof(real) + at) % V);
    for (; count >= FRAME_REALS; i = MIN(next, count - FRAME_REALS), next += FRAME_REALS) {
        UNROLL for (int line = 0; line < FRAME_CHUNK * VECTOR_BITS / 512; line++) {
            prefetch(src, (at + i) * sizeof(real) + FRAMES_AHEAD + 64 * line);
            prefetch(y + i, FRAMES_AHEAD + 64 * line);
        }
        sum_vectors(list, src, at + i, y + i, FRAME_CHUNK);
        if (i == count - FRAME_REALS)
            return;
    }
    for (; count >= V && i < count; i += V)
        sum_vectors(list, src, at + MIN(i, count - V), y + MIN(i, count - V), 1);
    ROLLED for (; i < count; i++)
        sum_vectors(list, src, at + i, y + i, 0);
}

static void interleaved_apply(const pc_frames *frames, const void *src, void *dst, ptrdiff_t first,
                              ptrdiff_t end)
{
    const ptrdiff_t channels = frames->channels;
    terms list;
    for (ptrdiff_t at = first, count; at < end; at += count) {
        count = at < frames->taps - 1 ? 1 : MAX(MIN(end, frames->length) - at, 1);
        list_terms(&list, frames, at);
        sum_terms(&list, src, at * channels, (real *)dst + (at - first) * channels,
                  count * channels);
    }
}

const pc_interleaved_core TYPED(pc_interleaved) = {interleaved_apply};
