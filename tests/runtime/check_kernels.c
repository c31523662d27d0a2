/* Holds every set of kernels that this CPU has against plain loops, without Python, so that it also
 * runs under an emulator. `make test-neon` and `make test-sanitize` build it.
 *
 * Inputs are whole numbers with a peak of 127, so codes equal values and every result is exact.
 * The argument, if any, names kernels that must be among those checked.
 */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"

enum { CASES = 1500 };
enum { IMAGE, RESIDUAL, RESULT, POOLED, MEAN, JOINED, SLOTS };
static const PromWindow POINT = {1, 1, 1, 0, 0, 0};

static uint64_t state;

static int between(int low, int high) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return low + (int)((state >> 33) % (high - low + 1));
}

static int size_of(PromShape s) { return s.channels * s.height * s.width; }
static int span(PromWindow w) { return (w.size - 1) * w.dilation + 1; }
static int places(int n, PromWindow w) { return (n + w.before + w.after - span(w)) / w.stride + 1; }

/* With `extreme`, every value is the largest, which is the worst case for a narrow sum. */
static float *whole_numbers(int count, int largest, bool extreme) {
    float *values = malloc(count * sizeof(float));
    const int sign = between(0, 1) ? 1 : -1;
    for (int i = 0; i < count; i++)
        values[i] = extreme ? sign * largest : between(-largest, largest);
    values[between(0, count - 1)] = sign * largest;
    return values;
}

static float *filled(int count, float value) {
    float *values = malloc(count * sizeof(float));
    for (int i = 0; i < count; i++) values[i] = value;
    return values;
}

static PromWindow some_window(int size) {
    const int dilation = between(0, 5) ? 1 : 2;
    return (PromWindow){size, between(1, 3), dilation, between(0, size / 2 + !between(0, 5)),
                        between(0, size / 2), 0};
}

static PromConvolution some_convolution(bool extreme) {
    const int family = between(0, 3); /* pointwise, depthwise, grouped or dense */
    const int groups = family == 1 ? between(1, 40) : family == 2 ? between(2, 5) : 1;
    const int size = family == 0 ? 1 : between(0, 1) ? 3 : between(1, family == 1 ? 9 : 4);
    PromConvolution c = {
        .inputs = groups * (family == 0 ? between(1, 600) : family == 1 ? 1 : between(1, 24)),
        .outputs = groups * (family == 1 ? 1 : between(1, family == 2 ? 24 : 70)),
        .groups = groups,
        .rows = some_window(size),
        .columns = some_window(between(0, 3) || family == 0 ? size : between(1, 5)),
        .ceiling = between(0, 3) ? INFINITY : 600,
    };
    const int count = c.outputs * c.inputs / groups * c.rows.size * c.columns.size;
    float *values = whole_numbers(count, between(0, 1) ? 1 : 127, extreme);
    int8_t *weights = malloc(count);
    for (int i = 0; i < count; i++) weights[i] = (int8_t)values[i];
    c.weights = weights;
    if (between(0, 3))
        free(values);
    else
        c.float_weights = values; /* the sums stay below 2²⁴, so they are exact as floats too */
    c.scale = filled(c.outputs, between(0, 1) ? 1 : -1);
    c.bias = whole_numbers(c.outputs, 1000, false);
    c.slope = filled(c.outputs, (float[]){1, 0, 0.25f, -0.5f, 2}[between(0, 4)]);
    return c;
}

/* A layer that passes codes on, scaled back. */
static PromConvolution identity(int channels) {
    int8_t *weights = memset(malloc(channels), 1, channels);
    return (PromConvolution){channels,
                             channels,
                             channels,
                             POINT,
                             POINT,
                             weights,
                             filled(channels, 1),
                             filled(channels, 0),
                             filled(channels, 1),
                             INFINITY,
                             NULL};
}

static void release(PromConvolution c) {
    free((void *)c.weights), free((void *)c.scale), free((void *)c.bias), free((void *)c.slope);
    free((void *)c.float_weights);
}

static int64_t plain_sum(PromConvolution c, const float *image, PromShape in, int output, int y,
                         int x) {
    const int inputs = c.inputs / c.groups, first = output / (c.outputs / c.groups) * inputs;
    const int8_t *weight = c.weights + output * inputs * c.rows.size * c.columns.size;
    int64_t sum = 0;
    for (int input = first; input < first + inputs; input++)
        for (int i = 0; i < c.rows.size; i++)
            for (int j = 0; j < c.columns.size; j++, weight++) {
                const int row = y * c.rows.stride + i * c.rows.dilation - c.rows.before;
                const int column = x * c.columns.stride + j * c.columns.dilation - c.columns.before;
                if (row >= 0 && row < in.height && column >= 0 && column < in.width)
                    sum += *weight * (int)image[(input * in.height + row) * in.width + column];
            }
    return sum;
}

static float *plain_convolution(PromConvolution c, const float *image, PromShape in, PromShape out,
                                const float *residual) {
    float *result = filled(size_of(out), 0);
    for (int i = 0; i < size_of(out); i++) {
        const int output = i / out.width / out.height;
        float y = plain_sum(c, image, in, output, i / out.width % out.height, i % out.width);
        y = y * c.scale[output] + c.bias[output] + (residual ? residual[i] : 0);
        result[i] = y < 0 ? y * c.slope[output] : fminf(y, c.ceiling);
    }
    return result;
}

/* Of 3×3 windows with a stride of 2 and a padding of 1. */
static float *plain_max_pool(const float *image, PromShape in, PromShape out) {
    float *result = filled(size_of(out), -INFINITY);
    for (int i = 0; i < size_of(in); i++) {
        const int channel = i / in.width / in.height;
        const int y = i / in.width % in.height, x = i % in.width;
        for (int row = y / 2; row <= (y + 1) / 2 && row < out.height; row++)
            for (int column = x / 2; column <= (x + 1) / 2 && column < out.width; column++) {
                float *best = &result[(channel * out.height + row) * out.width + column];
                *best = fmaxf(*best, image[i]);
            }
    }
    return result;
}

static void round_to_codes(float *values, int count) {
    float peak = 1e-5f;
    for (int i = 0; i < count; i++) peak = fmaxf(peak, fabsf(values[i]));
    for (int i = 0; i < count; i++) values[i] = rintf(values[i] * (127 / peak)) * (peak / 127);
}

static PromOperation step(PromKind kind, int source, int residual, int target) {
    return (PromOperation){kind, source, residual, target, NULL, POINT, POINT, {2, 0}, {2, 0}};
}

static bool run(PromWorkspace *workspace, PromOperation operation) {
    return prom_run(workspace, &operation, 1, &(int32_t){0}) == PROM_OK;
}

static bool convolve(const PromKernels *kernels, PromWorkspace *workspace, PromConvolution c,
                     int source, int residual, int target) {
    PromLayer *layer = prom_layer_new(kernels, &c);
    PromOperation operation = step(PROM_CONVOLVE, source, residual, target);
    operation.layer = layer;
    const bool ran = run(workspace, operation);
    prom_layer_free(layer);
    release(c);
    return ran;
}

static bool holds(const PromWorkspace *workspace, int slot, PromShape shape, const float *expected,
                  float tolerance) {
    if (memcmp(prom_shape(workspace, slot), &shape, sizeof shape)) return false;
    float *values = filled(size_of(shape), NAN);
    prom_read(workspace, slot, values);
    bool same = true;
    for (int i = 0; i < size_of(shape); i++) same &= fabsf(values[i] - expected[i]) <= tolerance;
    free(values);
    return same;
}

static bool pools_agree(PromWorkspace *workspace, int slot, PromShape in, const float *image) {
    const PromWindow window = {3, 2, 1, 1, 1, 0};
    const PromShape out = {in.channels, places(in.height, window), places(in.width, window)};
    float *maxima = plain_max_pool(image, in, out), *means = filled(in.channels, 0), peak = 0;
    for (int i = 0, area = in.height * in.width; i < size_of(in); i++) {
        means[i / area] += image[i] / area;
        peak = fmaxf(peak, fabsf(image[i]));
    }
    PromOperation pool = step(PROM_MAX_POOL, slot, PROM_NO_SLOT, POOLED);
    pool.rows = pool.columns = window;
    const bool agree = run(workspace, pool) && holds(workspace, POOLED, out, maxima, 0) &&
                       run(workspace, step(PROM_AVERAGE, slot, PROM_NO_SLOT, MEAN)) &&
                       holds(workspace, MEAN, (PromShape){in.channels, 1, 1}, means, 1e-4f * peak);
    free(maxima), free(means);
    return agree;
}

/* Adds a map to itself, puts the sum behind it, and repeats each pixel twice along both axes. */
static bool maps_agree(PromWorkspace *workspace, int slot, PromShape in, const float *image) {
    const PromShape out = {2 * in.channels, 2 * in.height, 2 * in.width};
    float *expected = filled(size_of(out), 0), *some = filled(out.channels, NAN);
    for (int i = 0; i < size_of(out); i++) {
        const int row = i / out.width / 2, at = row * in.width + i % out.width / 2;
        expected[i] = at < size_of(in) ? image[at] : 2 * image[at - size_of(in)];
    }
    bool agree = run(workspace, step(PROM_ADD, slot, slot, POOLED)) &&
                 run(workspace, step(PROM_CONCATENATE, slot, POOLED, JOINED)) &&
                 run(workspace, step(PROM_NEAREST, JOINED, PROM_NO_SLOT, POOLED)) &&
                 holds(workspace, POOLED, out, expected, 0);
    const int area = out.height * out.width; /* each channel's last pixel */
    if (agree) prom_read_some(workspace, POOLED, area - 1, area, out.channels, some);
    for (int i = 0; i < out.channels; i++) agree &= some[i] == expected[(i + 1) * area - 1];
    free(expected), free(some);
    return agree;
}

/* A new workspace has buffers of exactly the size needed, so a sanitizer sees every overrun. */
static bool case_passes(const PromKernels *kernels) {
    const bool extreme = !between(0, 3);
    const PromConvolution c = some_convolution(extreme);
    const PromShape in = {c.inputs, span(c.rows) + between(0, 6), span(c.columns) + between(0, 18)};
    const PromShape out = {c.outputs, places(in.height, c.rows), places(in.width, c.columns)};
    float *image = whole_numbers(size_of(in), 127, extreme);
    float *residual = between(0, 1) ? whole_numbers(size_of(out), 1000, false) : NULL;
    float *expected = plain_convolution(c, image, in, out, residual);
    const int target = between(IMAGE, RESULT);

    PromWorkspace *workspace = prom_workspace_new(kernels, SLOTS);
    prom_set_threads(workspace, between(0, 1) ? 1 : between(2, 5)); /* and no helper comes */
    prom_bind(workspace, IMAGE, image, &in);
    if (residual) prom_bind(workspace, RESIDUAL, residual, &out);
    /* Half of the time, the input is another layer's output rather than the caller's image. */
    bool ok = true;
    if (between(0, 1))
        ok = convolve(kernels, workspace, identity(c.inputs), IMAGE, PROM_NO_SLOT, IMAGE);
    ok &= convolve(kernels, workspace, c, IMAGE, residual ? RESIDUAL : PROM_NO_SLOT, target);
    ok = ok && holds(workspace, target, out, expected, 0) &&
         pools_agree(workspace, target, out, expected) &&
         maps_agree(workspace, target, out, expected);
    /* The next layer's codes show whether the peak and the rounding are right. */
    round_to_codes(expected, size_of(out));
    ok = ok && convolve(kernels, workspace, identity(c.outputs), target, PROM_NO_SLOT, target) &&
         holds(workspace, target, out, expected, 0);
    prom_workspace_free(workspace);
    free(image), free(residual), free(expected);
    return ok;
}

int main(int count, char **arguments) {
    bool found = count < 2;
    const PromKernels *kernels;
    for (int index = 0; (kernels = prom_kernels(index)); index++) {
        const char *name = prom_kernels_name(kernels);
        found = found || !strcmp(name, arguments[1]);
        for (int seed = 0; seed < CASES; seed++) {
            state = seed;
            if (!case_passes(kernels)) {
                printf("%s: case %d differs from the plain loops\n", name, seed);
                return 1;
            }
        }
        printf("%s: %d cases equal the plain loops\n", name, CASES);
    }
    if (!found) printf("%s: not available on this CPU\n", arguments[1]);
    return !found;
}
