"""What the processor and the OpenMP runtime offer."""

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
    #ifdef _OPENMP
    #include <omp.h>
    #define PC_OPENMP 1
    #else
    #define PC_OPENMP 0
    #define omp_get_max_threads() 1
    #endif
    """
    bint PC_AVX2, PC_AVX512, PC_OPENMP
    int omp_get_max_threads()

OPENMP = PC_OPENMP


def instruction_sets():
    """The builds that this processor can run, narrowest first."""
    return ["baseline"] + ["avx2"] * PC_AVX2 + ["avx512"] * PC_AVX512


def openmp_limit():
    """The threads that OpenMP allows the calling thread."""
    return omp_get_max_threads()
