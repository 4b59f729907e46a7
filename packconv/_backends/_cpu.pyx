"""What the processor offers."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define PC_HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define PC_HAS(feature) 0
    #endif
    #define PC_AVX2 (PC_HAS("avx2") && PC_HAS("fma"))
    #define PC_AVX512 (PC_AVX2 && PC_HAS("avx512f") && PC_HAS("avx512dq") \
                       && PC_HAS("avx512vl") && PC_HAS("avx512bw"))
    """
    bint PC_AVX2, PC_AVX512


def instruction_sets():
    """The builds that this processor can run, narrowest first."""
    return ["baseline", "avx2", "avx512"][:1 + PC_AVX2 + PC_AVX512]
