/* Dot products for x86 without VNNI, from the instruction that adds pairs of products in 16 bits.
 * It takes one factor as unsigned, and saturates. Two factors within 127 keep a pair exact.
 */
#define WIDE_ZERO 0
#define NARROW_ZERO 128
#define HAS_POSITIVE 1
#define NARROWS_SMALL 1

/* Given intrinsics, GCC does all of a step's multiplications first, and runs out of registers. */
INLINE ints narrow_dot(ints halves, words codes, words weights) {
    ints pairs;
    __asm__ volatile("vpmaddubsw %[weights], %[codes], %[pairs]\n\t"
                     "vpaddw %[pairs], %[halves], %[halves]"
                     : [halves] "+v"(halves), [pairs] "=&v"(pairs)
                     : [codes] "v"(codes), [weights] "v"(weights));
    return halves;
}

INLINE ints widen(ints halves) {
    __asm__("vpmaddwd %1, %0, %0" : "+v"(halves) : "v"(0x10001 + (ints){0}));
    return halves;
}

INLINE ints positive_dot(ints sums, words codes, words weights) {
    ints pairs;
    __asm__("vpmaddubsw %2, %1, %0" : "=v"(pairs) : "v"(codes), "v"(weights));
    return sums + widen(pairs);
}
