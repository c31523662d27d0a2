/* 32-bit Arm with the DSP extension: the Cortex-M4, M7, M33, M55 and M85. See kernels.h. */
#if defined(__ARM_FEATURE_SIMD32) && !defined(__ARM_NEON)
#include <arm_acle.h>

#define KERNELS prom_cortex_m
#define NAME "cortex-m"
#define TARGET
#define LANES 4
#define TILE_PIXELS 2
#define TILE_PLANES 1
#define WIDE_ZERO 0
#include "vectors.h"
#include "plain.h"

static bool supported(void) { return true; }

INLINE int32_t odd_bytes(uint32_t word) {
    int32_t halves;
    __asm__("sxtb16 %0, %1, ror #8" : "=r"(halves) : "r"(word));
    return halves;
}

INLINE ints dot(ints sums, words codes, words weights) {
    EACH(i, LANES) {
        const int32_t even = __smlad(__sxtb16(codes[i]), __sxtb16(weights[i]), sums[i]);
        sums[i] = __smlad(odd_bytes(codes[i]), odd_bytes(weights[i]), even);
    }
    return sums;
}

#include "kernels.h"
#endif
