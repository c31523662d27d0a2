/* The operations that all kernels for 64-bit Arm share. See kernels.h. */

INLINE floats multiply_add(floats a, floats b, floats c) { return vfmaq_f32(c, a, b); }
INLINE floats maximum(floats a, floats b) { return vmaxq_f32(a, b); }
INLINE ints larger(ints a, ints b) { return vmaxq_s32(a, b); }
INLINE words push(words word, words code) { return vsliq_n_u32(code, word, 8); }

INLINE void store_bytes(uint8_t *to, words vector) {
    const words packed = (words)vqtbl1q_u8((uint8x16_t)vector, (uint8x16_t)vdupq_n_u32(0x0c080400));
    memcpy(to, &packed, LANES);
}
