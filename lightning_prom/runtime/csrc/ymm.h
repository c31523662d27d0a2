/* The operations that all kernels on 256-bit x86 vectors share. See kernels.h. */

INLINE floats multiply_add(floats a, floats b, floats c) { return _mm256_fmadd_ps(a, b, c); }
INLINE floats maximum(floats a, floats b) { return _mm256_max_ps(a, b); }
INLINE ints larger(ints a, ints b) { return (ints)_mm256_max_epi32((__m256i)a, (__m256i)b); }
INLINE words push(words word, words code) { return word << 8 | (code & 255); }

INLINE void store_bytes(uint8_t *to, words vector) {
    const __m256i halves = _mm256_shuffle_epi8((__m256i)vector, _mm256_set1_epi32(0x0c080400));
    const __m128i high = _mm256_extracti128_si256(halves, 1);
    _mm_storel_epi64((__m128i *)to, _mm_blend_epi32(_mm256_castsi256_si128(halves), high, 2));
}
