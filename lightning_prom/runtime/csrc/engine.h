/* The integer engine's interface. native.py mirrors it, and must change with it.
 *
 * A program is an array of operations that read and write the numbered slots of a workspace.
 * It handles one image at a time. Threads may share a program. They share a workspace only
 * through prom_help.
 */
#ifndef PROM_ENGINE_H
#define PROM_ENGINE_H

#include <stddef.h>
#include <stdint.h>

typedef struct PromKernels PromKernels;
typedef struct PromLayer PromLayer;
typedef struct PromWorkspace PromWorkspace;

typedef enum {
    PROM_OK,
    PROM_OUT_OF_MEMORY,
    PROM_WRONG_SHAPE,
    PROM_TOO_SMALL,
    PROM_TOO_LARGE
} PromStatus;
typedef enum {
    PROM_CONVOLVE,
    PROM_MAX_POOL,
    PROM_AVERAGE,
    PROM_GATE, /* multiplies each channel by the residual's one value for it */
    PROM_HARDSIGMOID,
    PROM_HARDSWISH,
    PROM_SIGMOID,
    PROM_SILU,
    PROM_ADD,         /* the residual, either of them repeated along an axis of one pixel */
    PROM_CONCATENATE, /* the source's channels, and then the residual's */
    /* Resizing, as PyTorch's modes do. If there is a residual, it only lends its size. */
    PROM_NEAREST,
    PROM_NEAREST_EXACT,
    PROM_BILINEAR,
    PROM_BILINEAR_ALIGNED
} PromKind;
enum { PROM_NO_SLOT = -1, PROM_SAME = -1 };

typedef struct {
    int32_t channels, height, width;
} PromShape;

/* How a filter slides along one axis, with `before` and `after` pixels of padding. In a
 * convolution both may be PROM_SAME: enough for ceil(length / stride) places,
 * with the odd pixel last. A float layer may also put `gaps` zeros between neighbouring pixels,
 * which makes it a transposed convolution. */
typedef struct {
    int32_t size, stride, dilation, before, after, gaps;
} PromWindow;

/* A resized axis has `factor` times its length, plus `extra`. */
typedef struct {
    int32_t factor, extra;
} PromGrowth;

/* y = sums × the image's scale × scale + bias + residual;  y < 0 ? slope × y : min(y, ceiling)
 * A layer with `float_weights` does not round its input, and the image's scale is 1. */
typedef struct {
    int32_t inputs, outputs, groups;
    PromWindow rows, columns;
    const int8_t *weights;             /* in PyTorch's order, within ±127 */
    const float *scale, *bias, *slope; /* one of each per output */
    float ceiling;
    const float *float_weights; /* in the place of `weights`, or NULL */
} PromConvolution;

/* The target of a convolution may be its source or its residual. That of any other may not. */
typedef struct {
    int32_t kind, source, residual, target;
    const PromLayer *layer;   /* of PROM_CONVOLVE */
    PromWindow rows, columns; /* of PROM_MAX_POOL */
    PromGrowth height, width; /* of a resizing without a residual */
} PromOperation;

/* The kernels that this CPU can run, fastest first, and then NULL. */
const PromKernels *prom_kernels(int32_t index);
const char *prom_kernels_name(const PromKernels *kernels);

/* These return NULL when memory runs out. A layer keeps no pointer into its description. */
PromLayer *prom_layer_new(const PromKernels *kernels, const PromConvolution *convolution);
PromWorkspace *prom_workspace_new(const PromKernels *kernels, int32_t slots);
void prom_layer_free(PromLayer *layer);
void prom_workspace_free(PromWorkspace *workspace);

/* The memory that each holds. A workspace grows in the first run on an image of a new size. */
size_t prom_layer_bytes(const PromLayer *layer);
size_t prom_workspace_bytes(const PromWorkspace *workspace);

/* Between runs: gives back all that a workspace has grown by, and with it the slots' values. */
void prom_workspace_shrink(PromWorkspace *workspace);

/* Between runs: split the work of later runs for this many threads. The library starts none. The
 * caller's other threads call prom_help, which keeps them busy until the number is set back to 1.
 * They may come late or not at all, and the results are the same. */
void prom_set_threads(PromWorkspace *workspace, int32_t threads);
void prom_help(PromWorkspace *workspace);

/* Lends a slot an image in CHW order, which is only read, and must outlive the next run. */
void prom_bind(PromWorkspace *workspace, int32_t slot, const float *image, const PromShape *shape);

/* On an error, `failed` is the index of the operation at fault. */
PromStatus prom_run(PromWorkspace *workspace, const PromOperation *program, int32_t count,
                    int32_t *failed);

/* The shape of a slot, and the values in CHW order of one that a run wrote. */
const PromShape *prom_shape(const PromWorkspace *workspace, int32_t slot);
void prom_read(const PromWorkspace *workspace, int32_t slot, float *image);

/* `count` of those values, from the one with the index `first` on, in steps of `stride`. */
void prom_read_some(const PromWorkspace *workspace, int32_t slot, int32_t first, int32_t stride,
                    int32_t count, float *values);

#endif
