/* Vector types, and the operations on them that need no particular instruction set.
 * The including file defines LANES and TARGET.
 */
#include "inlining.h"
#include "internal.h"

/* Floats near 1.5 × 2²³ are whole numbers, so adding that rounds, with ties to even, and leaves
 * the result in the low bits. Unlike a cast, this is also defined for NaN. */
#define ROUNDER 0x1.8p23f

typedef float floats __attribute__((vector_size(LANES * 4)));
typedef int32_t ints __attribute__((vector_size(LANES * 4)));
typedef uint32_t words __attribute__((vector_size(LANES * 4)));

INLINE floats splat(float value) { return value - (floats){0}; }

INLINE words splat_byte(int byte) { return (uint8_t)byte * 0x01010101u + (words){0}; }

INLINE words splat_word(const uint8_t *bytes) {
    uint32_t word;
    copy_bytes(&word, bytes, WORD);
    return word + (words){0};
}

/* The first `count` lanes, from memory that need not be aligned. The others are zero. */
INLINE floats load_some(const void *values, size_t count) {
    floats vector = {0};
    copy_bytes(&vector, values, count * sizeof(float));
    return vector;
}

/* The address may lie beyond the array. */
INLINE void prefetch(const void *start, size_t offset) {
    __builtin_prefetch((const void *)((uintptr_t)start + offset));
}

INLINE floats choose(ints mask, floats yes, floats no) {
    return (floats)((mask & (ints)yes) | (~mask & (ints)no));
}

INLINE ints lane_numbers(void) {
    ints numbers = {0};
    EACH(lane, LANES) numbers[lane] = lane;
    return numbers;
}

/* The lanes of a plane that are channels. The others must stay zero, and leave the peak alone. */
INLINE ints real_lanes(size_t plane, int channels) {
    return lane_numbers() < channels - (int)plane * LANES;
}
