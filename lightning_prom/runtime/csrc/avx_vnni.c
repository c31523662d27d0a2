/* x86 with AVX-VNNI but not AVX-512: Intel's desktop CPUs since Alder Lake. See kernels.h. */
#include "internal.h"
#if HAS_AVX_VNNI_KERNELS
#include "x86.h"

#define KERNELS prom_avx_vnni
#define NAME "avx-vnni"
#define TARGET __attribute__((target("avx2,fma,avxvnni")))
#define LANES 8
#define TILE_PIXELS 6
#define TILE_PLANES 2
#define WIDE_ZERO 128
#include "vectors.h"
#include "ymm.h"

static bool supported(void) { return has_avx2_and_fma() && cpu_has(7, 1, EAX, 4); }

INLINE ints dot(ints sums, words codes, words weights) {
    return (ints)_mm256_dpbusd_avx_epi32((__m256i)sums, (__m256i)codes, (__m256i)weights);
}

#include "kernels.h"
#endif
