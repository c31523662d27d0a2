/* Any 64-bit Arm, such as the Cortex-A53 and A72 of the Raspberry Pi 3 and 4. See kernels.h. */
#if defined(__aarch64__)
#include <arm_neon.h>

#define KERNELS prom_neon
#define NAME "neon"
#define TARGET
#define LANES 4
#define TILE_PIXELS 7
#define TILE_PLANES 3
#define WIDE_ZERO 0
#define NARROW_ZERO 0
#define NARROW_PIXELS TILE_PIXELS
#include "vectors.h"
#include "neon.h"

static bool supported(void) { return true; }

INLINE ints widen(ints halves) { return vpaddlq_s16((int16x8_t)halves); }

/* A code times a ternary weight still fits in a byte. */
INLINE ints narrow_dot(ints halves, words codes, words weights) {
    return (ints)vpadalq_s8((int16x8_t)halves, vmulq_s8((int8x16_t)codes, (int8x16_t)weights));
}

/* Two products fit in 16 bits: 2 × 127 × 127 < 2¹⁵. */
INLINE ints dot(ints sums, words codes, words weights) {
    const int8x16_t a = (int8x16_t)codes, b = (int8x16_t)weights;
    const int16x8_t low = vmull_s8(vget_low_s8(a), vget_low_s8(b)), high = vmull_high_s8(a, b);
    return vpadalq_s16(sums, vpaddq_s16(low, high));
}

#include "kernels.h"
#endif
