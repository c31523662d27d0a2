/* Prints the class of each frame from a camera, or of each window from a sensor. */
#include "board.h"
#include "model.h"

#if MODEL_TAKES_PIXELS
/* The camera gives frames of the network's size. model_resize would scale any others. */
static uint8_t frame[MODEL_INPUTS];
#define RUN model_run_pixels
#else
static float frame[MODEL_INPUTS];
#define RUN model_run
#endif

static uint8_t arena[MODEL_ARENA_BYTES];
static float logits[MODEL_OUTPUTS];

static void print_number(int number) {
    if (number >= 10) print_number(number / 10);
    print((char[]){'0' + number % 10, 0});
}

int main(void) {
    Model *model = model_in(arena, sizeof arena);
    while (next_frame(frame, sizeof frame)) {
        const int best = RUN(model, frame, logits);
        if (best < 0) print("The frame's values are out of range.");
        else if (model_label(best)) print(model_label(best));
        else print_number(best);
        print("\n");
    }
    return 0;
}
