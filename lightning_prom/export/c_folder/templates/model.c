/* Hands the program in weights.c to the engine. */
#include "model.h"

#include "engine/floats.h"
#include "weights.h"

#if MODEL_INTEGER
/* An arena holds this, and then the maps. */
struct Model {
    _Alignas(PROM_ALIGNMENT) void *arena;
};

Model *model_in(void *arena, size_t bytes) {
    if (!arena || bytes < MODEL_ARENA_BYTES) return NULL;
    Model *model = (Model *)((char *)arena + -(uintptr_t)arena % PROM_ALIGNMENT);
    model->arena = arena;
    return model;
}

size_t model_best_bytes(void) { return MODEL_ARENA_BYTES; }

static void run(Model *model, const void *input, bool is_pixels) {
    prom_run_integers(&prom_integer_program, input, is_pixels, (uint8_t *)(model + 1));
}

static void read_slice(const Model *model, const ModelSlice *s, float *numbers) {
    const PromMap *map = &prom_integer_program.maps[s->value];
    prom_read_map(map, (const uint8_t *)(model + 1), s->first, s->stride, s->count, numbers);
}

#else
/* An arena holds this, the workspace, and then the layers that fit. */
struct Model {
    _Alignas(PROM_ALIGNMENT) PromProgram program;
    const PromLayer *layers[MODEL_STEPS];
    void *arena;
#if MODEL_TAKES_PIXELS
    float input[MODEL_INPUTS];
#endif
};

static PromProgram packed_program(void) {
    PromProgram program = prom_float_programs[0];
    program.kernels = prom_kernels(0);
    return program;
}

static size_t layer_bytes(const PromProgram *program, int index) {
    const PromOperation *operation = &program->operations[index];
    return operation->kind == PROM_CONVOLVE ? prom_layer_bytes(program->kernels, operation) : 0;
}

Model *model_in(void *arena, size_t bytes) {
    const PromProgram program = packed_program();
    const size_t skipped = -(uintptr_t)arena % PROM_ALIGNMENT;
    size_t used = skipped + sizeof(Model) + prom_workspace_bytes(&program, 1);
    if (!arena || bytes < used) return NULL;
    Model *model = (Model *)((char *)arena + skipped);
    model->arena = arena;
    model->program = program;
    model->program.layers = model->layers;
    for (int i = 0; i < MODEL_STEPS; i++) {
        const size_t needed = layer_bytes(&program, i);
        model->layers[i] = NULL;
        if (!needed || needed > bytes - used) continue;
        model->layers[i] =
            prom_unpack(program.kernels, program.operations + i, (char *)arena + used);
        used += needed;
    }
    return model;
}

size_t model_best_bytes(void) {
    const PromProgram program = packed_program();
    size_t bytes = PROM_ALIGNMENT + sizeof(Model) + prom_workspace_bytes(&program, 1);
    for (int i = 0; i < MODEL_STEPS; i++) bytes += layer_bytes(&program, i);
    return bytes;
}

static void run(Model *model, const void *input, bool is_pixels) {
    const float *floats = input;
#if MODEL_TAKES_PIXELS
    if (is_pixels) model_normalize(input, model->input), floats = model->input;
#else
    (void)is_pixels;
#endif
    prom_run(&model->program, &floats, model + 1, NULL);
}

static void read_slice(const Model *model, const ModelSlice *s, float *numbers) {
    prom_read_some(&model->program, model + 1, s->value, s->first, s->stride, s->count, numbers);
}
#endif

#if __STDC_HOSTED__
#include <stdlib.h>

Model *model_new(void) {
    const size_t bytes = model_best_bytes();
    return model_in(malloc(bytes), bytes);
}

void model_free(Model *model) { free(model ? model->arena : NULL); }
#endif

#if MODEL_TAKES_PHOTOS
static bool is_side(int length) { return length >= 1 && length <= PROM_LONGEST_SIDE; }

static bool is_sound(const PromFrame *frame) {
    const PromShape shape = frame->shape;
    if (shape.channels != 1 && shape.channels != 3 && shape.channels != 4) return false;
    if (!is_side(shape.width) || !is_side(shape.height)) return false;
    return frame->row_bytes >= (size_t)shape.width * shape.channels;
}

static float normalized(uint8_t value, int channel) {
    const PromPreprocessing *steps = &prom_preprocessing;
    return (value / 255.0f - steps->mean[channel]) / steps->deviation[channel];
}

bool model_prepare(const Model *model, const uint8_t *pixels, int width, int height, int channels,
                   size_t row_bytes, float *input) {
    const PromFrame frame = {pixels, {channels, height, width}, row_bytes};
    if (!is_sound(&frame)) return false;
#if MODEL_INTEGER /* each byte waits in the float that it becomes */
    enum { AREA = MODEL_HEIGHT * MODEL_WIDTH };
    (void)model;
    prom_resize(&prom_preprocessing, &frame, (uint8_t *)input, sizeof *input, AREA * sizeof *input);
    for (int channel = 0; channel < MODEL_CHANNELS; channel++)
        for (size_t i = 0; i < AREA; i++, input++) *input = normalized(*(uint8_t *)input, channel);
#else
    prom_prepare(model->program.kernels, &prom_preprocessing, &frame, input);
#endif
    return true;
}

bool model_resize(const uint8_t *pixels, int width, int height, int channels, size_t row_bytes,
                  uint8_t *picture) {
    const PromFrame frame = {pixels, {channels, height, width}, row_bytes};
    if (!is_sound(&frame)) return false;
    prom_resize(&prom_preprocessing, &frame, picture, MODEL_CHANNELS, 1);
    return true;
}

void model_normalize(const uint8_t *picture, float *input) {
    for (int channel = 0; channel < MODEL_CHANNELS; channel++)
        for (size_t i = channel; i < MODEL_INPUTS; i += MODEL_CHANNELS)
            *input++ = normalized(picture[i], channel);
}

/* From 0 to 255. With one channel they must be whole, since a spectrum is positive too. */
static bool are_raw_pixels(const float *input) {
    for (const float *x = input; x < input + MODEL_INPUTS; x++)
        if (*x < 0 || *x > 255 || (MODEL_CHANNELS == 1 && *x != (int)*x)) return false;
    return true;
}

/* As Preprocessing.check_values. */
static bool is_in_range(const float *input) {
    uint32_t peak = 0;
    for (size_t i = 0; i < MODEL_INPUTS; i++)
        peak = magnitude(input[i]) > peak ? magnitude(input[i]) : peak;
    if (peak <= magnitude(prom_input_limit)) return true;
    return peak < INFINITY_BITS && !MODEL_NORMALIZES && !are_raw_pixels(input);
}
#else
/* Orders as the floats do, which a CPU without an FPU is slow to compare. */
static int32_t rank(float x) { return bits_of(x) >> 31 ? -magnitude(x) : magnitude(x); }

/* As in input_range.py. A few spikes are no sign of another unit. */
static bool is_in_range(const float *input) {
    for (int channel = 0; channel < MODEL_CHANNELS; channel++) {
        const float *bounds = prom_input_bounds[channel];
        size_t nonzero = 0, outside = 0;
        for (size_t i = 0; i < MODEL_HEIGHT * MODEL_WIDTH; i++) {
            const float x = *input++;
            if (!is_finite(x)) return false;
            if (!magnitude(x)) continue;
            nonzero++;
            outside += rank(x) < rank(bounds[0]) || rank(x) > rank(bounds[1]);
        }
        if (outside > nonzero / 10) return false;
    }
    return true;
}
#endif

static int read_logits(const Model *model, float *logits) {
    float *next = logits;
    for (const ModelSlice *s = prom_slices; s < prom_slices + MODEL_SLICES; next += s++->count)
        read_slice(model, s, next);
    int best = 0;
    for (int i = 1; i < MODEL_OUTPUTS; i++)
        if (logits[i] > logits[best]) best = i;
    return magnitude(logits[best]) > INFINITY_BITS ? -1 : best;
}

int model_run(Model *model, const float *input, float *logits) {
    if (!is_in_range(input)) {
        for (int i = 0; i < MODEL_OUTPUTS; i++) logits[i] = __builtin_nanf("");
        return -1;
    }
    run(model, input, false);
    return read_logits(model, logits);
}

#if MODEL_TAKES_PIXELS
int model_run_pixels(Model *model, const uint8_t *picture, float *logits) {
    run(model, picture, true);
    return read_logits(model, logits);
}
#endif

const char *model_label(int index) {
    return index >= 0 && index < MODEL_LABELS ? prom_labels[index] : NULL;
}
