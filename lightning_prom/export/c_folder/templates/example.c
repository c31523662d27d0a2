/* Prints the likeliest class of each picture. README.txt says how to prepare them. */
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
        const int best = model_run(model, input, logits);
        float total = 0;
        for (int n = 0; n < MODEL_OUTPUTS && best >= 0; n++) total += expf(logits[n] - logits[best]);
        const char *label = model_label(best);
        printf("%s\t%d\t%.4f\t%s\n", arguments[i], best, 1 / total, label ? label : "");
    }
    model_free(model);
    return status;
}
