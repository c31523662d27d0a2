/* What weights.c holds. */
#include <stdbool.h>

#include "engine/engine.h"
#include "sizes.h"

typedef struct {
    PromOperation operation;     /* without its layer */
    PromConvolution convolution; /* without its pointers */
    bool is_ternary;             /* five codes to a byte, as base-3 digits from the lowest up */
    const char *codes;
    const char *floats; /* each output's scale, then each bias, then each slope */
} ModelStep;

extern const ModelStep model_steps[MODEL_STEPS];
extern const char *const model_labels[MODEL_LABELS + 1];
extern const float model_mean[MODEL_CHANNELS], model_deviation[MODEL_CHANNELS];
