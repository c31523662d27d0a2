/* The operations that all kernels on 256-bit x86 vectors share. See kernels.h. */

INLINE floats multiply_add(floats a, floats b, floats c) { return _mm256_fmadd_ps(a, b, c); }
INLINE floats maximum(floats a, floats b) { return _mm256_max_ps(a, b); }
INLINE floats minimum(floats a, floats b) { return _mm256_min_ps(a, b); }
INLINE ints larger(ints a, ints b) { return (ints)_mm256_max_epi32((__m256i)a, (__m256i)b); }
INLINE words push(words word, words code) { return word << 8 | (code & 255); }

#define HAS_PERMUTE 1
INLINE floats permute(floats a, ints lanes) { return _mm256_permutevar8x32_ps(a, (__m256i)lanes); }

INLINE words load_bytes(const uint8_t *from) {
    return (words)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)from));
}

/* Packing works within each half of a vector, and the permutation puts that right. */
INLINE words to_bytes(const floats *values, words low, words high) {
    __m256i whole[4];
    EACH(i, 4) whole[i] = _mm256_cvtps_epi32(values[i]);
    __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(whole[0], whole[1]),
                                       _mm256_packs_epi32(whole[2], whole[3]));
    bytes = _mm256_permutevar8x32_epi32(bytes, (__m256i)(ints){0, 4, 1, 5, 2, 6, 3, 7});
    return (words)_mm256_min_epi8(_mm256_max_epi8(bytes, (__m256i)low), (__m256i)high);
}
