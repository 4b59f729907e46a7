/* The polyphase core: it changes the rate, and computes only the outputs that are kept.
 *
 * A vector of neighbouring outputs is a sum of samples, each times a vector of the taps that
 * it meets in them: a band of a matrix. The bands repeat after a period, so several periods
 * are made at once and share their loads. A band's corners are zeros, which would carry a NaN
 * too far, so outputs that are not finite are summed again one at a time, in the same order.
 */
#include "cores.h"
#include "vector.h"

#define PERIODS 8 /* at once */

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
    return MIN(band * V, p->period - V);
}

static ptrdiff_t lay_out(pc_phases *p, ptrdiff_t outputs)
{
    p->period = p->up;
    while (10 * (-p->period & (V - 1)) > p->period || p->period < V)
        p->period += p->up;
    p->span = p->taps + ((V - 1) * p->down + p->up - 1) / p->up;
    if (p->span > 4 * V * p->taps || outputs < p->period) /* the bands would not pay */
        p->period = 0;
    p->unit = MAX(p->period * PERIODS, 1);
    return (p->period + V - 1) / V * p->span * V;
}

static void polyphase_prepare(const pc_phases *p)
{
    real *band = p->bands;
    for (ptrdiff_t b = 0; b * V < p->period; b++, band += p->span * V) {
        ptrdiff_t first = first_output(p, b), origin = first_sample(p, p->phase, first);
        memset(band, 0, p->span * V * sizeof(real));
        for (int lane = 0; lane < V; lane++) {
            const real *taps = last_tap(p, p->phase, first + lane);
            real *column = band + (first_sample(p, p->phase, first + lane) - origin) * V + lane;
            for (ptrdiff_t j = 0; j < p->taps; j++)
                column[j * V] = taps[-j * p->up];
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

/* Makes the first `bands` vectors of each period, and returns zeros if all are finite. */
INLINE vec make_periods(const pc_phases *p, const real *src, real *dst, ptrdiff_t advance,
                        ptrdiff_t bands, int periods)
{
    const ptrdiff_t span = p->span, period = p->period;
    const real *band = p->bands;
    vec total = {0};
    for (ptrdiff_t b = 0; b < bands; b++, band += span * V) {
        const ptrdiff_t first = first_output(p, b);
        const real *x = b ? src + first_sample(p, p->phase, first) : src;
        vec sums[PERIODS];
        EACH(m, periods, PERIODS) sums[m] = (vec){0};
        ROLLED for (ptrdiff_t j = 0; j < span; j++) {
            vec taps = load(band, j * V, 0);
            OPAQUE(taps);
            EACH(m, periods, PERIODS)
                sums[m] = multiply_add(splat(x[j + m * advance]), taps, sums[m]);
        }
        EACH(m, periods, PERIODS) store(dst, first + m * period, sums[m], 0);
        EACH(m, periods / 2, PERIODS / 2) sums[m] += sums[periods - 1 - m];
        EACH(m, (periods + 1) / 2, PERIODS / 2) total += sums[m];
    }
    return total * 0;
}

/* Makes all but the last few outputs, and returns how many. */
static ptrdiff_t make_vectors(const pc_phases *p, const real *x, real *y, ptrdiff_t count,
                              int *finite)
{
    const ptrdiff_t period = p->period, advance = period / p->up * p->down;
    const ptrdiff_t bands = (period + V - 1) / V;
    ptrdiff_t done = 0;
    vec check = {0};
#define MAKE(periods) \
    for (; done + periods * period <= count; done += periods * period, x += periods * advance) \
        check += make_periods(p, x, y + done, advance, bands, periods)
    MAKE(PERIODS);
    MAKE(3);
    MAKE(1);
    check += make_periods(p, x, y + done, advance, (count - done) / V, 1);
    *finite = sum_lanes(check) == 0;
    return done + (count - done) / V * V;
}

static void polyphase_apply(const pc_phases *p, ptrdiff_t phase, const void *src, void *dst,
                            ptrdiff_t count)
{
    real *y = dst;
    int finite = 1;
    ptrdiff_t done = p->period ? make_vectors(p, src, y, count, &finite) : 0;
    for (ptrdiff_t i = finite ? done : 0; i < count; i++)
        if (i >= done || y[i] * 0 != 0)
            y[i] = one_output(p, phase, src, i);
}

const pc_polyphase TYPED(pc_polyphase) = {lay_out, polyphase_prepare, polyphase_apply};
