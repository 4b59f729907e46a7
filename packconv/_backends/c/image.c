/* The direct core for a small kernel on an image, which it reads and writes in place.
 *
 * Only the outputs whose windows pass an edge are made from a copy, in which the lines of a small
 * rectangle are joined end to end. Each output adds its products in order, as direct.c does for
 * short lines, so both give the same bits.
 */
#include "cores.h"
#include "vector.h"

#define SPAN 6 /* vectors of each line that stay in registers */
#define SPAN_REALS (SPAN * V)
#define COPY_REALS 2048

typedef struct { ptrdiff_t lo, hi; } range;

/* Adds one line of samples to output lines lo .. hi - 1, which share its loads. The second takes
 * the line of the kernel before the first's `taps`. */
INLINE void add_line(vec sums[2][SPAN], const real *x, const real *taps, ptrdiff_t count, int lo,
                     int hi)
{
    ROLLED for (ptrdiff_t j = 0; j < count; j++) {
        vec tap[2];
        EACH(line, hi, 2) if (line >= lo) tap[line] = splat(taps[j - line * count]);
        UNROLL for (int m = 0; m < SPAN; m++) {
            vec v = load(x, j + m * V, 0);
            if (hi - lo > 1)
                OPAQUE(v);
            EACH(line, hi, 2) if (line >= lo) sums[line][m] += tap[line] * v;
        }
    }
}

/* Writes `count` outputs, at least a span, of one or two lines. The samples' are `pitch` apart. */
INLINE void sum_lines(const pc_image *image, const real *x, ptrdiff_t pitch, real *dst,
                      ptrdiff_t count, int lines)
{
    const ptrdiff_t depth = image->down.taps, taps = image->across.taps, last = count - SPAN_REALS;
    const real *kernel = image->kernel;
    /* Spans overlap at both ends, so that those between are stored on whole vectors. */
    ptrdiff_t next = SPAN_REALS - (ptrdiff_t)((uintptr_t)dst / sizeof(real) % V);
    for (ptrdiff_t at = 0;; at = MIN(next, last), next += SPAN_REALS) {
        vec sums[2][SPAN];
        UNROLL for (int m = 0; m < SPAN; m++) sums[0][m] = sums[1][m] = (vec){0};
        add_line(sums, x + at, kernel, taps, 0, 1);
        ROLLED for (ptrdiff_t i = 1; i < depth; i++)
            add_line(sums, x + at + i * pitch, kernel + i * taps, taps, 0, lines);
        if (lines == 2)
            add_line(sums, x + at + depth * pitch, kernel + depth * taps, taps, 1, 2);
        EACH(line, lines, 2)
            UNROLL for (int m = 0; m < SPAN; m++)
                store(dst, line * image->dst_pitch + at + m * V, sums[line][m], 0);
        if (at == last)
            return;
    }
}

static __attribute__((noinline)) void sum_line(const pc_image *image, const real *x,
                                               ptrdiff_t pitch, real *dst, ptrdiff_t count)
{
    sum_lines(image, x, pitch, dst, count, 1);
}

/* Returns the index of the sample that stands at `place`, or -1 for the fill. */
INLINE ptrdiff_t source_of(const pc_side *side, ptrdiff_t place)
{
    if (0 <= place && place < side->length)
        return place;
    return side->beyond[place + side->taps - 1 - (place < 0 ? 0 : side->length)];
}

/* Copies `count` samples of an extended line, from `first` on. A NULL line is all fill. */
INLINE void copy_line(const pc_image *image, const real *line, ptrdiff_t first, real *copy,
                      ptrdiff_t count)
{
    const ptrdiff_t last_vector = line ? MIN(count, image->across.length - first) - V : -1;
    for (ptrdiff_t j = 0; j < count;)
        if (first + j >= 0 && j <= last_vector) {
            store(copy, j, load(line, first + j, 0), 0);
            j += V;
        } else {
            ptrdiff_t column = source_of(&image->across, first + j);
            copy[j++] = line && column >= 0 ? line[column] : (real)image->fill;
        }
}

static __attribute__((noinline)) void sum_from_copy(const pc_image *image, const real *src,
                                                    real *dst, range lines, range columns)
{
    const pc_side *down = &image->down, *across = &image->across;
    const ptrdiff_t height = lines.hi - lines.lo, depth = height + down->taps - 1;
    real copy[COPY_REALS + SPAN_REALS], sums[COPY_REALS];
    for (ptrdiff_t lo = columns.lo, width; height > 0 && lo < columns.hi; lo += width) {
        width = MIN(columns.hi - lo, COPY_REALS / depth - (across->taps - 1));
        const ptrdiff_t pitch = width + across->taps - 1;
        const ptrdiff_t first = across->start + lo - (across->taps - 1);
        for (ptrdiff_t i = 0; i < depth; i++) {
            ptrdiff_t line = source_of(down, down->start + lines.lo + i - (down->taps - 1));
            copy_line(image, line < 0 ? NULL : src + line * image->src_pitch, first,
                      copy + i * pitch, pitch);
        }
        memset(copy + depth * pitch, 0, SPAN_REALS * sizeof(real));
        sum_line(image, copy, pitch, sums, MAX((height - 1) * pitch + width, SPAN_REALS));
        for (ptrdiff_t i = 0; i < height; i++)
            memcpy(dst + (lines.lo + i) * image->dst_pitch + lo, sums + i * pitch,
                   width * sizeof(real));
    }
}

/* Returns those of the `outputs` whose windows pass neither end. */
INLINE range inside_of(const pc_side *side, range outputs)
{
    ptrdiff_t lo = MIN(MAX(side->taps - 1 - side->start, outputs.lo), outputs.hi);
    return (range){lo, MAX(MIN(side->length - side->start, outputs.hi), lo)};
}

static void image_apply(const pc_image *image, const void *src, void *dst, ptrdiff_t top,
                        ptrdiff_t bottom)
{
    const pc_side *down = &image->down, *across = &image->across;
    const range all = {0, across->outputs}, lines = inside_of(down, (range){top, bottom});
    range columns = inside_of(across, all);
    if (columns.hi - columns.lo < SPAN_REALS)
        columns.lo = columns.hi = 0;
    for (ptrdiff_t i = lines.lo; columns.hi && i < lines.hi; i += 2) {
        const real *x = (const real *)src + (down->start + i - (down->taps - 1)) * image->src_pitch;
        real *y = (real *)dst + i * image->dst_pitch + columns.lo;
        x += across->start + columns.lo - (across->taps - 1);
        if (i + 1 < lines.hi)
            sum_lines(image, x, image->src_pitch, y, columns.hi - columns.lo, 2);
        else
            sum_line(image, x, image->src_pitch, y, columns.hi - columns.lo);
    }
    sum_from_copy(image, src, dst, lines, (range){0, columns.lo});
    sum_from_copy(image, src, dst, lines, (range){columns.hi, all.hi});
    sum_from_copy(image, src, dst, (range){top, lines.lo}, all);
    sum_from_copy(image, src, dst, (range){lines.hi, bottom}, all);
}

const pc_image_core TYPED(pc_image) = {image_apply};
