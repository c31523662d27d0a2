/* Prints the label of each of a camera's frames. */
#include "board.h"
#include "model.h"

enum { WIDTH = 160, HEIGHT = 120 };

static uint8_t frame[HEIGHT][WIDTH][3], arena[MODEL_ARENA_BYTES];
static float input[MODEL_INPUTS], logits[MODEL_OUTPUTS];

int main(void) {
    Model *model = model_in(arena, sizeof arena);
    while (next_frame(frame, sizeof frame)) {
        model_prepare(model, **frame, WIDTH, HEIGHT, 3, sizeof *frame, input);
        const char *label = model_label(model_run(model, input, logits));
        print(label ? label : "no label");
        print("\n");
    }
    return 0;
}
