/* The polyphase core: it changes the rate, and computes only the outputs that are kept.
 *
 * A few neighbouring outputs are a sum of samples, each times the vector of taps that it meets in
 * them: a band of a matrix. The bands repeat after a period, so several periods are made at once
 * and share their loads. A call may begin and end anywhere in a band, and keeps only its own part.
 * A band's corners are zeros, which would carry a NaN too far, so outputs that are not finite are
 * summed again one at a time, in the same order.
 *
 * Indices here count reals, so the two parts of a complex output are neighbours in a band.
 */
#include "cores.h"
#include "fetch.h"
#include "vector.h"

/* A band is one or two vectors wide. Two share each sample's load, which AVX-512 does not need. */
#define MAX_VECTORS (VECTOR_BITS == 512 ? 1 : 2)
#define PERIODS(vectors) ((vectors) == 1 ? 8 : 6) /* at once */
#define MAX_PERIODS PERIODS(1)
#define MAX_EMPTY_PHASES (1 << 16) /* in the bands, where a kernel is shorter than `up` */

/* Returns the index of the first real in the window of real `r` of the outputs. */
INLINE ptrdiff_t first_real(const pc_phases *p, ptrdiff_t r)
{
    return r ? (r >> (p->n_parts - 1)) * p->down / p->up * p->n_parts : 0;
}

/* Returns the tap that multiplies the first sample of that window. */
INLINE const real *last_tap(const pc_phases *p, ptrdiff_t r)
{
    ptrdiff_t phase = (r >> (p->n_parts - 1)) * p->down % p->up;
    return (const real *)p->kernel + MIN(phase + (p->taps - 1) * p->up, p->length - 1) * p->n_parts;
}

/* Returns what multiplies real `j` of the window of real `r`, in a complex product. */
INLINE real complex_factor(const pc_phases *p, const real *last, ptrdiff_t r, ptrdiff_t j)
{
    real factor = last[-(j & -2) * p->up + ((r ^ j) & 1)];
    return j & ~r & 1 ? -factor : factor;
}

/* Returns the first output of a band. A period's last band ends where the period does, so it may
 * overlap the one before. */
INLINE ptrdiff_t first_output(const pc_phases *p, ptrdiff_t band)
{
    return MIN(band * p->width, p->period - p->width);
}

/* Returns how many reals the outputs of a band of that width need. */
INLINE ptrdiff_t span_of(const pc_phases *p, ptrdiff_t width)
{
    return (p->taps + ((width / p->n_parts - 1) * p->down + p->up - 1) / p->up) * p->n_parts;
}

static ptrdiff_t lay_out(pc_phases *p, ptrdiff_t outputs)
{
    /* The wider band takes five sixths of the time for each product, but has larger corners. */
    ptrdiff_t width = 5 * span_of(p, MAX_VECTORS * V) < 6 * span_of(p, V) ? MAX_VECTORS * V : V;
    p->width = width;
    p->span = span_of(p, width);
    p->period = p->up * p->n_parts;
    while (10 * (-p->period & (width - 1)) > p->period || p->period < width)
        p->period += p->up * p->n_parts;
    if (p->span > 4 * V * p->taps * p->n_parts || outputs < p->period / p->n_parts ||
        p->up - p->length > MAX_EMPTY_PHASES)
        p->period = 0; /* the bands would not pay */
    p->unit = MAX(p->period / p->n_parts * PERIODS(width / V), 1);
    p->margin = p->period ? p->span / p->n_parts - p->taps : 0;
    return (p->period + width - 1) / width * p->span * width;
}

static void polyphase_prepare(const pc_phases *p)
{
    const ptrdiff_t width = p->width, taps = p->taps, up = p->up;
    real *band = p->bands;
    for (ptrdiff_t b = 0; b * width < p->period; b++, band += p->span * width) {
        ptrdiff_t first = first_output(p, b), origin = first_real(p, first);
        memset(band, 0, p->span * width * sizeof(real));
        for (ptrdiff_t r = first; r < first + width; r++) {
            const real *last = last_tap(p, r);
            real *column = band + (first_real(p, r) - origin) * width + r - first;
            if (p->n_parts == 1)
                for (ptrdiff_t j = 0; j < taps; j++)
                    column[j * width] = last[-j * up];
            else
                for (ptrdiff_t j = 0; j < 2 * taps; j++)
                    column[j * width] = complex_factor(p, last, r, j);
        }
    }
}

static real one_output(const pc_phases *p, const real *window, ptrdiff_t r)
{
    const real *last = last_tap(p, r);
    vec sum = {0};
    for (ptrdiff_t j = 0; j < p->taps * p->n_parts; j++) {
        real factor = p->n_parts == 1 ? last[-j * p->up] : complex_factor(p, last, r, j);
        sum = multiply_add(splat(window[j]), splat(factor), sum);
    }
    return sum[0];
}

/* Copies a band of each period from `made` to `dst`, but for what lies outside 0 .. count - 1. */
static void keep_inside(const pc_phases *p, const real *made, real *dst, ptrdiff_t at,
                        ptrdiff_t count, int periods)
{
    for (; periods-- && at < count; at += p->period, made += p->width) {
        ptrdiff_t lo = MAX(at, 0), hi = MIN(at + p->width, count);
        memcpy(dst + lo, made + lo - at, (hi - lo) * sizeof(real));
    }
}

/* Makes one band of several periods, from output `at` on. Returns zeros if all are finite. */
INLINE vec make_band(const pc_phases *p, const real *band, const real *x, ptrdiff_t advance,
                     real *dst, ptrdiff_t at, ptrdiff_t count, int vectors)
{
    const ptrdiff_t span = p->span, period = p->period;
    const int periods = PERIODS(vectors);
    const real *samples[MAX_PERIODS];
    vec sums[MAX_PERIODS][2], taps[2], made[MAX_PERIODS * 2], total = {0};
    const int whole = at >= 0 && at + (periods - 1) * period + vectors * V <= count;
    EACH(m, periods, MAX_PERIODS) sums[m][0] = sums[m][1] = (vec){0};
    if (LIKELY(whole)) {
        EACH(m, periods, MAX_PERIODS) samples[m] = x + m * advance;
    } else {
        EACH(m, periods, MAX_PERIODS) samples[m] = at + m * period < count ? x + m * advance : x;
    }
    /* Long periods are more streams than the processor would prefetch by itself. */
    if (period > vectors * V)
        EACH(m, periods, MAX_PERIODS) {
            prefetch(x, (m + periods) * advance * sizeof(real));
            prefetch(dst, (at + (m + periods) * period) * sizeof(real));
        }
    ROLLED for (ptrdiff_t j = 0; j < span; j++) {
        EACH(k, vectors, 2) {
            taps[k] = load(band, (j * vectors + k) * V, 0);
            OPAQUE(taps[k]);
        }
        EACH(m, periods, MAX_PERIODS) EACH(k, vectors, 2)
            sums[m][k] = multiply_add(splat(samples[m][j]), taps[k], sums[m][k]);
    }
    real *to = whole ? dst + at : (real *)made;
    const ptrdiff_t apart = whole ? period : vectors * V;
    EACH(m, periods, MAX_PERIODS) EACH(k, vectors, 2) store(to, m * apart + k * V, sums[m][k], 0);
    EACH(m, vectors == 2 ? periods : 0, MAX_PERIODS) sums[m][0] += sums[m][1];
    EACH(m, periods / 2, MAX_PERIODS / 2) total += sums[m][0] + sums[periods - 1 - m][0];
    if (!whole)
        keep_inside(p, (real *)made, dst, at, count, periods);
    return total * 0;
}

/* Makes `count` reals from real `lo` of a period on, and returns whether all are finite. */
INLINE int make_bands(const pc_phases *p, const real *src, real *dst, ptrdiff_t lo, ptrdiff_t count,
                      int vectors)
{
    const ptrdiff_t period = p->period, advance = period / p->up * p->down, width = vectors * V;
    ptrdiff_t origin = -first_real(p, lo);
    vec check = {0};
    for (ptrdiff_t base = -lo; base < count; base += PERIODS(vectors) * period) {
        const real *band = p->bands;
        for (ptrdiff_t b = 0; b * width < period; b++, band += p->span * width) {
            ptrdiff_t first = first_output(p, b), next = first + width <= lo; /* of next period */
            ptrdiff_t at = base + first + next * period;
            if (at < count)
                check += make_band(p, band, src + (origin + first_real(p, first) + next * advance),
                                   advance, dst, at, count, vectors);
        }
        origin += PERIODS(vectors) * advance;
    }
    return sum_lanes(check) == 0;
}

static void polyphase_apply(const pc_phases *p, ptrdiff_t first, const void *src, void *dst,
                            ptrdiff_t count)
{
    const ptrdiff_t lo = first * p->n_parts, reals = count * p->n_parts;
    real *y = dst;
    if (p->period && (MAX_VECTORS == 2 && p->width == 2 * V ? make_bands(p, src, y, lo, reals, 2)
                                                             : make_bands(p, src, y, lo, reals, 1)))
        return;
    for (ptrdiff_t i = 0, origin = first_real(p, lo); i < reals; i++)
        if (!p->period || y[i] * 0 != 0)
            y[i] = one_output(p, (const real *)src + (first_real(p, lo + i) - origin), lo + i);
}

const pc_polyphase TYPED(pc_polyphase) = {lay_out, polyphase_prepare, polyphase_apply};
