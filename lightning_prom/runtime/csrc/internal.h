/* What the kernels share with the code that prepares and calls them.
 *
 * Channels come in planes of `lanes`, the number of floats in a vector, so that activations are
 * laid out [plane][row][column][lane]. A word is four int8 codes: a dot product multiplies two
 * words, byte by byte, and adds the four products to an int32 lane. In a float layer, a word is
 * one float.
 */
#ifndef PROM_INTERNAL_H
#define PROM_INTERNAL_H

#include <math.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"

/* The kernels rely on NaN, on infinity and on the order of their additions. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "-Ofast and -ffast-math would give wrong results. Add -fno-fast-math after them."
#endif

/* Older compilers do not know those instructions. */
#if defined(__x86_64__) && __has_include(<avxvnniintrin.h>)
#define HAS_AVX_VNNI_KERNELS 1
#endif

enum { WORD = 4, CACHE_LINE = 64, LARGEST_DEPTHWISE = 8, MOST_THREADS = 64 };

typedef struct {
    void *data;
    size_t capacity;
} Buffer;

typedef struct {
    PromShape shape;
    float peak;       /* max |value|, or NaN if there is one */
    const float *chw; /* the values, while they are still the caller's */
    Buffer planes;    /* the values otherwise */
} Tensor;

/* Neighbouring output planes that read the same input words, and so are computed together. */
typedef struct {
    int first_plane, planes;
    int first_step, steps; /* step = input word × taps + tap */
    size_t first_weight;   /* of [step][plane][lane][byte] */
} Panel;

struct PromLayer {
    int inputs, outputs;
    PromWindow rows, columns;
    bool is_float;
    bool depthwise;
    bool narrow; /* sums may be kept in 16 bits for a while */
    int zero;    /* the byte that stands for the code 0 */
    bool steep;  /* a slope is above 1 */
    float ceiling;
    int32_t *offset; /* −zero × the sum of each output's weights, at which its sum starts */
    float *scale, *bias, *slope;
    int8_t *weights;
    Panel *panels;
    int panel_count;
    size_t bytes; /* of all that it has allocated */
};

/* A padded image of int8 codes, or of a float layer's floats, laid out [plane][row][column][byte]. */
typedef struct {
    uint8_t *bytes;
    size_t plane_size, row_size, pixel_size;
    const uint32_t *origins; /* where each output pixel's window starts */
    const uint32_t *steps;   /* where each step's word is, from an origin */
} Codes;

/* Where a convolution's sums go, and what is needed to turn them into floats. */
typedef struct {
    PromShape shape;
    float *planes;
    const float *residual; /* or NULL */
    float image_scale;
} Output;

/* All that a kernel may need. */
typedef struct {
    PromKind kind;
    const PromLayer *layer;
    PromWindow rows, columns; /* of a pool */
    const Tensor *source, *other;
    float gain;  /* from the source's values to codes */
    Codes codes; /* a depthwise layer has a plane of them for each part, as scratch space */
    Output output;
} Job;

typedef struct {
    int index, count;
} Part;

typedef struct {
    size_t start, end;
} Span;

/* Does one part of a job, and returns the peak of the floats that it wrote. */
typedef float Kernel(const Job *, Part);

/* The threads that work on one image. See team.c. */
typedef struct {
    int size;
    atomic_bool is_open;
    atomic_uint issued, drawn, done; /* tickets, which may wrap around */
    unsigned first;                  /* the present job's first ticket */
    Kernel *kernel;
    const Job *job;
    float peaks[MOST_THREADS];
} Team;

struct PromWorkspace {
    const PromKernels *kernels;
    Team team;
    Buffer codes, tables, spare;
    int slot_count;
    Tensor slots[];
};

/* Does all parts of a job, and returns the peak. */
float prom_share(Team *team, Kernel *kernel, const Job *job);

struct PromKernels {
    const char *name;
    bool (*supported)(void);
    int lanes, panel_planes;
    bool narrow_ternary; /* ternary weights have a faster, 16-bit dot product */
    int wide_zero, narrow_zero;
    float (*peak)(const float *values, size_t count);
    Kernel *encode, *convolve, *copy_padded, *convolve_floats, *depthwise;
    Kernel *max_pool, *average, *curve, *combine, *concatenate, *resize;
};

extern const PromKernels prom_avx512_vnni, prom_avx_vnni, prom_avx2, prom_neon_dot, prom_neon,
    prom_portable;

static inline size_t divide_up(size_t n, size_t divisor) { return (n + divisor - 1) / divisor; }
static inline size_t area(PromShape shape) { return (size_t)shape.height * shape.width; }
static inline size_t padded(int length, PromWindow w) {
    return (size_t)(length - 1) * w.gaps + length + w.before + w.after;
}
static inline size_t channel_start(PromShape shape, int channel, int lanes) {
    return channel / lanes * area(shape) * lanes + channel % lanes;
}
static inline int smaller(int a, int b) { return a < b ? a : b; }

/* A part's share of `count` things. */
static inline Span share(Part part, size_t count) {
    return (Span){(uint64_t)count * part.index / part.count,
                  (uint64_t)count * (part.index + 1) / part.count};
}

/* Aligned for any vector, and of exactly this size, so that a sanitizer sees every overrun. */
#if defined(_WIN32)
#include <malloc.h>
static inline void *allocate(size_t size) { return _aligned_malloc(size, CACHE_LINE); }
static inline void release(void *memory) { _aligned_free(memory); }
#else
static inline void *allocate(size_t size) {
    void *memory;
    return posix_memalign(&memory, CACHE_LINE, size) ? NULL : memory;
}
static inline void release(void *memory) { free(memory); }
#endif

#endif
