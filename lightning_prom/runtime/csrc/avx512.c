/* x86 with AVX-512 but not VNNI: Intel's Skylake servers. See kernels.h. */
#if defined(__x86_64__)
#include "x86.h"

#define KERNELS prom_avx512
#define NAME "avx512"
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw")))
#define LANES 16
#define TILE_PIXELS 7
#define NARROW_PIXELS 7
#define TILE_PLANES 3
#include "vectors.h"
#include "zmm.h"
#include "pairs.h"

static bool supported(void) { return has_avx512(); }

/* The weight's sign moves to the code, and its magnitude is the unsigned factor. */
INLINE ints dot(ints sums, words codes, words weights) {
    const __mmask64 is_negative = _mm512_movepi8_mask((__m512i)weights);
    const __m512i signed_codes =
        _mm512_mask_sub_epi8((__m512i)codes, is_negative, _mm512_setzero_si512(), (__m512i)codes);
    return positive_dot(sums, (words)_mm512_abs_epi8((__m512i)weights), (words)signed_codes);
}

#include "kernels.h"
#endif
