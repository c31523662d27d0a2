/* x86 with AVX2 and FMA: Intel since Haswell, AMD since Excavator. See kernels.h. */
#if defined(__x86_64__)
#include "x86.h"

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
#include "ymm.h"

static bool supported(void) { return has_avx2_and_fma(); }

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

#include "kernels.h"
#endif
