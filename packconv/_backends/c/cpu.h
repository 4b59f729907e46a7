/* Detects the instruction sets that the processor has and the operating system supports.
 * __builtin_cpu_supports would need a runtime library that clang-cl does not link. */
#ifndef PACKCONV_CPU_H
#define PACKCONV_CPU_H

#if defined(__x86_64__)
#include <cpuid.h>

/* 0 for the baseline, 1 for AVX2 with FMA, 2 for Skylake's AVX-512. */
static inline int pc_cpu_level(void)
{
    const unsigned avx = bit_FMA | bit_OSXSAVE | bit_AVX;
    const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & avx) != avx)
        return 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & 0x06) != 0x06 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return 0;
#if defined(PC_PRETEND_512) /* the widest build has generic vectors; see vector.h */
    return 2;
#endif
    return (b & avx512) == avx512 && (saved & 0xe0) == 0xe0 ? 2 : 1;
}

/* Whether it has VNNI's dot products on the vectors of that level. */
static inline int pc_has_vnni(int level)
{
    unsigned a, b, c, d;
    if (!level || !__get_cpuid_count(7, level == 1, &a, &b, &c, &d))
        return 0;
    return level == 1 ? a >> 4 & 1 : c >> 11 & 1;
}
#else
static inline int pc_cpu_level(void) { return 0; }
static inline int pc_has_vnni(int level) { return 0; }
#endif

#endif
