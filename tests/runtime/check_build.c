/* Prints the stack that a C folder uses, its answer to a NaN, and its outputs for one frame. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "model.h"

static uint8_t frame[30][40][3], arena[MODEL_ARENA_BYTES];
static _Alignas(4096) uint8_t stack[1 << 20];
static float input[MODEL_INPUTS], logits[MODEL_OUTPUTS], ignored[MODEL_OUTPUTS];
static uint8_t *stack_top;
static int answer_to_nan;

static void *run(void *unused) {
    stack_top = __builtin_frame_address(0);
    Model *model = model_in(arena, sizeof arena);
    model_prepare(model, **frame, 40, 30, 3, sizeof *frame, input);
    model_run(model, input, logits);
    input[1] = __builtin_nanf("");
    answer_to_nan = model_run(model, input, ignored);
    return unused;
}

int main(void) {
    if (!fread(frame, sizeof frame, 1, stdin)) return 1;
    memset(stack, 0xa5, sizeof stack);
    pthread_t thread;
    pthread_attr_t options;
    pthread_attr_init(&options);
    pthread_attr_setstack(&options, stack, sizeof stack);
    pthread_create(&thread, &options, run, NULL);
    pthread_join(thread, NULL);
    const uint8_t *deepest = stack;
    while (*deepest == 0xa5) deepest++;
    printf("%td %d", stack_top - deepest, answer_to_nan);
    for (int i = 0; i < MODEL_OUTPUTS; i++) printf(" %.9g", logits[i]);
    return 0;
}
