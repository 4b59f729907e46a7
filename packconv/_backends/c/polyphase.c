/* The polyphase core: it changes the rate, and computes only the outputs that are kept.
 *
 * A few neighbouring outputs are a sum of samples, each times the vector of taps that it meets in
 * them: a band of a matrix. The bands repeat after a period, so several periods are made at once
 * and share their loads. A band's corners are zeros, which would carry a NaN too far, so outputs
 * that are not finite are summed again one at a time, in the same order.
 */
#include "cores.h"
#include "fetch.h"
#include "vector.h"

/* A band is one or two vectors wide. Two share each sample's load, which AVX-512 does not need. */
#define MOST_VECTORS (VECTOR_BITS == 512 ? 1 : 2)
#define PERIODS(vectors) ((vectors) == 1 ? 8 : 6) /* at once */
#define MOST_PERIODS PERIODS(1)

/* Returns the index of the first sample of output i's window. */
INLINE ptrdiff_t first_sample(const pc_phases *p, ptrdiff_t phase, ptrdiff_t i)
{
    return (phase + i * p->down) / p->up;
}

/* Returns the tap that multiplies that first sample. */
INLINE const real *last_tap(const pc_phases *p, ptrdiff_t phase, ptrdiff_t i)
{
    return (const real *)p->kernel + (phase + i * p->down) % p->up + (p->taps - 1) * p->up;
}

/* Returns the first output of a band. A period's last band ends where the period does, so it may
 * overlap the one before. */
INLINE ptrdiff_t first_output(const pc_phases *p, ptrdiff_t band)
{
    return MIN(band * p->width, p->period - p->width);
}

/* Returns how many samples the outputs of a band of that width need. */
INLINE ptrdiff_t span_of(const pc_phases *p, ptrdiff_t width)
{
    return p->taps + ((width - 1) * p->down + p->up - 1) / p->up;
}

static ptrdiff_t lay_out(pc_phases *p, ptrdiff_t outputs)
{
    /* The wider band takes three quarters of the time for each product, but has larger corners. */
    ptrdiff_t width = 3 * span_of(p, MOST_VECTORS * V) < 4 * span_of(p, V) ? MOST_VECTORS * V : V;
    p->width = width;
    p->span = span_of(p, width);
    p->period = p->up;
    while (10 * (-p->period & (width - 1)) > p->period || p->period < width)
        p->period += p->up;
    if (p->span > 4 * V * p->taps || outputs < p->period) /* the bands would not pay */
        p->period = 0;
    p->unit = MAX(p->period * PERIODS(width / V), 1);
    return (p->period + width - 1) / width * p->span * width;
}

static void polyphase_prepare(const pc_phases *p)
{
    const ptrdiff_t width = p->width;
    real *band = p->bands;
    for (ptrdiff_t b = 0; b * width < p->period; b++, band += p->span * width) {
        ptrdiff_t first = first_output(p, b), origin = first_sample(p, p->phase, first);
        memset(band, 0, p->span * width * sizeof(real));
        for (int lane = 0; lane < width; lane++) {
            const real *taps = last_tap(p, p->phase, first + lane);
            real *column = band + (first_sample(p, p->phase, first + lane) - origin) * width + lane;
            for (ptrdiff_t j = 0; j < p->taps; j++)
                column[j * width] = taps[-j * p->up];
        }
    }
}

static real one_output(const pc_phases *p, ptrdiff_t phase, const real *src, ptrdiff_t i)
{
    const real *taps = last_tap(p, phase, i);
    const real *x = src + first_sample(p, phase, i);
    vec sum = {0};
    for (ptrdiff_t j = 0; j < p->taps; j++)
        sum = multiply_add(splat(x[j]), splat(taps[-j * p->up]), sum);
    return sum[0];
}

/* Makes the first `bands` bands of each period, and returns zeros if all outputs are finite. */
INLINE vec make_periods(const pc_phases *p, const real *src, real *dst, ptrdiff_t advance,
                        ptrdiff_t bands, int periods, int vectors)
{
    const ptrdiff_t span = p->span, period = p->period;
    const real *band = p->bands;
    vec total = {0};
    for (ptrdiff_t b = 0; b < bands; b++, band += span * vectors * V) {
        const ptrdiff_t first = first_output(p, b);
        const real *x = b ? src + first_sample(p, p->phase, first) : src;
        vec sums[MOST_PERIODS][2], taps[2];
        EACH(m, periods, MOST_PERIODS) sums[m][0] = sums[m][1] = (vec){0};
        /* Long periods are more streams than the processor would prefetch by itself. */
        EACH(m, bands > 1 ? periods : 0, MOST_PERIODS) {
            prefetch(x, (m + periods) * advance * sizeof(real));
            prefetch(dst, (first + (m + periods) * period) * sizeof(real));
        }
        ROLLED for (ptrdiff_t j = 0; j < span; j++) {
            EACH(k, vectors, 2) {
                taps[k] = load(band, (j * vectors + k) * V, 0);
                OPAQUE(taps[k]);
            }
            EACH(m, periods, MOST_PERIODS) EACH(k, vectors, 2)
                sums[m][k] = multiply_add(splat(x[j + m * advance]), taps[k], sums[m][k]);
        }
        EACH(m, periods, MOST_PERIODS) EACH(k, vectors, 2)
            store(dst, first + m * period + k * V, sums[m][k], 0);
        EACH(m, vectors == 2 ? periods : 0, MOST_PERIODS) sums[m][0] += sums[m][1];
        EACH(m, periods / 2, MOST_PERIODS / 2) sums[m][0] += sums[periods - 1 - m][0];
        EACH(m, (periods + 1) / 2, MOST_PERIODS / 2) total += sums[m][0];
    }
    return total * 0;
}

/* Makes all but the last few outputs, and returns how many. */
INLINE ptrdiff_t make_bands(const pc_phases *p, const real *x, real *y, ptrdiff_t count,
                            int *finite, int vectors)
{
    const ptrdiff_t period = p->period, advance = period / p->up * p->down;
    const ptrdiff_t width = vectors * V, bands = (period + width - 1) / width;
    ptrdiff_t done = 0;
    vec check = {0};
#define MAKE(periods) \
    for (; done + periods * period <= count; done += periods * period, x += periods * advance) \
        check += make_periods(p, x, y + done, advance, bands, periods, vectors)
    MAKE(PERIODS(vectors));
    MAKE(3);
    MAKE(1);
    check += make_periods(p, x, y + done, advance, (count - done) / width, 1, vectors);
    *finite = sum_lanes(check) == 0;
    return done + (count - done) / width * width;
}

static void polyphase_apply(const pc_phases *p, ptrdiff_t phase, const void *src, void *dst,
                            ptrdiff_t count)
{
    real *y = dst;
    int finite = 1;
    ptrdiff_t done = 0;
    if (p->period && MOST_VECTORS == 2 && p->width == 2 * V)
        done = make_bands(p, src, y, count, &finite, 2);
    else if (p->period)
        done = make_bands(p, src, y, count, &finite, 1);
    for (ptrdiff_t i = finite ? done : 0; i < count; i++)
        if (i >= done || y[i] * 0 != 0)
            y[i] = one_output(p, phase, src, i);
}

const pc_polyphase TYPED(pc_polyphase) = {lay_out, polyphase_prepare, polyphase_apply};
