/* Hands the program in weights.c to the engine. */
#include "model.h"

#include "engine/floats.h"
#include "weights.h"

/* An arena holds this, the workspace, and then the layers that fit. */
struct Model {
    _Alignas(PROM_ALIGNMENT) PromProgram program;
    const PromLayer *layers[MODEL_STEPS];
    void *arena;
};

static PromProgram packed_program(void) {
    static const PromLayer *const none[MODEL_STEPS] = {0};
    return (PromProgram){prom_kernels(0), 1,           MODEL_STEPS,      prom_operations,
                         none,            prom_values, MODEL_VALUE_BYTES};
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
        model->layers[i] = prom_unpack(program.kernels, &prom_operations[i], (char *)arena + used);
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

bool model_prepare(const Model *model, const uint8_t *pixels, int width, int height, int channels,
                   size_t row_bytes, float *input) {
    if (channels != 1 && channels != 3 && channels != 4) return false;
    if (!is_side(width) || !is_side(height) || row_bytes < (size_t)width * channels) return false;
    const PromFrame frame = {pixels, {channels, height, width}, row_bytes};
    prom_prepare(model->program.kernels, &prom_preprocessing, &frame, input);
    return true;
}

void model_normalize(const uint8_t *pixels, float *input) {
    const float *mean = prom_preprocessing.mean, *deviation = prom_preprocessing.deviation;
    for (int channel = 0; channel < MODEL_CHANNELS; channel++)
        for (size_t i = channel; i < MODEL_INPUTS; i += MODEL_CHANNELS)
            *input++ = (pixels[i] / 255.0f - mean[channel]) / deviation[channel];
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
            outside += x < bounds[0] || x > bounds[1];
        }
        if (outside > nonzero / 10) return false;
    }
    return true;
}
#endif

int model_run(Model *model, const float *input, float *logits) {
    if (!is_in_range(input)) {
        for (int i = 0; i < MODEL_OUTPUTS; i++) logits[i] = __builtin_nanf("");
        return -1;
    }
    void *workspace = model + 1;
    prom_run(&model->program, &input, workspace, NULL);
    float *next = logits;
    for (const ModelSlice *s = prom_slices; s < prom_slices + MODEL_SLICES; s++) {
        prom_read_some(&model->program, workspace, s->value, s->first, s->stride, s->count, next);
        next += s->count;
    }
    int best = 0;
    for (int i = 1; i < MODEL_OUTPUTS; i++)
        if (logits[i] > logits[best]) best = i;
    return magnitude(logits[best]) > INFINITY_BITS ? -1 : best;
}

const char *model_label(int index) {
    return index >= 0 && index < MODEL_LABELS ? prom_labels[index] : NULL;
}
