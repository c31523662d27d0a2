/* Runs a program: checks each operation's shapes, finds it room, and calls its kernels. */
#include "internal.h"

#define EPSILON 1e-5f /* as in quantizers.py */

const PromKernels *prom_kernels(int32_t index) {
    static const PromKernels *const all[] = {
#if defined(__x86_64__)
        &prom_avx512_vnni,
#if HAS_AVX_VNNI_KERNELS
        &prom_avx_vnni,
#endif
        &prom_avx2,
#elif defined(__aarch64__)
        &prom_neon_dot,
        &prom_neon,
#endif
        &prom_portable,
    };
    for (size_t i = 0; i < sizeof all / sizeof *all; i++)
        if (all[i]->supported() && index-- == 0) return all[i];
    return NULL;
}

const char *prom_kernels_name(const PromKernels *kernels) { return kernels->name; }

PromWorkspace *prom_workspace_new(const PromKernels *kernels, int32_t slots) {
    PromWorkspace *workspace = calloc(1, sizeof(PromWorkspace) + slots * sizeof(Tensor));
    if (!workspace) return NULL;
    workspace->kernels = kernels;
    workspace->team.size = 1;
    workspace->slot_count = slots;
    return workspace;
}

static void empty(Buffer *buffer) {
    release(buffer->data);
    *buffer = (Buffer){0};
}

void prom_workspace_shrink(PromWorkspace *workspace) {
    for (int i = 0; i < workspace->slot_count; i++) empty(&workspace->slots[i].planes);
    empty(&workspace->codes);
    empty(&workspace->tables);
    empty(&workspace->spare);
}

void prom_workspace_free(PromWorkspace *workspace) {
    prom_workspace_shrink(workspace);
    free(workspace);
}

size_t prom_workspace_bytes(const PromWorkspace *workspace) {
    size_t bytes = sizeof *workspace + workspace->spare.capacity;
    for (int i = 0; i < workspace->slot_count; i++)
        bytes += sizeof(Tensor) + workspace->slots[i].planes.capacity;
    return bytes + workspace->codes.capacity + workspace->tables.capacity;
}

/* Buffers only grow, so nothing is allocated after the first image of a size. */
static void *reserve(Buffer *buffer, size_t size) {
    if (size > buffer->capacity) {
        release(buffer->data);
        buffer->data = allocate(size);
        buffer->capacity = buffer->data ? size : 0;
    }
    return buffer->data;
}

static size_t planes_size(PromShape shape, int lanes) {
    return divide_up(shape.channels, lanes) * area(shape) * lanes * sizeof(float);
}

void prom_bind(PromWorkspace *workspace, int32_t slot, const float *image, const PromShape *shape) {
    Tensor *tensor = &workspace->slots[slot];
    tensor->shape = *shape;
    tensor->chw = image;
    tensor->peak = workspace->kernels->peak(image, shape->channels * area(*shape));
}

const PromShape *prom_shape(const PromWorkspace *workspace, int32_t slot) {
    return &workspace->slots[slot].shape;
}

void prom_read(const PromWorkspace *workspace, int32_t slot, float *image) {
    const PromShape shape = workspace->slots[slot].shape;
    const float *planes = workspace->slots[slot].planes.data;
    const int lanes = workspace->kernels->lanes;
    for (int channel = 0; channel < shape.channels; channel++) {
        const float *from = planes + channel_start(shape, channel, lanes);
        for (size_t pixel = 0; pixel < area(shape); pixel++) *image++ = from[pixel * lanes];
    }
}

void prom_read_some(const PromWorkspace *workspace, int32_t slot, int32_t first, int32_t stride,
                    int32_t count, float *values) {
    const PromShape shape = workspace->slots[slot].shape;
    const float *planes = workspace->slots[slot].planes.data;
    const int32_t lanes = workspace->kernels->lanes, size = area(shape);
    for (int32_t i = 0; i < count; i++) {
        const int32_t at = first + i * stride;
        values[i] = planes[channel_start(shape, at / size, lanes) + (size_t)(at % size) * lanes];
    }
}

/* Copies a bound image into planes. Only `encode` can do without. */
static bool make_planes(Tensor *tensor, int lanes) {
    const PromShape shape = tensor->shape;
    const float *image = tensor->chw;
    if (!image) return true;
    float *planes = reserve(&tensor->planes, planes_size(shape, lanes));
    if (!planes) return false;
    memset(planes, 0, planes_size(shape, lanes));
    for (int channel = 0; channel < shape.channels; channel++) {
        float *to = planes + channel_start(shape, channel, lanes);
        for (size_t pixel = 0; pixel < area(shape); pixel++) to[pixel * lanes] = *image++;
    }
    tensor->chw = NULL;
    return true;
}

/* How many places a window has along an axis. */
static int places(int length, PromWindow w) {
    const size_t span = (size_t)(w.size - 1) * w.dilation + 1;
    return length < 1 || padded(length, w) < span ? 0 : (padded(length, w) - span) / w.stride + 1;
}

static PromWindow resolved(PromWindow w, int length) {
    if (w.before != PROM_SAME) return w;
    const int64_t needed = (int64_t)(w.size - 1) * w.dilation - (length - 1) % w.stride;
    const int32_t total = needed > 0 ? needed : 0;
    w.before = total / 2;
    w.after = total - w.before;
    return w;
}

static bool same(PromShape a, PromShape b) {
    return a.channels == b.channels && a.height == b.height && a.width == b.width;
}

/* Makes room for a layer's input codes, and works out where each of its windows and steps is. */
static PromStatus lay_out(PromWorkspace *workspace, const PromLayer *layer, const Tensor *source,
                          PromShape shape, Codes *codes) {
    const PromWindow rows = layer->rows, columns = layer->columns;
    const size_t channels = source->chw ? WORD : workspace->kernels->lanes; /* in a plane */
    const size_t pixel_size = layer->is_float ? channels * sizeof(float) : channels;
    const size_t row_size = padded(source->shape.width, columns) * pixel_size;
    /* An odd number of cache lines, or the planes would all compete for the same cache sets. */
    const size_t lines = divide_up(padded(source->shape.height, rows) * row_size, CACHE_LINE) | 1;
    const size_t plane_size = lines * CACHE_LINE, planes = divide_up(layer->inputs, channels);
    const size_t steps = planes * (pixel_size / WORD) * rows.size * columns.size;
    if (plane_size > UINT32_MAX / planes) return PROM_TOO_LARGE;

    uint8_t *bytes = reserve(&workspace->codes, planes * plane_size);
    uint32_t *entry = reserve(&workspace->tables, (area(shape) + steps) * sizeof(uint32_t));
    if (!bytes || !entry) return PROM_OUT_OF_MEMORY;
    *codes = (Codes){bytes, plane_size, row_size, pixel_size, entry, entry + area(shape)};

    const uint32_t down = rows.stride * row_size, right = columns.stride * pixel_size;
    for (int y = 0; y < shape.height; y++)
        for (int x = 0; x < shape.width; x++) *entry++ = y * down + x * right;
    for (size_t plane = 0; plane < planes; plane++)
        for (size_t byte = 0; byte < pixel_size; byte += WORD)
            for (size_t y = 0; y < (size_t)rows.size; y++)
                for (size_t x = 0; x < (size_t)columns.size; x++)
                    *entry++ = plane * plane_size + y * rows.dilation * row_size +
                               x * columns.dilation * pixel_size + byte;
    return PROM_OK;
}

static PromStatus run_dense(PromWorkspace *workspace, Job job, Tensor *target) {
    const PromKernels *kernels = workspace->kernels;
    const PromShape shape = job.output.shape;
    const PromStatus status = lay_out(workspace, job.layer, job.source, shape, &job.codes);
    if (status != PROM_OK) return status;
    const bool is_float = job.layer->is_float;
    prom_share(&workspace->team, is_float ? kernels->copy_padded : kernels->encode, &job);
    /* Only now, since growing the target may free the source. */
    job.output.planes = reserve(&target->planes, planes_size(shape, kernels->lanes));
    if (!job.output.planes) return PROM_OUT_OF_MEMORY;
    Kernel *kernel = is_float ? kernels->convolve_floats : kernels->convolve;
    target->peak = prom_share(&workspace->team, kernel, &job);
    return PROM_OK;
}

static PromStatus run_depthwise(PromWorkspace *workspace, Job job, Tensor *target) {
    const int lanes = workspace->kernels->lanes, parts = workspace->team.size;
    const size_t line_size = padded(job.source->shape.width, job.layer->columns) * lanes * WORD;
    const size_t size = divide_up(job.layer->rows.size, WORD) * line_size;
    job.codes.plane_size = parts > 1 ? divide_up(size, CACHE_LINE) * CACHE_LINE : size;
    job.codes.bytes = reserve(&workspace->codes, parts * job.codes.plane_size);

    /* Smaller planes would land on those that another thread has yet to read. */
    const bool collides =
        parts > 1 && target == job.source && area(job.output.shape) != area(target->shape);
    Buffer *buffer = collides ? &workspace->spare : &target->planes;
    job.output.planes = reserve(buffer, planes_size(job.output.shape, lanes));
    if (!job.codes.bytes || !job.output.planes) return PROM_OUT_OF_MEMORY;
    target->peak = prom_share(&workspace->team, workspace->kernels->depthwise, &job);
    const Buffer written = *buffer;
    *buffer = target->planes;
    target->planes = written;
    return PROM_OK;
}

static PromStatus convolve(PromWorkspace *workspace, const PromOperation *operation) {
    const int lanes = workspace->kernels->lanes;
    Tensor *source = &workspace->slots[operation->source];
    Tensor *target = &workspace->slots[operation->target];
    PromLayer sized = *operation->layer; /* a copy, since threads share the layer */
    sized.rows = resolved(sized.rows, source->shape.height);
    sized.columns = resolved(sized.columns, source->shape.width);
    const PromLayer *layer = &sized;
    const PromShape shape = {layer->outputs, places(source->shape.height, layer->rows),
                             places(source->shape.width, layer->columns)};
    if (source->shape.channels != layer->inputs) return PROM_WRONG_SHAPE;
    if (area(shape) == 0) return PROM_TOO_SMALL;

    /* An image with an infinity or a NaN has no scale, and all its outputs are NaN. */
    const float peak = isfinite(source->peak) ? fmaxf(source->peak, EPSILON) : NAN;
    Job job = {.layer = layer, .source = source, .gain = 127 / peak};
    job.output = (Output){.shape = shape, .image_scale = peak / 127};
    if (layer->is_float && !isnan(peak)) job.output.image_scale = 1;
    if (operation->residual != PROM_NO_SLOT) {
        Tensor *residual = &workspace->slots[operation->residual];
        if (!same(residual->shape, shape)) return PROM_WRONG_SHAPE;
        if (!make_planes(residual, lanes)) return PROM_OUT_OF_MEMORY;
        job.output.residual = residual->planes.data;
    }
    const bool needs_planes = layer->depthwise || layer->is_float;
    if (needs_planes && !make_planes(source, lanes)) return PROM_OUT_OF_MEMORY;
    const PromStatus status = (layer->depthwise ? run_depthwise : run_dense)(workspace, job, target);
    if (status != PROM_OK) return status;
    target->shape = shape;
    target->chw = NULL;
    return PROM_OK;
}

/* The length of an axis along which either of two maps may have one pixel, or 0. */
static int broadcast(int a, int b) { return a == b || b == 1 ? a : a == 1 ? b : 0; }

/* Any operation but a convolution. */
static PromStatus in_floats(PromWorkspace *workspace, const PromOperation *operation) {
    const PromKernels *kernels = workspace->kernels;
    Tensor *source = &workspace->slots[operation->source];
    Tensor *target = &workspace->slots[operation->target];
    const bool is_alone = operation->residual == PROM_NO_SLOT;
    Tensor *other = is_alone ? source : &workspace->slots[operation->residual];
    PromShape shape = source->shape;
    const PromShape theirs = other->shape;
    Job job = {.kind = operation->kind, .source = source, .other = other};
    Kernel *kernel = kernels->curve;
    if (job.kind == PROM_MAX_POOL) {
        kernel = kernels->max_pool;
        shape.height = places(shape.height, job.rows = operation->rows);
        shape.width = places(shape.width, job.columns = operation->columns);
    } else if (job.kind == PROM_AVERAGE) {
        kernel = kernels->average;
        shape.height = shape.width = 1;
    } else if (job.kind == PROM_GATE || job.kind == PROM_ADD) {
        kernel = kernels->combine;
        shape.height = broadcast(shape.height, theirs.height);
        shape.width = broadcast(shape.width, theirs.width);
        if (shape.channels != theirs.channels || area(shape) == 0) return PROM_WRONG_SHAPE;
    } else if (job.kind == PROM_CONCATENATE) {
        kernel = kernels->concatenate;
        shape.channels += theirs.channels;
        if (shape.height != theirs.height || shape.width != theirs.width) return PROM_WRONG_SHAPE;
    } else if (job.kind >= PROM_NEAREST) {
        kernel = kernels->resize;
        const PromGrowth height = operation->height, width = operation->width;
        shape.height = is_alone ? shape.height * height.factor + height.extra : theirs.height;
        shape.width = is_alone ? shape.width * width.factor + width.extra : theirs.width;
        other = source; /* it lent only its size, and needs no planes */
    }
    if (area(shape) == 0) return PROM_TOO_SMALL;

    job.output.shape = shape;
    job.output.planes = reserve(&target->planes, planes_size(shape, kernels->lanes));
    if (!job.output.planes || !make_planes(source, kernels->lanes) ||
        !make_planes(other, kernels->lanes))
        return PROM_OUT_OF_MEMORY;
    target->peak = prom_share(&workspace->team, kernel, &job);
    target->shape = shape;
    target->chw = NULL;
    return PROM_OK;
}

PromStatus prom_run(PromWorkspace *workspace, const PromOperation *program, int32_t count,
                    int32_t *failed) {
    for (int32_t i = 0; i < count; i++) {
        const PromOperation *operation = &program[i];
        const PromStatus status =
            (operation->kind == PROM_CONVOLVE ? convolve : in_floats)(workspace, operation);
        if (status != PROM_OK) {
            *failed = i;
            return status;
        }
    }
    return PROM_OK;
}
