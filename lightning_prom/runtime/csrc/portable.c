/* Any little-endian CPU: C without intrinsics, which the compiler vectorizes. See kernels.h. */
#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernels take a word's low byte to be its first."
#endif

#define KERNELS prom_portable
#define NAME "portable"
#define TARGET
#define LANES 4
#define TILE_PIXELS 4
#define TILE_PLANES 2
#define WIDE_ZERO 0
#define NARROW_ZERO 0
#define NARROW_PIXELS TILE_PIXELS
#include "vectors.h"
#include "plain.h"

typedef int16_t shorts __attribute__((vector_size(LANES * 4)));
typedef uint16_t byte_pairs __attribute__((vector_size(LANES * 4)));

static bool supported(void) { return true; }

INLINE shorts low_bytes(words x) { return (shorts)((byte_pairs)x << 8) >> 8; }
INLINE shorts high_bytes(words x) { return (shorts)x >> 8; }
INLINE ints widen(ints halves) { return ((ints)((words)halves << 16) >> 16) + (halves >> 16); }

INLINE ints narrow_dot(ints halves, words codes, words weights) {
    return (ints)((shorts)halves + low_bytes(codes) * low_bytes(weights) +
                  high_bytes(codes) * high_bytes(weights));
}

/* One step fits in 16 bits with any weights: 2 × 127 × 127 < 2¹⁵. */
INLINE ints dot(ints sums, words codes, words weights) {
    return sums + widen(narrow_dot((ints){0}, codes, weights));
}

#include "kernels.h"
