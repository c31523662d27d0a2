/* Prints the likeliest class of each picture, or all outputs if the network is no classifier.
 * README.txt says how to prepare the pictures. */
#include <ctype.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>

#include "model.h"

static uint8_t pixels[MODEL_INPUTS];
static float input[MODEL_INPUTS], logits[MODEL_OUTPUTS];

/* The next number of a header, or -1. This also takes the one space after it. */
static long next_number(FILE *file) {
    int c = getc(file);
    for (; isspace(c) || c == '#'; c = getc(file))
        if (c == '#')
            while (c != '\n' && c != EOF) c = getc(file);
    long number = isdigit(c) ? 0 : -1;
    for (; isdigit(c) && number < 100000; c = getc(file)) number = 10 * number + c - '0';
    return number;
}

/* Says why, if it cannot. */
static bool read_picture(const char *path) {
    FILE *file = fopen(path, "rb");
    if (!file) {
        perror(path);
        return false;
    }
    const bool is_read = getc(file) == 'P' && getc(file) == (MODEL_CHANNELS == 1 ? '5' : '6') &&
                         next_number(file) == MODEL_WIDTH && next_number(file) == MODEL_HEIGHT &&
                         next_number(file) == 255 && fread(pixels, sizeof pixels, 1, file) == 1;
    fclose(file);
    if (!is_read)
        fprintf(stderr, "Cannot read %s. It must be a binary %s file of %d x %d pixels.\n", path,
                MODEL_CHANNELS == 1 ? "PGM" : "PPM", MODEL_WIDTH, MODEL_HEIGHT);
    return is_read;
}

static float score_of(int best) {
    if (best < 0) return NAN;
    if (!MODEL_SOFTMAX) return MODEL_SIGMOID ? 1 / (1 + expf(-logits[best])) : logits[best];
    float total = 0;
    for (int n = 0; n < MODEL_OUTPUTS; n++) total += expf(logits[n] - logits[best]);
    return 1 / total;
}

static void print_answer(const char *path, int best) {
    printf("%s", path);
    if (MODEL_CLASSIFIES) {
        const char *label = model_label(best);
        printf("\t%d\t%.4f\t%s", best, score_of(best), label ? label : "");
    } else {
        for (int n = 0; n < MODEL_OUTPUTS; n++) printf("\t%g", logits[n]);
    }
    putchar('\n');
}

int main(int count, char **arguments) {
    if (count < 2) {
        fprintf(stderr, "usage: %s PICTURE...\n", arguments[0]);
        return 2;
    }
    Model *model = model_new();
    if (!model) {
        fputs("There is too little memory for the model.\n", stderr);
        return 1;
    }
    int status = 0;
    for (int i = 1; i < count; i++) {
        if (!read_picture(arguments[i])) {
            status = 2;
            continue;
        }
        model_normalize(pixels, input);
        print_answer(arguments[i], model_run(model, input, logits));
    }
    model_free(model);
    return status;
}
