/* What weights.c holds. */
#include <stdbool.h>

#include "engine/engine.h"
#include "sizes.h"

typedef struct {
    PromOperation operation;     /* without its layer */
    PromConvolution convolution; /* without its pointers */
    enum { INT8, TERNARY, FLOAT } form;
    const char *codes;  /* ternary ones are five to a byte, as base-3 digits from the lowest up */
    const char *floats; /* each output's scale, then each bias, then each slope, then any float weights */
} ModelStep;

extern const ModelStep model_steps[MODEL_STEPS];
extern const char *const model_labels[MODEL_LABELS + 1];
extern const float model_mean[MODEL_CHANNELS], model_deviation[MODEL_CHANNELS];
