/* Prints the likeliest class of each picture, or all outputs if the network is no classifier. */
#include <ctype.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "model.h"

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

static bool read_input(const Model *model, FILE *file) {
    const int kind = getc(file) == 'P' ? getc(file) : 0, channels = kind == '5' ? 1 : 3;
    const long width = next_number(file), height = next_number(file);
    if ((kind != '5' && kind != '6') || width < 1 || height < 1 || next_number(file) != 255)
        return false;
    uint8_t *pixels = calloc(height, width * channels);
    bool is_read = pixels && fread(pixels, width * channels, height, file) == (size_t)height;
    if (is_read && width == MODEL_WIDTH && height == MODEL_HEIGHT && channels == MODEL_CHANNELS)
        model_normalize(pixels, input);
    else if (is_read)
        is_read = model_prepare(model, pixels, width, height, channels, width * channels, input);
    free(pixels);
    return is_read;
}

/* Says why, if it cannot. */
static bool read_picture(const Model *model, const char *path) {
    FILE *file = fopen(path, "rb");
    if (!file) {
        perror(path);
        return false;
    }
    const bool is_read = read_input(model, file);
    fclose(file);
    if (!is_read)
        fprintf(stderr, "Cannot read %s. It must be a whole binary PPM or PGM file of 8 bits, with "
                        "sides of up to 65,535 pixels.\n", path);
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
        if (!read_picture(model, arguments[i])) {
            status = 2;
            continue;
        }
        print_answer(arguments[i], model_run(model, input, logits));
    }
    model_free(model);
    return status;
}
