/* A kernel is written once, and inlining makes a copy for each constant that it is called with.
 * The including file defines TARGET.
 */
#ifndef PROM_INLINING_H
#define PROM_INLINING_H

/* Without optimization, each inlined copy would keep its own code and its own room on the stack. */
#if defined(__OPTIMIZE__)
#define INLINE static inline __attribute__((always_inline)) TARGET
#else
#define INLINE static inline TARGET
#endif
#define KERNEL static TARGET

/* Keeps a loop's registers to itself. */
#define APART KERNEL __attribute__((noinline))

/* A loop that disappears, since `count` is a constant after inlining. */
#if defined(__clang__)
#define EACH(i, count) _Pragma("clang loop unroll(full)") for (int i = 0; i < (count); i++)
#else
#define EACH(i, count)                                                                             \
    _Pragma("GCC unroll 16") for (int i = 0, i##_end = (count); i < i##_end; i++)
#endif

#define PRAGMA(text) _Pragma(#text)
#define UNROLL(count) PRAGMA(GCC unroll count)

#endif
