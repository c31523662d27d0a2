/* x86 with AVX2 and FMA: Intel since Haswell, AMD since Excavator. See kernels.h. */
#if defined(__x86_64__)
#include "x86.h"

#define KERNELS prom_avx2
#define NAME "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 8
#define TILE_PIXELS 4
#define NARROW_PIXELS 6
#define TILE_PLANES 2
#include "vectors.h"
#include "ymm.h"
#include "pairs.h"

static bool supported(void) { return has_avx2_and_fma(); }

/* The weight's sign moves to the code, and its magnitude is the unsigned factor. */
INLINE ints dot(ints sums, words codes, words weights) {
    const __m256i signed_codes = _mm256_sign_epi8((__m256i)codes, (__m256i)weights);
    return positive_dot(sums, (words)_mm256_abs_epi8((__m256i)weights), (words)signed_codes);
}

#include "kernels.h"
#endif
