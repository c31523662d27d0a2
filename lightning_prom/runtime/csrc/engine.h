/* The integer engine's interface. native.py mirrors it, and must change with it.
 *
 * A program is an array of operations that read and write the numbered slots of a workspace.
 * It handles one image at a time. Threads may share a program, but not a workspace.
 */
#ifndef PROM_ENGINE_H
#define PROM_ENGINE_H

#include <stdint.h>

typedef struct Kernels Kernels;
typedef struct Layer Layer;
typedef struct Workspace Workspace;

typedef enum { OK, OUT_OF_MEMORY, WRONG_SHAPE, TOO_SMALL, TOO_LARGE } Status;
typedef enum { CONVOLVE, MAX_POOL, AVERAGE } Kind;
enum { NO_SLOT = -1 };

typedef struct {
    int32_t channels, height, width;
} Shape;

/* How a filter slides along one axis, with `before` and `after` pixels of padding. */
typedef struct {
    int32_t size, stride, dilation, before, after;
} Window;

/* y = sums × the image's scale × scale + bias + residual;  y < 0 ? slope × y : min(y, ceiling) */
typedef struct {
    int32_t inputs, outputs, groups;
    Window rows, columns;
    const int8_t *weights;             /* in PyTorch's order, within ±127 */
    const float *scale, *bias, *slope; /* one of each per output */
    float ceiling;
} Convolution;

/* The target of a convolution may be its source or its residual. That of a pool may not. */
typedef struct {
    int32_t kind, source, residual, target;
    const Layer *layer;   /* of CONVOLVE */
    Window rows, columns; /* of MAX_POOL */
} Operation;

/* The kernels that this CPU can run, fastest first, and then NULL. */
const Kernels *prom_kernels(int32_t index);
const char *prom_kernels_name(const Kernels *kernels);

/* These return NULL when memory runs out. A layer keeps no pointer into its Convolution. */
Layer *prom_layer_new(const Kernels *kernels, const Convolution *convolution);
Workspace *prom_workspace_new(const Kernels *kernels, int32_t slots);
void prom_layer_free(Layer *layer);
void prom_workspace_free(Workspace *workspace);

/* Lends a slot an image in CHW order, which is only read, and must outlive the next run. */
void prom_bind(Workspace *workspace, int32_t slot, const float *image, const Shape *shape);

/* On an error, `failed` is the index of the operation at fault. */
Status prom_run(Workspace *workspace, const Operation *program, int32_t count, int32_t *failed);

/* The shape of a slot, and the values in CHW order of one that a run wrote. */
const Shape *prom_shape(const Workspace *workspace, int32_t slot);
void prom_read(const Workspace *workspace, int32_t slot, float *image);

#endif
