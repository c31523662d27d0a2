/* The integer engine's interface. native.py mirrors it, and must change with it.
 *
 * A program is a list of operations, each of which makes one value from earlier ones. It handles
 * one image at a time. The engine needs no operating system: it takes all memory from its caller,
 * and trusts the shapes and the places that the program gives its values. Threads may share a
 * program, each with a workspace of its own.
 */
#ifndef PROM_ENGINE_H
#define PROM_ENGINE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct PromKernels PromKernels;
typedef struct PromLayer PromLayer;
typedef struct PromTeam PromTeam;

/* Each operator in ops/ has one of these numbers as its `kernel`. */
typedef enum {
    PROM_CONVOLVE,
    PROM_MAX_POOL,
    PROM_AVERAGE,
    PROM_GATE, /* multiplies each channel by the residual's one value for it, and by the table's */
    PROM_ADD,  /* the residual, either of them repeated along an axis of one pixel */
    PROM_CONCATENATE, /* the source's channels, and then the residual's */
    /* Resizing to the result's size, as PyTorch's modes do */
    PROM_NEAREST,
    PROM_NEAREST_EXACT,
    PROM_BILINEAR,
    PROM_BILINEAR_ALIGNED,
    /* Like PROM_ADD */
    PROM_SUBTRACT,
    PROM_MULTIPLY,
    PROM_DIVIDE,
    /* In pool.h */
    PROM_AVERAGE_POOL,
    PROM_ADAPTIVE_AVERAGE,
    PROM_ADAPTIVE_MAX,
    /* In moves.h */
    PROM_SELECT,
    PROM_PAD,
    PROM_REGROUP,
    PROM_TRANSPOSE,
    PROM_CONSTANT,
    /* In norms.h */
    PROM_LAYER_NORM,
    PROM_GROUP_NORM,
    PROM_SOFTMAX,
    PROM_LOG_SOFTMAX,
    PROM_CHANNEL_MEAN,
    PROM_CHANNEL_MAX,
    PROM_MAGNITUDE,
    /* Those from here on are listed in activations.h. */
    PROM_ACTIVATION = 32
} PromKind;

typedef enum {
    PROM_FLOATS,
    PROM_CODES, /* int8, from a convolution or a gate. Only a layer that rounds reads them */
    PROM_IMAGE  /* an input, not copied. Only a layer with codes and one group reads it */
} PromStorage;

typedef enum {
    PROM_INT8,       /* within ±127 */
    PROM_TERNARY,    /* five to a byte, as base-3 digits from the lowest up */
    PROM_FLOAT,      /* such a layer does not round its input */
    PROM_IDENTITY,   /* no weights: the sums are the input's floats */
    PROM_TWO_TERMS,  /* t0 + 3 × t1: all of t0 as PROM_TERNARY, and then all of t1 */
    PROM_THREE_TERMS /* likewise, with 9 × t2 */
} PromWeights;

/* All memory that the caller gives starts at a multiple of PROM_ALIGNMENT, and each size is one. */
enum { PROM_NONE = -1, PROM_SAME = -1, PROM_ALIGNMENT = 64 };

typedef struct {
    int32_t channels, height, width;
} PromShape;

typedef struct {
    PromShape shape;
    int32_t storage;
    float peak; /* the magnitude that the code 127 stands for, or 0 to take each image's largest */
    size_t place; /* of its prom_value_bytes, within the program's value_bytes */
} PromValue;

/* How a filter slides along one axis, with `before` and `after` pixels of padding. In a
 * convolution both may be PROM_SAME: enough for ceil(length / stride) places,
 * with the odd pixel last. A float layer may also put `gaps` zeros between neighbouring pixels,
 * which makes it a transposed convolution. */
typedef struct {
    int32_t size, stride, dilation, before, after, gaps;
} PromWindow;

/* y = sums × the input's scale × scale + bias + residual
 * result = factor × (activation ? activation(y) : y < 0 ? slope × y : min(y, ceiling))
 * No array need be aligned, here or in PromOperation. */
typedef struct {
    int32_t inputs, outputs, groups, type;
    const void *weights;  /* in PyTorch's order */
    const void *channels; /* floats: each output's scale, then each bias, then each slope */
    float ceiling;
    bool reads_no_negatives; /* which allows faster kernels */
    int32_t activation;      /* 0, or one of activations.h */
    const void *factors;     /* a positive float for each output, or NULL for ones */
} PromConvolution;

/* A convolution's result may take the place of a residual that is stored as it is. It may also take
 * that of a source of floats, unless it is depthwise and changes the storage, or moves a pixel. */
typedef struct {
    int32_t kind, source, residual;
    PromWindow rows, columns; /* of a convolution or a pool */
    PromConvolution convolution;
    const void *table; /* the kernel of another kind says what these two mean, if it takes them */
    float number;
} PromOperation;

typedef struct {
    const PromKernels *kernels;
    int32_t inputs, count;
    const PromOperation *operations;
    /* One for each operation. A convolution without one is unpacked bit by bit in every run. */
    const PromLayer *const *layers;
    const PromValue *values; /* the inputs, and then the result of each operation */
    size_t value_bytes;
} PromProgram;

/* The kernels that this CPU can run, fastest first, and then NULL. */
const PromKernels *prom_kernels(int32_t index);
const char *prom_kernels_name(const PromKernels *kernels);

/* Kernels that cannot run. Their workspace is as large as any on x86, or as any on other CPUs. */
const PromKernels *prom_hungriest(bool on_x86);

/* A convolution's weights in the order that the kernels read. It keeps no pointer to the arrays. */
size_t prom_layer_bytes(const PromKernels *kernels, const PromOperation *operation);
const PromLayer *prom_unpack(const PromKernels *kernels, const PromOperation *operation,
                             void *memory);

/* A value takes the same room with all kernels. A workspace holds the values and scratch space. It
 * starts with a float for each value, in which a run leaves that value's largest magnitude. */
size_t prom_value_bytes(const PromValue *value);
size_t prom_workspace_bytes(const PromProgram *program, int32_t threads);

/* An input is an image in CHW order, which is only read. `team` is NULL for one thread. */
void prom_run(const PromProgram *program, const float *const *inputs, void *workspace,
              PromTeam *team);

/* The same for one operation, after those before it have run. */
void prom_run_one(const PromProgram *program, const float *const *inputs, void *workspace,
                  PromTeam *team, int32_t index);

/* A value of floats, in CHW order. */
void prom_read(const PromProgram *program, const void *workspace, int32_t value, float *image);

/* `count` of those numbers, from the one with the index `first` on, in steps of `stride`. */
void prom_read_some(const PromProgram *program, const void *workspace, int32_t value, int32_t first,
                    int32_t stride, int32_t count, float *numbers);

/* A team starts as prom_team_bytes of zeros. Between runs, prom_set_threads splits the work of
 * later ones for that many threads. The library starts none. The caller's other threads call
 * prom_help with the numbers from 1 up, which keeps them busy until the count is set back to 1.
 * They may come late or not at all, and the results are the same. */
size_t prom_team_bytes(void);
void prom_set_threads(PromTeam *team, int32_t threads);
void prom_help(PromTeam *team, int32_t number);

/* Rows of pixels, each grey, RGB, or RGB and a byte that is ignored. */
enum { PROM_LONGEST_SIDE = 65535 };
typedef struct {
    const uint8_t *pixels;
    PromShape shape;
    size_t row_bytes; /* from the start of one row to that of the next */
} PromFrame;

/* As Preprocessing in preprocessing.py. */
typedef struct {
    PromShape input;
    int32_t cover_height, cover_width;
    bool squashes, pads, is_bicubic;
    float mean[3], deviation[3];
    float border[3]; /* from 0 to 255, where the input is larger than the scaled frame */
} PromPreprocessing;

/* Scales, crops and normalizes a frame to an input. It takes 7 KB of the stack. */
void prom_prepare(const PromKernels *kernels, const PromPreprocessing *steps,
                  const PromFrame *frame, float *input);

#endif
