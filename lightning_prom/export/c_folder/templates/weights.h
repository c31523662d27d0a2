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

/* A stretch of the outputs, as prom_read_some takes it. */
typedef struct {
    int32_t slot, first, stride, count;
} ModelReading;

extern const ModelStep prom_steps[MODEL_STEPS];
extern const ModelReading prom_readings[MODEL_READINGS];
extern const char *const prom_labels[MODEL_LABELS + 1];
extern const float prom_mean[MODEL_CHANNELS], prom_deviation[MODEL_CHANNELS];
extern const float prom_input_limit; /* no normalized picture comes near this magnitude */
