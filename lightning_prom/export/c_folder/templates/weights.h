/* What weights.c holds. */
#include "engine/engine.h"
#include "sizes.h"

/* A strided slice of a value, as prom_read_some takes it. */
typedef struct {
    int32_t value, first, stride, count;
} ModelSlice;

extern const PromOperation prom_operations[MODEL_STEPS];
extern const PromValue prom_values[1 + MODEL_STEPS];
extern const ModelSlice prom_slices[MODEL_SLICES];
extern const char *const prom_labels[MODEL_LABELS + 1];
extern const char prom_architecture[], prom_checksum[];
#if MODEL_TAKES_PHOTOS
extern const PromPreprocessing prom_preprocessing;
extern const float prom_input_limit; /* no normalized picture comes near this magnitude */
#else
extern const float prom_input_bounds[MODEL_CHANNELS][2]; /* far beyond what training saw */
#endif
