/* Holds every set of kernels that this CPU has against plain loops, without Python, so that it also
 * runs under an emulator. `make test-neon` and `make test-sanitize` build it.
 *
 * Inputs are whole numbers with a peak of 127, so codes equal values and every result is exact.
 * The argument, if any, names kernels that must be among those checked.
 */
#include <math.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"

enum { CASES = 1500 };
enum { IMAGE, RESIDUAL, INPUTS, MOST_VALUES = 12, GAP = 4096 };
static const PromWindow POINT = {1, 1, 1, 0, 0, 0};

static uint64_t state;

static int between(int low, int high) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return low + (int)((state >> 33) % (high - low + 1));
}

static int size_of(PromShape s) { return s.channels * s.height * s.width; }
static int span(PromWindow w) { return (w.size - 1) * w.dilation + 1; }
static int places(int n, PromWindow w) { return (n + w.before + w.after - span(w)) / w.stride + 1; }

/* Each block has exactly its size, so that a sanitizer sees every overrun. It lasts one case. */
static void *blocks[64];
static int block_count;

static void *taken(size_t bytes) {
    if (posix_memalign(&blocks[block_count], PROM_ALIGNMENT, bytes)) abort();
    return memset(blocks[block_count++], 0xff, bytes);
}

/* With `extreme`, every value is the largest, which is the worst case for a narrow sum. */
static float *whole_numbers(int count, int largest, bool extreme, bool is_positive) {
    float *values = taken(count * sizeof(float));
    const int sign = is_positive || between(0, 1) ? 1 : -1;
    for (int i = 0; i < count; i++)
        values[i] = extreme ? sign * largest : between(is_positive ? 0 : -largest, largest);
    values[between(0, count - 1)] = sign * largest;
    return values;
}

static float *filled(int count, float value) {
    float *values = taken(count * sizeof(float));
    for (int i = 0; i < count; i++) values[i] = value;
    return values;
}

static float *channels(int count, float scale, int largest_bias, float slope) {
    float *values = filled(3 * count, scale);
    for (int i = 0; i < count; i++)
        values[count + i] = between(-largest_bias, largest_bias), values[2 * count + i] = slope;
    return values;
}

static int terms_of(PromWeights type) {
    return type == PROM_THREE_TERMS ? 3 : type == PROM_TWO_TERMS ? 2 : type == PROM_TERNARY;
}

static int largest_of(PromWeights type) { return (int[]){127, 1, 4, 13}[terms_of(type)]; }

static const void *stored(const float *weights, int count, PromWeights type) {
    if (type == PROM_FLOAT) return weights; /* the sums stay below 2²⁴, so they are exact too */
    const int terms = terms_of(type), term_size = (count + 4) / 5;
    const int size = terms ? terms * term_size : count;
    uint8_t *bytes = memset(taken(size), 0, size);
    for (int i = count - 1; i >= 0; i--) {
        if (!terms) bytes[i] = (int)weights[i];
        int digits = weights[i] + largest_of(type);
        for (int term = 0; term < terms; term++, digits /= 3)
            bytes[term * term_size + i / 5] = 3 * bytes[term * term_size + i / 5] + digits % 3;
    }
    return bytes;
}

static PromWindow some_window(int size) {
    const int dilation = between(0, 5) ? 1 : 2;
    return (PromWindow){size, between(1, 3), dilation, between(0, size / 2 + !between(0, 5)),
                        between(0, size / 2), 0};
}

static PromOperation some_convolution(bool extreme, const float **weights) {
    const int family = between(0, 3); /* pointwise, depthwise, grouped or dense */
    const int groups = family == 1 ? between(1, 40) : family == 2 ? between(2, 5) : 1;
    const int size = family == 0 ? 1 : between(0, 1) ? 3 : between(1, family == 1 ? 9 : 4);
    PromOperation o = {PROM_CONVOLVE, IMAGE, PROM_NONE, some_window(size), POINT, {0}, NULL, 0};
    o.columns = between(0, 1) ? o.rows : some_window(family ? between(1, 5) : 1);
    if (family == 0 && between(0, 1)) o.rows = o.columns = POINT;
    PromConvolution *c = &o.convolution;
    c->inputs = groups * (family == 0 ? between(1, 600) : family == 1 ? 1 : between(1, 24));
    c->outputs = groups * (family == 1 ? 1 : between(1, family == 2 ? 24 : 70));
    c->groups = groups;
    c->type = between(0, 4) ? between(PROM_INT8, PROM_TERNARY) : PROM_FLOAT;
    if (!between(0, 3)) c->type = between(PROM_TWO_TERMS, PROM_THREE_TERMS);
    c->ceiling = between(0, 3) ? INFINITY : 600;
    c->reads_no_negatives = between(0, 1);
    const int count = c->outputs * c->inputs / groups * o.rows.size * o.columns.size;
    *weights = whole_numbers(count, largest_of(c->type), extreme, false);
    c->weights = stored(*weights, count, c->type);
    const float slope = (float[]){1, 0, 0.25f, -0.5f, 2}[between(0, 4)];
    c->channels = channels(c->outputs, between(0, 1) ? 1 : -1, 1000, slope);
    if (between(0, 1)) { /* powers of two, which keep the results exact */
        float *factors = filled(c->outputs, 1);
        for (int i = 0; i < c->outputs; i++) factors[i] = exp2f(between(-2, 2));
        c->factors = factors;
    }
    return o;
}

static int64_t plain_sum(PromOperation o, const float *weight, const float *image, PromShape in,
                         int output, int y, int x) {
    const PromConvolution c = o.convolution;
    const int inputs = c.inputs / c.groups, first = output / (c.outputs / c.groups) * inputs;
    weight += output * inputs * o.rows.size * o.columns.size;
    int64_t sum = 0;
    for (int input = first; input < first + inputs; input++)
        for (int i = 0; i < o.rows.size; i++)
            for (int j = 0; j < o.columns.size; j++, weight++) {
                const int row = y * o.rows.stride + i * o.rows.dilation - o.rows.before;
                const int column = x * o.columns.stride + j * o.columns.dilation - o.columns.before;
                if (row >= 0 && row < in.height && column >= 0 && column < in.width)
                    sum += (int)*weight * (int)image[(input * in.height + row) * in.width + column];
            }
    return sum;
}

static float *plain_convolution(PromOperation o, const float *weights, const float *const *inputs,
                                PromShape in, PromShape out) {
    const float *scale = o.convolution.channels, *bias = scale + out.channels;
    const float *slope = bias + out.channels;
    float *result = filled(size_of(out), 0);
    for (int i = 0; i < size_of(out); i++) {
        const int n = i / out.width / out.height, row = i / out.width % out.height;
        float y = plain_sum(o, weights, inputs[IMAGE], in, n, row, i % out.width);
        y = y * scale[n] + bias[n] + (o.residual == PROM_NONE ? 0 : inputs[RESIDUAL][i]);
        result[i] = y < 0 ? y * slope[n] : fminf(y, o.convolution.ceiling);
        if (o.convolution.factors) result[i] *= ((const float *)o.convolution.factors)[n];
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

static float peak_of(const float *values, int count) {
    float peak = 1e-5f;
    for (int i = 0; i < count; i++) peak = fmaxf(peak, fabsf(values[i]));
    return peak;
}

/* The program of one case, with what its values of floats must hold. */
static PromOperation operations[MOST_VALUES];
static PromValue values[MOST_VALUES];
static struct {
    const float *numbers;
    float tolerance;
} expected[MOST_VALUES];
static int value_count;

static int add(PromOperation operation, PromValue value, const float *numbers, float tolerance) {
    operations[value_count - INPUTS] = operation;
    values[value_count] = value;
    expected[value_count].numbers = value.storage == PROM_FLOATS ? numbers : NULL;
    expected[value_count].tolerance = tolerance;
    return value_count++;
}

static int add_step(PromKind kind, int source, int other, PromShape shape, const float *numbers,
                    float tolerance) {
    const PromWindow window = kind == PROM_MAX_POOL ? (PromWindow){3, 2, 1, 1, 1, 0} : POINT;
    const PromOperation operation = {kind, source, other, window, window, {0}, NULL, 0};
    return add(operation, (PromValue){.shape = shape}, numbers, tolerance);
}

/* A layer that passes codes on, scaled back. */
static int add_identity(int source, PromStorage storage, const float *numbers) {
    const int n = values[source].shape.channels;
    const PromConvolution c = {
        n, n, n, PROM_INT8, memset(taken(n), 1, n), channels(n, 1, 0, 1), INFINITY, false, 0, NULL};
    const PromValue value = {values[source].shape, storage, storage == PROM_CODES ? 127 : 0, 0};
    const PromOperation operation = {PROM_CONVOLVE, source, PROM_NONE, POINT, POINT, c, NULL, 0};
    return add(operation, value, numbers, 0);
}

static void add_pools(int source, const float *image) {
    const PromShape in = values[source].shape;
    const PromShape out = {in.channels, (in.height + 1) / 2, (in.width + 1) / 2};
    float *means = filled(in.channels, 0);
    for (int i = 0, area = in.height * in.width; i < size_of(in); i++)
        means[i / area] += image[i] / area;
    add_step(PROM_MAX_POOL, source, PROM_NONE, out, plain_max_pool(image, in, out), 0);
    add_step(PROM_AVERAGE, source, PROM_NONE, (PromShape){in.channels, 1, 1}, means,
             1e-4f * peak_of(image, size_of(in)));
}

/* Adds a map to itself, puts the sum behind it, and repeats each pixel twice along both axes. */
static void add_maps(int source, const float *image) {
    const PromShape in = values[source].shape, both = {2 * in.channels, in.height, in.width};
    const PromShape out = {2 * in.channels, 2 * in.height, 2 * in.width};
    float *numbers = filled(size_of(out), 0);
    for (int i = 0; i < size_of(out); i++) {
        const int row = i / out.width / 2, at = row * in.width + i % out.width / 2;
        numbers[i] = at < size_of(in) ? image[at] : 2 * image[at - size_of(in)];
    }
    const int sum = add_step(PROM_ADD, source, source, in, NULL, 0);
    const int joined = add_step(PROM_CONCATENATE, source, sum, both, NULL, 0);
    add_step(PROM_NEAREST, joined, PROM_NONE, out, numbers, 0);
}

static bool holds(const PromProgram *program, const void *workspace, int value) {
    const PromShape shape = values[value].shape;
    const float *wanted = expected[value].numbers;
    float *found = filled(size_of(shape), NAN), *some = filled(shape.channels, NAN);
    const int area = shape.height * shape.width; /* for each channel's last pixel */
    prom_read(program, workspace, value, found);
    prom_read_some(program, workspace, value, area - 1, area, shape.channels, some);
    bool same = true;
    for (int i = 0; i < size_of(shape); i++)
        same &= fabsf(found[i] - wanted[i]) <= expected[value].tolerance;
    for (int i = 0; i < shape.channels; i++) same &= some[i] == found[(i + 1) * area - 1];
    return same;
}

static bool program_passes(const PromKernels *kernels, const float *const *inputs) {
    const PromLayer *layers[MOST_VALUES] = {0};
    PromProgram program = {kernels, INPUTS, value_count - INPUTS, operations, layers, values, 0};
    for (int i = 0; i < value_count; i++) {
        values[i].place = program.value_bytes;
        program.value_bytes += prom_value_bytes(&values[i]) + GAP;
    }
    const bool is_packed = between(0, 1);
    for (const PromOperation *o = operations; !is_packed && o < operations + program.count; o++)
        if (o->kind == PROM_CONVOLVE)
            layers[o - operations] = prom_unpack(kernels, o, taken(prom_layer_bytes(kernels, o)));
    const int threads = between(0, 1) ? 1 : between(2, 5);
    PromTeam *team = memset(taken(prom_team_bytes()), 0, prom_team_bytes());
    prom_set_threads(team, threads); /* and no helper comes */

    PromProgram bound = program;
    bound.kernels = prom_hungriest(strstr(prom_kernels_name(kernels), "avx"));
    const size_t bytes = prom_workspace_bytes(&program, threads);
    char *workspace = taken(bytes), *start = workspace + PROM_ALIGNMENT; /* after the peaks */
    for (const PromValue *value = values; value < values + value_count; value++)
        ASAN_POISON_MEMORY_REGION(start + value->place + prom_value_bytes(value), GAP);
    prom_run(&program, inputs, workspace, team);
    bool passes = bytes <= prom_workspace_bytes(&bound, threads);
    for (int i = INPUTS; i < value_count; i++)
        passes &= !expected[i].numbers || holds(&program, workspace, i);
    return passes;
}

/* One convolution, with each way of storing its input, its residual and its result. */
static bool case_passes(const PromKernels *kernels) {
    const bool extreme = !between(0, 3);
    const float *weights;
    PromOperation o = some_convolution(extreme, &weights);
    const PromConvolution c = o.convolution;
    const PromShape in = {c.inputs, span(o.rows) + between(0, between(0, 3) ? 6 : 30),
                          span(o.columns) + between(0, 18)};
    const PromShape out = {c.outputs, places(in.height, o.rows), places(in.width, o.columns)};
    const float *inputs[] = {whole_numbers(size_of(in), 127, extreme, c.reads_no_negatives),
                             whole_numbers(size_of(out), 127, false, false)};
    const bool rounds = c.type != PROM_FLOAT;
    values[IMAGE] = (PromValue){in, PROM_FLOATS, 127 * between(0, 1), 0};
    values[RESIDUAL] = (PromValue){.shape = out};
    value_count = INPUTS;
    if (between(0, 2))
        o.source = add_identity(IMAGE, rounds * between(0, 1), inputs[IMAGE]);
    else if (rounds && c.groups == 1)
        values[IMAGE].storage = PROM_IMAGE;
    if (between(0, 1))
        o.residual = add_identity(RESIDUAL, rounds * between(0, 1), inputs[RESIDUAL]);

    /* A fixed peak is 127 times a power of two, so that scaling is exact. Some values clip. */
    const float *numbers = plain_convolution(o, weights, inputs, in, out);
    const float own = peak_of(numbers, size_of(out));
    const float fixed = between(0, 2) ? 127 * exp2f(ilogbf(own + 1) - 7) : 0;
    const PromStorage storage = fixed && between(0, 2) ? PROM_CODES : PROM_FLOATS;
    const int result = add(o, (PromValue){out, storage, fixed, 0}, numbers, 0);
    if (storage == PROM_FLOATS) add_pools(result, numbers), add_maps(result, numbers);

    /* The next layer's codes show whether the peak and the rounding are right. */
    float *rounded = filled(size_of(out), 0), peak = fixed ? fixed : own;
    for (int i = 0; i < size_of(out); i++)
        rounded[i] = fmaxf(-127, fminf(127, rintf(numbers[i] * (127 / peak)))) * (peak / 127);
    add_identity(result, PROM_FLOATS, rounded);
    const bool passes = program_passes(kernels, inputs);
    while (block_count) free(blocks[--block_count]);
    return passes;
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
