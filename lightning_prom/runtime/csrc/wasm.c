/* WebAssembly with 128-bit SIMD, and with the dot product of relaxed SIMD if it is built for that.
 * See kernels.h. */
#if defined(__wasm_simd128__)
#include <wasm_simd128.h>

#define KERNELS prom_wasm
#define NAME "wasm"
#define TARGET
#define LANES 4
#define TILE_PIXELS 3
#define TILE_PLANES 3
#define WIDE_ZERO 0
#include "vectors.h"

static bool supported(void) { return true; }

INLINE v128_t low_bytes(words x) { return wasm_i16x8_shr(wasm_i16x8_shl((v128_t)x, 8), 8); }
INLINE v128_t high_bytes(words x) { return wasm_i16x8_shr((v128_t)x, 8); }

INLINE ints dot(ints sums, words codes, words weights) {
    return sums + (ints)wasm_i32x4_dot_i16x8(low_bytes(codes), low_bytes(weights)) +
           (ints)wasm_i32x4_dot_i16x8(high_bytes(codes), high_bytes(weights));
}

#if defined(__wasm_relaxed_simd__)
#define HAS_POSITIVE 1
#define ZERO_FOR_ANY_CODES zero_for_any_codes

INLINE ints positive_dot(ints sums, words codes, words weights) {
    const v128_t signed_bytes = (v128_t)weights, seven_bits = (v128_t)codes;
    return (ints)wasm_i32x4_relaxed_dot_i8x16_i7x16_add(signed_bytes, seven_bits, (v128_t)sums);
}

/* A byte above 127 is unsigned on some CPUs and negative on others, and on some a pair of products
 * saturates at 16 bits. WebAssembly promises that this stays the same while a program runs. */
static int zero_for_any_codes(int largest_weight) {
    const volatile int byte = 255; /* so that the CPU answers, and not the compiler */
    const int32_t sum = positive_dot((ints){0}, splat_byte(byte), splat_byte(largest_weight))[0];
    return sum == WORD * 255 * largest_weight ? 128 : sum < 0 ? 0 : PROM_NONE;
}

INLINE floats multiply_add(floats a, floats b, floats c) {
    return (floats)wasm_f32x4_relaxed_madd((v128_t)a, (v128_t)b, (v128_t)c);
}
#else
INLINE floats multiply_add(floats a, floats b, floats c) { return a * b + c; }
#endif

INLINE floats maximum(floats a, floats b) { return (floats)wasm_f32x4_pmax((v128_t)b, (v128_t)a); }
INLINE floats minimum(floats a, floats b) { return (floats)wasm_f32x4_pmin((v128_t)b, (v128_t)a); }
INLINE ints larger(ints a, ints b) { return (ints)wasm_i32x4_max((v128_t)a, (v128_t)b); }
INLINE words push(words word, words code) { return word << 8 | (code & 255); }

INLINE words load_bytes(const uint8_t *from) {
    return (words)wasm_u32x4_extend_low_u16x8(
        wasm_u16x8_extend_low_u8x16(wasm_v128_load32_zero(from)));
}

/* Its conversion to integers is slow on x86, so this rounds by adding. */
INLINE words to_bytes(const floats *values, words low, words high) {
    v128_t whole[4];
    const words zero = (words)splat(ROUNDER);
    EACH(i, 4) whole[i] = (v128_t)((words)(maximum(splat(-128), values[i]) + ROUNDER) - zero);
    const v128_t bytes = wasm_i8x16_narrow_i16x8(wasm_i16x8_narrow_i32x4(whole[0], whole[1]),
                                                 wasm_i16x8_narrow_i32x4(whole[2], whole[3]));
    return (words)wasm_i8x16_min(wasm_i8x16_max(bytes, (v128_t)low), (v128_t)high);
}

#include "kernels.h"
#endif
