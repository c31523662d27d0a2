/* x86 with AVX-512 VNNI: Intel since Cascade Lake and Ice Lake, AMD since Zen 4. See kernels.h. */
#if defined(__x86_64__)
#include "x86.h"

#define KERNELS prom_avx512_vnni
#define NAME "avx512-vnni"
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw,avx512vnni")))
#define LANES 16
#define TILE_PIXELS 7 /* divides every feature map of a 224 px image */
#define TILE_PLANES 3
#define WIDE_ZERO 128
#include "vectors.h"
#include "zmm.h"

static bool supported(void) { return has_avx512() && cpu_has(7, 0, ECX, 11); }

INLINE ints dot(ints sums, words codes, words weights) {
    return (ints)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)codes, (__m512i)weights);
}

#include "kernels.h"
#endif
