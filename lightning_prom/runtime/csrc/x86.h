/* What this CPU and its system can run. Not every C library has __builtin_cpu_supports. */
#include <cpuid.h>
#include <immintrin.h>
#include <stdbool.h>

enum { EAX, EBX, ECX, EDX };
enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6 };

static inline bool cpu_has(unsigned leaf, unsigned subleaf, int index, int bit) {
    unsigned r[4];
    return __get_cpuid_count(leaf, subleaf, r, r + 1, r + 2, r + 3) && r[index] >> bit & 1;
}

static inline bool system_saves(unsigned registers) {
    if (!cpu_has(1, 0, ECX, 27)) return false; /* OSXSAVE */
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return (low & registers) == registers;
}

static inline bool has_avx2_and_fma(void) {
    return system_saves(YMM_STATE) && cpu_has(7, 0, EBX, 5) && cpu_has(1, 0, ECX, 12);
}

static inline bool has_avx512(void) {
#if defined(__APPLE__) /* which only saves those registers once a program has used them */
    const unsigned registers = YMM_STATE;
#else
    const unsigned registers = ZMM_STATE;
#endif
    return system_saves(registers) && cpu_has(7, 0, EBX, 17) && cpu_has(7, 0, EBX, 30); /* DQ, BW */
}
