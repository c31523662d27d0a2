/* What index.html calls in model.wasm or fast.wasm. */
#include "model.h"
#include "weights.h"

#define EXPORT(name) __attribute__((export_name(#name))) name

enum { PAGE = 65536 };

static Model *model;
static uint8_t *frame;
static size_t frame_bytes;
static float input[MODEL_INPUTS], logits[MODEL_OUTPUTS];

/* Each piece follows the one before. NULL if there is no more. */
static void *more_memory(size_t bytes) {
    const size_t pages = __builtin_wasm_memory_grow(0, bytes / PAGE + 1);
    return pages == SIZE_MAX ? NULL : (void *)(pages * PAGE);
}

/* Where the page puts a frame's RGBA bytes, or NULL if they do not fit. */
uint8_t *EXPORT(room)(size_t bytes) {
    if (!model) {
        model = model_in(more_memory(model_best_bytes()), model_best_bytes());
        frame = more_memory(0);
    }
    if (!model || (bytes > frame_bytes && !more_memory(bytes - frame_bytes))) return NULL;
    if (bytes > frame_bytes) frame_bytes = bytes;
    return frame;
}

/* The outputs for that frame, or NULL if a side is too long. */
const float *EXPORT(run)(int width, int height) {
    if (!model_prepare(model, frame, width, height, 4, 4 * width, input)) return NULL;
    model_run(model, input, logits);
    return logits;
}

int EXPORT(outputs)(void) { return MODEL_OUTPUTS; }
bool EXPORT(classifies)(void) { return MODEL_CLASSIFIES; }
bool EXPORT(softmax)(void) { return MODEL_SOFTMAX; }
bool EXPORT(sigmoid)(void) { return MODEL_SIGMOID; }
bool EXPORT(has_value_range)(void) { return MODEL_HAS_VALUE_RANGE; }
const char *EXPORT(architecture)(void) { return prom_architecture; }
const char *EXPORT(checksum)(void) { return prom_checksum; }
const char *EXPORT(label)(int index) { return model_label(index); }
