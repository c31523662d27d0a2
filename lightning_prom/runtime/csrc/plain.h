/* The operations on floats and bytes in C without intrinsics, for 4 lanes. See kernels.h. */

INLINE floats multiply_add(floats a, floats b, floats c) { return a * b + c; }
INLINE floats maximum(floats a, floats b) { return choose(a > b, a, b); }
INLINE floats minimum(floats a, floats b) { return choose(a < b, a, b); }
INLINE ints larger(ints a, ints b) { return (ints)choose(a > b, (floats)a, (floats)b); }
INLINE words push(words word, words code) { return word << 8 | (code & 255); }
INLINE words load_bytes(const uint8_t *from) { return (words){from[0], from[1], from[2], from[3]}; }

INLINE words to_bytes(const floats *values, words low, words high) {
    const floats lowest = splat((int8_t)low[0]); /* only `high` differs from lane to lane */
    const floats highest = __builtin_convertvector((ints)load_bytes((uint8_t *)&high), floats);
    words bytes = {0};
    EACH(i, 4) {
        const words c = (words)(minimum(highest, maximum(lowest, values[i])) + ROUNDER) & 255;
        bytes[i] = c[0] | c[1] << 8 | c[2] << 16 | c[3] << 24;
    }
    return bytes;
}
