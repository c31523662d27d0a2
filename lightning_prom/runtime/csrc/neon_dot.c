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
#include "neon.h"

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

#include "kernels.h"
#endif
