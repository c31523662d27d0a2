/* x86 with AVX2 and FMA: Intel since Haswell, AMD since Excavator. See kernels.h. */
#if defined(__x86_64__)
#include <immintrin.h>

#define KERNELS prom_avx2
#define NAME "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 8
#define TILE_PIXELS 5
#define TILE_PLANES 2
#define WIDE_ZERO 0
#define NARROW_ZERO 128
#define NARROW_STEPS 64 /* a step adds at most 2 × 255, and 64 × 510 < 2¹⁵ */
#include "vectors.h"

static bool supported(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

INLINE ints widen(ints halves) {
    return (ints)_mm256_madd_epi16((__m256i)halves, _mm256_set1_epi16(1));
}

/* Given intrinsics, GCC does all of a step's multiplications first, and runs out of registers. */
INLINE ints narrow_dot(ints halves, words codes, words weights) {
    ints pairs;
    __asm__ volatile("vpmaddubsw %[weights], %[codes], %[pairs]\n\t"
                     "vpaddw %[pairs], %[halves], %[halves]"
                     : [halves] "+x"(halves), [pairs] "=&x"(pairs)
                     : [codes] "x"(codes), [weights] "x"(weights));
    return halves;
}

/* The instruction wants one unsigned factor, and saturates at 2¹⁵. Moving the weight's sign to the
 * code keeps both factors within 127, so that a pair of products is exact. */
INLINE ints dot(ints sums, words codes, words weights) {
    const __m256i signed_codes = _mm256_sign_epi8((__m256i)codes, (__m256i)weights);
    const __m256i magnitudes = _mm256_abs_epi8((__m256i)weights);
    return sums + widen((ints)_mm256_maddubs_epi16(magnitudes, signed_codes));
}

INLINE floats multiply_add(floats a, floats b, floats c) { return _mm256_fmadd_ps(a, b, c); }
INLINE floats maximum(floats a, floats b) { return _mm256_max_ps(a, b); }
INLINE ints larger(ints a, ints b) { return (ints)_mm256_max_epi32((__m256i)a, (__m256i)b); }
INLINE words push(words word, words code) { return word << 8 | (code & 255); }

INLINE void store_bytes(uint8_t *to, words vector) {
    const __m256i halves = _mm256_shuffle_epi8((__m256i)vector, _mm256_set1_epi32(0x0c080400));
    const __m128i high = _mm256_extracti128_si256(halves, 1);
    _mm_storel_epi64((__m128i *)to, _mm_blend_epi32(_mm256_castsi256_si128(halves), high, 2));
}

#include "kernels.h"
#endif
