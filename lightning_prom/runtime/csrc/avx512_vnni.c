/* x86 with AVX-512 VNNI: Intel since Cascade Lake and Ice Lake, AMD since Zen 4. See kernels.h. */
#if defined(__x86_64__)
#include "x86.h"

#define KERNELS prom_avx512_vnni
#define NAME "avx512-vnni"
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vnni")))
#define LANES 16
#define TILE_PIXELS 7 /* divides every feature map of a 224 px image */
#define TILE_PLANES 3
#define WIDE_ZERO 128
#include "vectors.h"

static bool supported(void) {
#if defined(__APPLE__) /* which only saves those registers once a program has used them */
    const unsigned registers = YMM_STATE;
#else
    const unsigned registers = ZMM_STATE;
#endif
    return system_saves(registers) && cpu_has(7, 0, EBX, 17) && cpu_has(7, 0, ECX, 11); /* DQ, VNNI */
}

INLINE ints dot(ints sums, words codes, words weights) {
    return (ints)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)codes, (__m512i)weights);
}

INLINE floats multiply_add(floats a, floats b, floats c) { return _mm512_fmadd_ps(a, b, c); }
INLINE floats maximum(floats a, floats b) { return _mm512_max_ps(a, b); }
INLINE ints larger(ints a, ints b) { return (ints)_mm512_max_epi32((__m512i)a, (__m512i)b); }

INLINE words push(words word, words code) {
    const __m512i low_byte = _mm512_set1_epi32(255); /* 0xd8 means: c ? b : a */
    return (words)_mm512_ternarylogic_epi32((__m512i)(word << 8), (__m512i)code, low_byte, 0xd8);
}

INLINE void store_bytes(uint8_t *to, words vector) {
    _mm_storeu_si128((__m128i *)to, _mm512_cvtepi32_epi8((__m512i)vector));
}

#include "kernels.h"
#endif
