/* Checks the cores, the clock and the processor's level without Python. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "clock.h"
#include "cores.h"
#include "cpu.h"
#include "vector.h"

#define MOST 32768 /* reals */

static _Alignas(64) real x[MOST], k[MOST], y[MOST];
static _Alignas(64) real table[2 * MOST], prepared[MOST], scratch[MOST];

static int never(void *unused) { return 0; }

/* The 2-norm of the error of a full convolution, in roundings of the result's 2-norm. */
static double error_of(const pc_core *core, int n_parts, ptrdiff_t length, ptrdiff_t taps)
{
    pc_kernel kernel = {taps, 256, n_parts, table, prepared, scratch, never, NULL, 0, 0, NULL};
    pc_block block = {.src = x, .length = length, .dst = y, .count = length + taps - 1};
    while (2 * kernel.points < block.count * n_parts)
        kernel.points *= 2;
    if (core->fill_table)
        core->fill_table(&kernel, table);
    core->prepare(&kernel, k, prepared);
    core->apply(&kernel, &block);

    long double error = 0, energy = 0;
    for (ptrdiff_t i = 0; i < block.count; i++) {
        long double want[2] = {0, 0};
        for (ptrdiff_t j = MAX(i - length + 1, 0); j < MIN(taps, i + 1); j++)
            for (int a = 0; a < n_parts; a++)
                for (int b = 0; b < n_parts; b++)
                    want[a ^ b] += (a & b ? -1.0L : 1) * x[(i - j) * n_parts + a] *
                                   k[j * n_parts + b];
        for (int a = 0; a < n_parts; a++) {
            error += (y[i * n_parts + a] - want[a]) * (y[i * n_parts + a] - want[a]);
            energy += want[a] * want[a];
        }
    }
    return ldexp(sqrt(error / energy), PC_BITS == 32 ? 24 : 53);
}

int main(void)
{
    const pc_core *cores[] = {&TYPED(pc_direct), &TYPED(pc_fft)};
    int passed = 0, failed = 0;
    for (int i = 0; i < MOST; i++) {
        x[i] = 2.0 * rand() / RAND_MAX - 1;
        k[i] = 2.0 * rand() / RAND_MAX - 1;
    }
    for (int core = 0; core < 2; core++)
        for (int n_parts = 1; n_parts <= 2; n_parts++)
            for (ptrdiff_t length = 50; length < MOST / 2; length = 2 * length + 1)
                for (ptrdiff_t taps = 1; taps < 400; taps += taps < 18 ? 1 : taps)
                    error_of(cores[core], n_parts, length, taps) < 10 ? passed++ : failed++;
    double began = pc_seconds();
    for (int i = 0; i < 100; i++)
        pc_pause();
    pc_seconds() - began > 0.03 ? passed++ : failed++;
    pc_cpu_level() >= (X86_BITS > 0) ? passed++ : failed++;
    printf("float%d in %d bits: %d passed, %d failed\n", PC_BITS, VECTOR_BITS, passed, failed);
    return failed > 0;
}
