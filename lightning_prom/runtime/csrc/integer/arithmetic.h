/* The few operations for which Arm's DSP extension has an instruction. Results are the same on
 * every CPU.
 *
 *   pair(a, b)                two bytes' numbers in one word
 *   even_bytes, odd_bytes     the pair of the first and third, or of the second and fourth, of four
 *                             bytes that start at a multiple of 4
 *   add_crossed(sum, x, y)    sum + x's first × y's second + x's second × y's first
 *   scaled(x, gain)           x × gain / 2¹⁶, rounded down, for a gain of 16 bits
 *   rectified, saturated      the nearest number from 0 to 127, or from −128 to 127
 */

/* The arena and the constants hold numbers of several types. */
typedef int32_t __attribute__((may_alias)) Pair;
typedef int16_t __attribute__((may_alias)) Short;
typedef uint16_t __attribute__((may_alias)) Half;

#if defined(__ARM_FEATURE_SIMD32)

enum { OUTPUTS_AT_ONCE = 2 }; /* whose sums of products fit in the registers */

#define INSTRUCTION(text, ...)                                                                     \
    int32_t result;                                                                                \
    __asm__(text : "=r"(result) : __VA_ARGS__);                                                    \
    return result

INLINE Pair pair(int32_t a, int32_t b) { INSTRUCTION("pkhbt %0, %1, %2, lsl #16", "r"(a), "r"(b)); }
INLINE Pair even_bytes(const int8_t *four) { INSTRUCTION("sxtb16 %0, %1", "r"(*(Pair *)four)); }

INLINE Pair odd_bytes(const int8_t *four) {
    INSTRUCTION("sxtb16 %0, %1, ror #8", "r"(*(Pair *)four));
}

INLINE int32_t add_crossed(int32_t sum, Pair x, Pair y) {
    INSTRUCTION("smladx %0, %1, %2, %3", "r"(x), "r"(y), "r"(sum));
}

INLINE int32_t scaled(int32_t x, int32_t gain) {
    INSTRUCTION("smulwb %0, %1, %2", "r"(x), "r"(gain));
}

INLINE int32_t rectified(int32_t x) { INSTRUCTION("usat %0, #7, %1", "r"(x)); }
INLINE int32_t saturated(int32_t x) { INSTRUCTION("ssat %0, #8, %1", "r"(x)); }

#else

enum { OUTPUTS_AT_ONCE = 1 };

INLINE Pair pair(int32_t a, int32_t b) { return a + b * 65536; }
INLINE Pair even_bytes(const int8_t *four) { return pair(four[0], four[2]); }
INLINE Pair odd_bytes(const int8_t *four) { return pair(four[1], four[3]); }

/* One multiplication leaves both products in the upper half. Rounding undoes the lower's borrow. */
INLINE int32_t add_crossed(int32_t sum, Pair x, Pair y) {
    return sum + ((int32_t)((uint32_t)x * y + 0x8000) >> 16);
}

/* In two parts, since a Cortex-M0+ has no product of 64 bits. */
INLINE int32_t scaled(int32_t x, int32_t gain) {
    return (x >> 16) * gain + ((x & 0xffff) * gain >> 16);
}

INLINE int32_t rectified(int32_t x) {
    x &= ~(x >> 31);
    return __builtin_expect(x <= 127, 1) ? x : 127;
}

INLINE int32_t saturated(int32_t x) {
    return __builtin_expect((int8_t)x == x, 1) ? x : (x >> 31) ^ 127;
}

#endif

INLINE int32_t clamped(int32_t x, int32_t low, int32_t high) {
    x = x < low ? low : x;
    return x > high ? high : x;
}
