/* What weights.c holds. */
#include "engine/engine.h"
#include "sizes.h"

/* A stretch of the outputs, as prom_read_some takes it. */
typedef struct {
    int32_t value, first, stride, count;
} ModelReading;

extern const PromOperation prom_operations[MODEL_STEPS];
extern const PromValue prom_values[1 + MODEL_STEPS];
extern const ModelReading prom_readings[MODEL_READINGS];
extern const char *const prom_labels[MODEL_LABELS + 1];
extern const char prom_architecture[], prom_checksum[];
extern const PromPreprocessing prom_preprocessing;
extern const float prom_input_limit; /* no normalized picture comes near this magnitude */
