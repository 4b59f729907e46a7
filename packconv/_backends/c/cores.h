/* The native Tier-2 cores. Each is compiled once per precision and instruction set.
 *
 * Lengths count samples. A complex sample is two interleaved reals (n_parts == 2).
 */
#ifndef PACKCONV_CORES_H
#define PACKCONV_CORES_H

#include <stddef.h>
#include <stdint.h>

/* The direct core makes at most this many reals at a time from a copy of its input, */
#define PC_DIRECT_PIECE 1024
/* and starts a new partial sum within this many taps, which bounds its rounding error. */
#define PC_DIRECT_RUN 160

/* A kernel and the memory to convolve with it. Buffers are aligned to 64 bytes. */
typedef struct {
    ptrdiff_t taps;
    ptrdiff_t points;     /* FFT core: complex points, a power of two and at least 256 */
    int n_parts;
    const void *table;    /* FFT core: what fill_table wrote */
    const void *prepared; /* what prepare wrote */
    void *scratch;
    int (*stop)(void *);  /* polled in long work; once it is true, results are void */
    void *stop_arg;
    /* If there are `lines`, only `line_taps` taps from each of `line_starts` on are not padding.
     * The pattern is the same backwards. The direct core multiplies no padding.
     */
    ptrdiff_t lines, line_taps;
    const ptrdiff_t *line_starts;
} pc_kernel;

/* Prefetching in progress: each tick prefetches the cache lines at `src` and at `src + apart`, and
 * adds `step` to `src`. The addresses are never dereferenced. */
typedef struct { uintptr_t src, apart, step; } pc_fetcher;

/* Outputs first .. first + count - 1 of the full convolution of `src` with the kernel.
 *
 * On the FFT core, with size = 2 * points / n_parts, they must neither pass the end nor
 * meet the wrapped tail: length <= size, first + count <= size, and
 * length + taps - 1 <= first + size.
 *
 * Without `src`, the FFT core replaces a real buffer in the scratch space by all of its outputs,
 * which saves a pass at each end. That buffer is folded: vectors from its first half alternate
 * with vectors from its second.
 *
 * Without a prepared kernel, the FFT core only leaves the block's spectrum in the scratch space.
 * Given that as `spectrum`, with its `src_energy`, it does the rest, for any number of kernels.
 * If that spectrum `is_product` already, it is only transformed back, and no kernel is read.
 */
typedef struct {
    const void *src, *spectrum;
    int is_product;
    ptrdiff_t length;
    void *dst;
    ptrdiff_t first, count;
    int wide;        /* src and dst hold doubles although the core computes in float */
    /* `ahead` bytes at each of these are prefetched meanwhile. They are never accessed. */
    const void *next_src, *next_dst;
    ptrdiff_t ahead;
    /* Sums of squares, filled when `wide`; the FFT core always fills src_energy. */
    double src_energy, dst_energy;
    /* Given a `resolution`, the FFT core cuts the full convolution into stretches of `stretch`
     * samples. It sets a bit of `quiet` for each that may hold an output no larger than
     * resolution * sqrt(src_energy). Not when `wide`.
     */
    double resolution;
    uint64_t quiet;
    ptrdiff_t stretch;
} pc_block;

/* Direct sums that skip zeros, for a kernel in lines. Values that are not finite count as zeros.
 * A cost is a number of outputs of plain sums that would take as long.
 */
typedef struct {
    /* Bytes of room to list so many samples. */
    ptrdiff_t (*size)(const pc_kernel *kernel, ptrdiff_t samples);
    /* Lists samples first .. end - 1 of `src`, with the prepared kernel. Others count as zeros.
     * Returns the cost of scattering them all. */
    double (*list)(const pc_kernel *kernel, const void *src, ptrdiff_t first, ptrdiff_t end,
                   void *room);
    /* Writes `count` outputs of the full convolution from `first` on, a sample at a time. */
    void (*scatter)(const pc_kernel *kernel, const void *room, ptrdiff_t first, ptrdiff_t count,
                    void *dst);
    /* The same, a few outputs at a time, which suits a short span. It stops where plain sums would
     * cost less, returns how many it wrote, and adds their cost to `spent`. */
    ptrdiff_t (*gather)(const pc_kernel *kernel, const void *room, ptrdiff_t first,
                        ptrdiff_t count, void *dst, double *spent);
} pc_sparse;

typedef struct {
    /* Reals in each of the prepared kernel and the scratch space. */
    ptrdiff_t (*buffer_size)(const pc_kernel *kernel);
    /* Reals in the table. This and the next are NULL for a core without one. */
    ptrdiff_t (*table_size)(const pc_kernel *kernel);
    /* Nonzero if memory ran out. */
    int (*fill_table)(const pc_kernel *kernel, void *table);
    /* Returns the kernel's gain: no block's 2-norm grows by more than this factor. */
    double (*prepare)(const pc_kernel *kernel, const void *taps, void *prepared);
    void (*apply)(const pc_kernel *kernel, pc_block *block);
    const pc_sparse *sparse; /* the direct core's only */
} pc_core;

/* The image core takes this many taps on a side, and makes this many lines in a call, at most. */
#define PC_IMAGE_TAPS 7
#define PC_IMAGE_LINES 32

/* Along one axis of an image: outputs start .. start + outputs - 1, within the full convolution.
 * `beyond` has the index of the sample that stands at each of the taps - 1 places before the axis,
 * and then at each of as many after it. An index of -1 stands for the fill.
 */
typedef struct {
    ptrdiff_t length, taps, start, outputs;
    const ptrdiff_t *beyond;
} pc_side;

/* A real image with contiguous lines, which are a pitch of so many reals apart. */
typedef struct {
    pc_side down, across;
    const void *kernel; /* flipped on both axes, and contiguous */
    double fill;
    ptrdiff_t src_pitch, dst_pitch;
} pc_image;

typedef struct {
    /* Writes lines top .. bottom - 1 of the outputs. */
    void (*apply)(const pc_image *image, const void *src, void *dst, ptrdiff_t top,
                  ptrdiff_t bottom);
} pc_image_core;

/* `length` frames of real channels, end to end, and one kernel of at most PC_DIRECT_RUN taps. */
typedef struct {
    ptrdiff_t channels, length, taps;
    const void *kernel;
} pc_frames;

typedef struct {
    /* Writes frames first .. end - 1 of the full convolution, from `dst` on. */
    void (*apply)(const pc_frames *frames, const void *src, void *dst, ptrdiff_t first,
                  ptrdiff_t end);
} pc_interleaved_core;

/* A change of rate by coprime factors. With t = i * down, output i sums the `taps` samples from
 * t / up on, times every `up`th tap of the kernel from t % up on, backwards.
 */
typedef struct {
    ptrdiff_t up, down, taps;
    int n_parts;                     /* of the samples and the taps alike */
    const void *kernel;
    ptrdiff_t length;              /* taps * up; or less if taps is 1, and the last then repeats */
    ptrdiff_t period, span, width; /* the core's own */
    ptrdiff_t unit;                /* a row is best cut at multiples of this many outputs */
    ptrdiff_t margin;              /* samples that may be read at each end, but are not summed */
    void *bands;                   /* what prepare wrote */
} pc_phases;

typedef struct {
    /* Sets the fields from period to margin, for rows of `outputs` outputs.
     * Returns the reals in `bands`. */
    ptrdiff_t (*lay_out)(pc_phases *phases, ptrdiff_t outputs);
    void (*prepare)(const pc_phases *phases);
    /* Writes `count` outputs from `first` on, which is under `up`. `src` is the first sample that
     * they sum. */
    void (*apply)(const pc_phases *phases, ptrdiff_t first, const void *src, void *dst,
                  ptrdiff_t count);
} pc_polyphase;

/* The summing core takes at most this many blocks in a call. */
#define PC_SUM_BLOCKS 8

/* For each output and block, a sum of `terms` products of a signal's spectrum with a kernel's.
 *
 * The factors are in the form that `store` writes, interleaved a vector of points at a time. For
 * each of the `vectors`, `signals` has `pitch` vectors, and `kernels` has one for each output and
 * term. `inputs` gives for each output and term where in those `pitch` its first block is, and the
 * other blocks follow that. The sums are plain spectra, by output and then by block.
 */
typedef struct {
    ptrdiff_t vectors, outputs, terms, blocks;
    const void *signals, *kernels;
    ptrdiff_t pitch;
    const int32_t *inputs;
    void *sums;
    ptrdiff_t sum_bytes; /* from one sum to the next */
} pc_sum;

typedef struct {
    ptrdiff_t lanes, bytes; /* the points in a stored vector, and its size */
    /* Returns the largest scale for so many neighbouring spectra of kernels at which no sum of
     * their products can overflow. It is NULL if the core does not round. */
    double (*largest_scale)(const void *spectra, ptrdiff_t terms, ptrdiff_t vectors);
    /* Stores a spectrum times `scale`, with its vectors `pitch` apart. Returns the energy of what
     * rounding and clipping took from it, after the scaling. */
    double (*store)(const void *spectrum, ptrdiff_t vectors, double scale, void *to,
                    ptrdiff_t pitch);
    void (*sum)(const pc_sum *sum);
} pc_summing_core;

extern const pc_core pc_direct_f32, pc_direct_f64, pc_fft_f32, pc_fft_f64;
extern const pc_image_core pc_image_f32, pc_image_f64;
extern const pc_interleaved_core pc_interleaved_f32, pc_interleaved_f64;
extern const pc_polyphase pc_polyphase_f32, pc_polyphase_f64;
/* On floats; on packed integers; and on those by VNNI. In float64 all three are the first. */
extern const pc_summing_core pc_summing_f32[3], pc_summing_f64[3];

#endif
