/* What weights.c holds. */
#include "engine/integer.h"
#include "sizes.h"

/* A strided slice of a value or of a map, as prom_read_some and prom_read_map take it. */
typedef struct {
    int32_t value, first, stride, count;
} ModelSlice;

/* With MODEL_INTEGER, the float programs are only for operators without an integer kernel. Without
 * it, there is one, which is the whole network. */
extern const PromIntegerProgram prom_integer_program;
extern const PromProgram prom_float_programs[];
extern const ModelSlice prom_slices[MODEL_SLICES];
extern const char *const prom_labels[MODEL_LABELS + 1];
extern const char prom_architecture[], prom_checksum[];
#if MODEL_TAKES_PHOTOS
extern const PromPreprocessing prom_preprocessing;
extern const float prom_input_limit; /* no normalized picture comes near this magnitude */
#else
extern const float prom_input_bounds[MODEL_CHANNELS][2]; /* far beyond what training saw */
#endif
