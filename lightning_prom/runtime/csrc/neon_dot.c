/* 64-bit Arm with the dot product extension: Cortex-A55 and A75 on, Apple M1 on. See kernels.h. */
#if defined(__aarch64__)
#include <arm_neon.h>
#if defined(__linux__)
#include <sys/auxv.h>
#endif

#define KERNELS prom_neon_dot
#define NAME "neon-dot"
#if defined(__ARM_FEATURE_DOTPROD)
#define TARGET
#elif defined(__clang__)
#define TARGET __attribute__((target("dotprod")))
#else
#define TARGET __attribute__((target("arch=armv8.2-a+dotprod")))
#endif
#define LANES 4
#define TILE_PIXELS 7
#define TILE_PLANES 3
#define WIDE_ZERO 0
#include "vectors.h"

static bool supported(void) {
#if defined(__ARM_FEATURE_DOTPROD)
    return true;
#elif defined(__linux__)
    return getauxval(AT_HWCAP) & HWCAP_ASIMDDP;
#else
    return false;
#endif
}

/* Older versions of Clang have the intrinsic only if the whole file may use the extension. */
INLINE ints dot(ints sums, words codes, words weights) {
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(codes), "w"(weights));
    return sums;
}

INLINE floats multiply_add(floats a, floats b, floats c) { return vfmaq_f32(c, a, b); }
INLINE floats maximum(floats a, floats b) { return vmaxq_f32(a, b); }
INLINE ints larger(ints a, ints b) { return vmaxq_s32(a, b); }
INLINE words push(words word, words code) { return vsliq_n_u32(code, word, 8); }

INLINE void store_bytes(uint8_t *to, words vector) {
    const words packed = (words)vqtbl1q_u8((uint8x16_t)vector, (uint8x16_t)vdupq_n_u32(0x0c080400));
    memcpy(to, &packed, LANES);
}

#include "kernels.h"
#endif
