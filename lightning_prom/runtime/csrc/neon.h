/* The operations that all kernels for 64-bit Arm share. See kernels.h. */

INLINE floats multiply_add(floats a, floats b, floats c) { return vfmaq_f32(c, a, b); }
INLINE floats maximum(floats a, floats b) { return vmaxq_f32(a, b); }
INLINE floats minimum(floats a, floats b) { return vminq_f32(a, b); }
INLINE ints larger(ints a, ints b) { return vmaxq_s32(a, b); }
INLINE words push(words word, words code) { return vsliq_n_u32(code, word, 8); }

INLINE words load_bytes(const uint8_t *from) { /* an index past the end gives zero */
    const words spread = {0xffffff00, 0xffffff01, 0xffffff02, 0xffffff03};
    return (words)vqtbl1q_u8((uint8x16_t)splat_word(from), (uint8x16_t)spread);
}

INLINE words to_bytes(const floats *values, words low, words high) {
    int16x8_t halves[2];
    EACH(i, 2) halves[i] = vqmovn_high_s32(vqmovn_s32(vcvtnq_s32_f32(values[2 * i])),
                                           vcvtnq_s32_f32(values[2 * i + 1]));
    const int8x16_t bytes = vqmovn_high_s16(vqmovn_s16(halves[0]), halves[1]);
    return (words)vminq_s8(vmaxq_s8(bytes, (int8x16_t)low), (int8x16_t)high);
}
