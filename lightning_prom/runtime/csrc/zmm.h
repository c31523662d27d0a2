/* The operations that all kernels on 512-bit x86 vectors share. See kernels.h. */

INLINE floats multiply_add(floats a, floats b, floats c) { return _mm512_fmadd_ps(a, b, c); }
INLINE floats maximum(floats a, floats b) { return _mm512_max_ps(a, b); }
INLINE floats minimum(floats a, floats b) { return _mm512_min_ps(a, b); }
INLINE ints larger(ints a, ints b) { return (ints)_mm512_max_epi32((__m512i)a, (__m512i)b); }

INLINE words push(words word, words code) {
    const __m512i low_byte = _mm512_set1_epi32(255); /* 0xd8 means: c ? b : a */
    return (words)_mm512_ternarylogic_epi32((__m512i)(word << 8), (__m512i)code, low_byte, 0xd8);
}

#define HAS_PERMUTE 1
INLINE floats permute(floats a, ints lanes) { return _mm512_permutexvar_ps((__m512i)lanes, a); }

INLINE words load_bytes(const uint8_t *from) {
    return (words)_mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i *)from));
}

/* Packing works within each quarter of a vector, and the permutation puts that right. */
INLINE words to_bytes(const floats *values, words low, words high) {
    __m512i whole[4];
    EACH(i, 4) whole[i] = _mm512_cvtps_epi32(values[i]);
    __m512i bytes = _mm512_packs_epi16(_mm512_packs_epi32(whole[0], whole[1]),
                                       _mm512_packs_epi32(whole[2], whole[3]));
    const ints order = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
    bytes = _mm512_permutexvar_epi32((__m512i)order, bytes);
    return (words)_mm512_min_epi8(_mm512_max_epi8(bytes, (__m512i)low), (__m512i)high);
}
