/* The inner loops of direct cores on float32, int16 and int8 lanes, for AVX-512 without VNNI.
 *
 * Each sums `taps` products into TILE vectors of outputs, over and over on data in the
 * first-level cache. The integer ones are spared all quantizing and rearranging, so their
 * speed here is the most that such a core could reach.
 */
#include <immintrin.h>

#define TILE 8
#define EACH _Pragma("GCC unroll 8") for (int m = 0; m < TILE; m++)

#define CORE(name, taps_in_lane, product) \
    void name(const int *x, const int *kernel, int *out, int outputs, int taps, int repeats) \
    { \
        while (repeats--) \
            for (int at = 0; at < outputs; at += 16 * TILE) { \
                __m512i sum[TILE]; \
                EACH sum[m] = _mm512_setzero_si512(); \
                for (int j = 0; j < taps / taps_in_lane; j++) { \
                    __m512i k = _mm512_set1_epi32(kernel[j]); \
                    EACH sum[m] = product(sum[m], _mm512_load_si512(x + at + 16 * (m + j)), k); \
                } \
                EACH _mm512_store_si512(out + at + 16 * m, sum[m]); \
            } \
    }

#define FLOAT32(sum, v, k) (__m512i) _mm512_fmadd_ps((__m512)v, (__m512)k, (__m512)sum)
#define INT16(sum, v, k) _mm512_add_epi32(sum, _mm512_madd_epi16(v, k))
#define INT8(sum, v, k) INT16(sum, _mm512_maddubs_epi16(v, k), _mm512_set1_epi16(1))

CORE(float32, 1, FLOAT32)
CORE(int16, 2, INT16)
CORE(int8, 4, INT8)
