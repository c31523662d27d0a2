// Runs the network over and over, and prints its answer and the time that it took.
#include <@@library.h>

#if MODEL_TAKES_PIXELS
static uint8_t input[MODEL_INPUTS];
#define RUN model_run_pixels
#else
static float input[MODEL_INPUTS];
#define RUN model_run
#endif

static uint8_t arena[MODEL_ARENA_BYTES];
static float logits[MODEL_OUTPUTS];
static Model *network;

void setup() {
    Serial.begin(115200);
    network = model_in(arena, sizeof arena);
}

void loop() {
    // Fill the input from your camera or sensor here. model.h says how.
    const unsigned long start = millis();
    const int best = RUN(network, input, logits);
    const unsigned long time = millis() - start;

    Serial.print(best);
    Serial.print(" ");
    Serial.print(model_label(best) ? model_label(best) : "(no label)");
    Serial.print(", in ");
    Serial.print(time);
    Serial.println(" ms");
}
