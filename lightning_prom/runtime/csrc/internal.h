/* What the kernels share with the code that prepares and calls them.
 *
 * Channels come in planes of `lanes`, the number of floats in a vector, so that values are laid out
 * [plane][row][column][lane], as floats or as codes. A word is four int8 codes: a dot product
 * multiplies two words, byte by byte, and adds the four products to an int32 lane. In a float
 * layer, a word is one float.
 */
#ifndef PROM_INTERNAL_H
#define PROM_INTERNAL_H

#include "engine.h"
#include "floats.h"

_Static_assert(_Alignof(PromShape) == 4, "-fpack-struct would misalign the kernels' vectors.");

/* Older compilers do not know those instructions. */
#if defined(__x86_64__) && __has_include(<avxvnniintrin.h>)
#define HAS_AVX_VNNI_KERNELS 1
#endif

/* A freestanding build has neither string.h nor math.h. */
#define copy_bytes __builtin_memcpy
#define fill_bytes __builtin_memset

enum { WORD = 4, MOST_LANES = 16, LARGEST_DEPTHWISE = 8, DEPTHWISE_STRIP = 48 };
enum { TERNARY_RUN = 64 }; /* a step adds at most 2 × 255 to a sum, and 64 × 510 < 2¹⁵ */

typedef struct {
    PromShape shape;
    PromStorage storage;
    float peak; /* max |value|, or what the code 127 stands for. NaN if the value has one */
    void *data;
} Tensor;

/* Neighbouring output planes that read the same input words, and so are computed together. */
typedef struct {
    int first_plane, planes;
    int first_step, steps; /* step = input word × taps + tap */
    size_t first_weight;   /* of [step][plane][lane][byte] */
    int run;               /* the steps that 16-bit sums hold, or 0 for all and the offset too */
} Panel;

/* How products are summed. */
typedef enum {
    WIDE,     /* in int32 */
    POSITIVE, /* likewise, of codes that are not negative */
    NARROW,   /* small weights, in two int16 for a while */
    FLOAT
} Sums;

/* What all of a layer's slopes have in common, or that it has an activation of activations.h.
 * The kernels have loops that rely on each. */
typedef enum { LINEAR, RECTIFIED, LEAKY, ANY, HARD_SWISH, SMOOTH } Activation;

/* Each output plane has these vectors. A sum starts at OFFSET, or −zero × its weights' sum. */
enum { OFFSET, SCALE, BIAS, SLOPE, CEILING, FACTOR, CHANNEL_VECTORS };

/* Some or all of the output planes of a convolution. */
struct PromLayer {
    int first_plane, planes;
    Activation activation;
    uint8_t *channels;
    int8_t *weights;
    Panel *panels;
    int panel_count;
};

/* How the kernels go about a convolution. */
typedef struct {
    bool is_depthwise;
    Sums sums;
    int zero; /* the byte that stands for the code 0 in its input */
    bool is_identity;
} Method;

/* A padded image of int8 codes, or of a float layer's floats, as [plane][row][column][byte]. */
typedef struct {
    uint8_t *bytes;
    size_t planes, plane_size, row_size, pixel_size;
    const uint32_t *origins; /* where each output pixel's window starts */
    const uint32_t *steps;   /* where each step's word is, from an origin */
} Codes;

/* All that a kernel may need. */
typedef struct {
    int32_t kind;
    PromWindow rows, columns;
    Tensor source, other, target; /* `other` has no data if there is no residual */
    const void *table;
    float number;

    const PromLayer *layer;
    Method method;
    float ceiling;
    int32_t activation;
    float gain, scale; /* from the source's values to codes, and back */
    bool clips;        /* the gain is fixed, so a value may be beyond the codes' range */
    Codes codes;       /* a depthwise layer has a plane of them for each part, as scratch space */
} Job;

typedef struct {
    int index, count;
} Part;

typedef struct {
    size_t start, end;
} Span;

/* Does one part of a job, and returns the peak of the floats that it wrote. */
typedef float Kernel(const Job *, Part);

/* What a run sees of a team. Only team.c has the rest, and a program with one thread omits that. */
struct PromTeam {
    int size;
    float (*share)(PromTeam *, Kernel *, const Job *); /* does all parts, and returns the peak */
};

struct PromKernels {
    const char *name;
    bool (*supported)(void);
    int lanes, panel_planes;
    bool has_narrow, has_positive; /* whether those sums are faster than WIDE */
    bool narrows_small;            /* NARROW sums take several terms too */
    int wide_zero, narrow_zero;
    /* The zero with which POSITIVE sums are exact for any codes, or PROM_NONE. It may be NULL. */
    int (*zero_for_any_codes)(int largest_weight);
    float (*peak)(const float *values, size_t count);
    void (*prepare)(const PromPreprocessing *, const PromFrame *, float *input);
    Kernel *encode, *copy_padded, *convolve, *depthwise, *identity;
    Kernel *by_kind[PROM_ACTIVATION + 1]; /* all but the convolution */
};

extern const PromKernels prom_avx512_vnni, prom_avx512, prom_avx_vnni, prom_avx2, prom_neon_dot,
    prom_neon, prom_wasm, prom_cortex_m, prom_portable;

/* From layer.c. These are prom_layer_bytes and prom_unpack for some of the planes. */
Method prom_method(const PromKernels *kernels, const PromOperation *operation);
size_t prom_planes_bytes(const PromKernels *kernels, const PromOperation *operation, Span planes);
const PromLayer *prom_unpack_planes(const PromKernels *kernels, const PromOperation *operation,
                                    Span planes, void *memory);

/* From convolution.c. The job has its tensors, and `fixed_peak` is the source's or 0. */
size_t prom_scratch_bytes(const PromProgram *program, int index, Job job, int threads);
float prom_convolve(const PromProgram *program, int index, Job job, float fixed_peak,
                    uint8_t *scratch, PromTeam *team);

static inline size_t divide_up(size_t n, size_t divisor) { return (n + divisor - 1) / divisor; }
static inline size_t aligned(size_t n) { return divide_up(n, PROM_ALIGNMENT) * PROM_ALIGNMENT; }
static inline size_t least(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t most(size_t a, size_t b) { return a > b ? a : b; }
static inline int smaller(int a, int b) { return a < b ? a : b; }

/* From an array that need not be aligned. */
static inline float float_at(const void *array, size_t index) {
    float number;
    copy_bytes(&number, (const uint8_t *)array + index * sizeof number, sizeof number);
    return number;
}

static inline size_t area(PromShape shape) { return (size_t)shape.height * shape.width; }
static inline size_t padded(int length, PromWindow w) {
    return (size_t)(length - 1) * w.gaps + length + w.before + w.after;
}
static inline size_t channel_start(PromShape shape, int channel, int lanes) {
    return channel / lanes * area(shape) * lanes + channel % lanes;
}

/* The pixels from one plane of codes to the next. With an odd multiple of four, the planes do not
 * all compete for the same cache sets. */
static inline size_t pitch(size_t pixels) { return (divide_up(pixels, 4) | 1) * 4; }

/* A part's share of `count` things. */
static inline Span share(Part part, size_t count) {
    if (part.count == 1) return (Span){0, count};
    return (Span){(uint64_t)count * part.index / part.count,
                  (uint64_t)count * (part.index + 1) / part.count};
}

/* Parts take the same rows of a large map from layer to layer, so that those stay in one core's
 * cache. Of a small map they take channels, since its weights are the larger. */
static inline bool splits_rows(Part part, PromShape shape) {
    return shape.height >= 7 * part.count;
}

static inline float run_kernel(PromTeam *team, Kernel *kernel, const Job *job) {
    return team && team->size > 1 ? team->share(team, kernel, job) : kernel(job, (Part){0, 1});
}

#endif
