/* The least program that uses a C folder: it makes one input, and runs the network on it. */
#include "model.h"

static uint8_t arena[MODEL_ARENA_BYTES];
static float logits[MODEL_OUTPUTS];

#if MODEL_TAKES_PHOTOS
enum { SIDE = 4 };
static const uint8_t frame[SIDE * SIDE * 3] = "\377\200 Any bytes \0\1\377 will do for \340\300 a picture \377";
#endif

#if MODEL_TAKES_PIXELS && MODEL_INTEGER
static uint8_t input[MODEL_INPUTS];

static void make_input(const Model *model) { model_resize(frame, SIDE, SIDE, 3, SIDE * 3, input); }
#define RUN model_run_pixels

#else
static float input[MODEL_INPUTS];

static void make_input(const Model *model) {
#if MODEL_TAKES_PHOTOS
    model_prepare(model, frame, SIDE, SIDE, 3, SIDE * 3, input);
#else
    static const float ranges[MODEL_CHANNELS][2] = RANGES;
    for (unsigned i = 0; i < MODEL_INPUTS; i++) {
        const float *range = ranges[i / (MODEL_HEIGHT * MODEL_WIDTH)];
        input[i] = range[0] + (range[1] - range[0]) * (i * i % 251) / 250;
    }
#endif
}
#define RUN model_run
#endif

/* The cycles of this function are the ones that count. */
__attribute__((noipa)) int timed(Model *model) { return RUN(model, input, logits); }

int main(void) {
    Model *model = model_in(arena, sizeof arena);
    if (!model) return -1;
    make_input(model);
    const volatile int best = timed(model);
    return model_label(best) ? 0 : best;
}
