/* Hands the steps in weights.c to the engine. */
#include "model.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "weights.h"

#if __FINITE_MATH_ONLY__
#error "-Ofast and -ffast-math would hide a NaN. Add -fno-fast-math after them."
#endif

struct Model {
    PromWorkspace *workspace;
    PromOperation program[MODEL_STEPS];
};

static PromLayer *unpacked(const PromKernels *kernels, const ModelStep *step) {
    PromConvolution c = step->convolution;
    const size_t count = (size_t)c.outputs * (c.inputs / c.groups) * c.rows.size * c.columns.size;
    const size_t float_bytes = sizeof(float) * (3 * c.outputs + (step->form == FLOAT ? count : 0));
    float *floats = malloc(float_bytes + (step->form == TERNARY ? count : 0));
    if (!floats) return NULL;
    c.scale = memcpy(floats, step->floats, float_bytes);
    c.bias = c.scale + c.outputs;
    c.slope = c.bias + c.outputs;
    c.weights = (const int8_t *)step->codes;
    if (step->form == FLOAT) c.float_weights = c.slope + c.outputs;
    if (step->form == TERNARY) {
        int8_t *codes = (int8_t *)floats + float_bytes;
        for (size_t i = 0, digits = 0; i < count; i++, digits /= 3) {
            if (i % 5 == 0) digits = (uint8_t)step->codes[i / 5];
            codes[i] = (int8_t)(digits % 3) - 1;
        }
        c.weights = codes;
    }
    PromLayer *layer = prom_layer_new(kernels, &c);
    free(floats);
    return layer;
}

static bool runs(Model *model, const float *input) {
    int32_t failed;
    prom_bind(model->workspace, 0, input, &(PromShape){MODEL_CHANNELS, MODEL_HEIGHT, MODEL_WIDTH});
    return prom_run(model->workspace, model->program, MODEL_STEPS, &failed) == PROM_OK;
}

static bool set_up(Model *model) {
    const PromKernels *kernels = prom_kernels(0);
    for (int i = 0; i < MODEL_STEPS; i++) {
        PromOperation *operation = &model->program[i];
        *operation = prom_steps[i].operation;
        if (operation->kind != PROM_CONVOLVE) continue;
        if (!(operation->layer = unpacked(kernels, &prom_steps[i]))) return false;
    }
    /* A first run makes every buffer as large as it must be. */
    model->workspace = prom_workspace_new(kernels, MODEL_SLOTS);
    float *blank = calloc(MODEL_INPUTS, sizeof(float));
    const bool is_ready = model->workspace && blank && runs(model, blank);
    free(blank);
    return is_ready;
}

Model *model_new(void) {
    Model *model = calloc(1, sizeof(Model));
    if (model && set_up(model)) return model;
    model_free(model);
    return NULL;
}

void model_free(Model *model) {
    if (!model) return;
    for (int i = 0; i < MODEL_STEPS; i++)
        if (model->program[i].layer) prom_layer_free((PromLayer *)model->program[i].layer);
    if (model->workspace) prom_workspace_free(model->workspace);
    free(model);
}

void model_normalize(const uint8_t *pixels, float *input) {
    for (int channel = 0; channel < MODEL_CHANNELS; channel++)
        for (size_t i = channel; i < MODEL_INPUTS; i += MODEL_CHANNELS)
            *input++ = (pixels[i] / 255.0f - prom_mean[channel]) / prom_deviation[channel];
}

static bool is_normalized(const float *input) {
    size_t count = 0;
    for (size_t i = 0; i < MODEL_INPUTS; i++) count += fabsf(input[i]) <= prom_input_limit;
    return count == MODEL_INPUTS;
}

int model_run(Model *model, const float *input, float *logits) {
    if (!is_normalized(input) || !runs(model, input)) {
        for (int i = 0; i < MODEL_OUTPUTS; i++) logits[i] = NAN;
        return -1;
    }
    float *next = logits;
    for (const ModelReading *r = prom_readings; r < prom_readings + MODEL_READINGS; r++) {
        prom_read_some(model->workspace, r->slot, r->first, r->stride, r->count, next);
        next += r->count;
    }
    int best = 0;
    for (int i = 1; i < MODEL_OUTPUTS; i++)
        if (logits[i] > logits[best]) best = i;
    return logits[best] == logits[best] ? best : -1;
}

const char *model_label(int index) {
    return index >= 0 && index < MODEL_LABELS ? prom_labels[index] : NULL;
}
