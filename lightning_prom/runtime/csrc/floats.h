/* Keeps floats exact under any of the compiler's options, or stops the build. */
#ifndef PROM_FLOATS_H
#define PROM_FLOATS_H

#include <stdbool.h>
#include <stdint.h>

#if !defined(__GNUC__) || (!defined(__clang__) && __GNUC__ < 9)
#error "The kernels need GCC 9 or later, or Clang."
#endif

/* The kernels rely on NaN, on infinity and on the order of their additions. Clang and GCC before 12
 * do not announce every option that gives those up, so the code also tests and rounds floats by
 * their bits, where a compiler that takes such liberties cannot change the result. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "-Ofast and -ffast-math would give wrong results. Add -fno-fast-math after them."
#endif
#if __clang_major__ >= 13
#pragma clang fp reassociate(off)
#endif

static inline uint32_t bits_of(float value) {
    uint32_t bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* The bits of a magnitude order as it does, with NaN above infinity. */
enum { INFINITY_BITS = 0x7f800000 };
static inline uint32_t magnitude(float value) { return bits_of(value) & INT32_MAX; }
static inline bool is_finite(float value) { return magnitude(value) < INFINITY_BITS; }
static inline float higher(float a, float b) { return magnitude(a) > magnitude(b) ? a : b; }

#endif
