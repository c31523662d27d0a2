/* Prints the likeliest class of each input, or all outputs if the network is no classifier. */
#include <ctype.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

enum { NPY_START = 0x93, MOST_AXES = 4 };

static float input[MODEL_INPUTS], logits[MODEL_OUTPUTS];

static bool complain(const char *path, const char *problem) {
    fprintf(stderr, "%s %s\n", path, problem);
    return false;
}

static float score_of(int best) {
    if (!MODEL_SOFTMAX) return MODEL_SIGMOID ? 1 / (1 + expf(-logits[best])) : logits[best];
    float total = 0;
    for (int n = 0; n < MODEL_OUTPUTS; n++) total += expf(logits[n] - logits[best]);
    return 1 / total;
}

static bool print_answer(Model *model, const char *path) {
    const int best = model_run(model, input, logits);
    if (best < 0)
        return complain(path, "gives no answer. It has a NaN or an infinity, or values far beyond "
                              "those of training, or the network's output is NaN.");
    printf("%s", path);
    if (MODEL_CLASSIFIES) {
        const char *label = model_label(best);
        printf("\t%d\t%.4f\t%s", best, score_of(best), label ? label : "");
    } else {
        for (int n = 0; n < MODEL_OUTPUTS; n++) printf("\t%g", logits[n]);
    }
    putchar('\n');
    return true;
}

/* The text at the start of a .npy file of version 1, which numpy.save writes for any numbers. */
static const char *read_header(FILE *file) {
    static char text[65536];
    uint8_t start[10];
    if (fread(start, sizeof start, 1, file) != 1 || memcmp(start, "\223NUMPY\1", 7)) return NULL;
    const size_t length = start[8] | start[9] << 8;
    text[length] = 0;
    return fread(text, length, 1, file) == 1 ? text : NULL;
}

/* How many inputs an array holds, or 0 if its shape is another. Axes of length 1 do not count. */
static long count_inputs(const char *header) {
    const long wanted[] = {MODEL_WIDTH, MODEL_HEIGHT, MODEL_CHANNELS};
    long lengths[MOST_AXES], length;
    int axes = 0, used;
    const char *at = strchr(header, '(');
    for (; at && *at && sscanf(at + 1, "%9ld%n", &length, &used) == 1; at += 1 + used) {
        if (axes == MOST_AXES) return 0;
        if (length != 1) lengths[axes++] = length;
    }
    for (int i = 0; i < 3; i++)
        if (wanted[i] != 1 && (axes == 0 || lengths[--axes] != wanted[i])) return 0;
    return axes == 0 ? 1 : axes == 1 ? lengths[0] : 0;
}

static bool read_numbers(FILE *file, bool are_doubles) {
    if (!are_doubles) return fread(input, sizeof input, 1, file) == 1;
    for (int i = 0; i < MODEL_INPUTS; i++) {
        double number;
        if (fread(&number, sizeof number, 1, file) != 1) return false;
        input[i] = number;
    }
    return true;
}

static bool run_on_arrays(Model *model, FILE *file, const char *path) {
    const char *header = read_header(file);
    if (!header) return complain(path, "is no .npy file. Write one with numpy.save.");
    const bool are_doubles = strstr(header, ": '<f8'");
    if (!(are_doubles || strstr(header, ": '<f4'")) || !strstr(header, "'fortran_order': False"))
        return complain(path, "is in another form. Save numpy.ascontiguousarray(x, 'float32').");
    const long count = count_inputs(header);
    if (count < 1) {
        fprintf(stderr, "%s needs the shape %d x %d x %d, with the channels first, or a batch of "
                        "those.\n", path, MODEL_CHANNELS, MODEL_HEIGHT, MODEL_WIDTH);
        return false;
    }
    for (long n = 0; n < count; n++) {
        if (!read_numbers(file, are_doubles)) return complain(path, "is cut short.");
        if (!print_answer(model, path)) return false;
    }
    return true;
}

#if MODEL_TAKES_PHOTOS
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

static bool read_picture(const Model *model, FILE *file) {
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

static bool run_on_picture(Model *model, FILE *file, const char *path) {
    if (read_picture(model, file)) return print_answer(model, path);
    return complain(path, "must be a whole binary PPM or PGM file of 8 bits, with sides of up to "
                          "65,535 pixels.");
}
#endif

/* Says why, if it cannot. */
static bool run_on_file(Model *model, FILE *file, const char *path) {
#if MODEL_TAKES_PHOTOS
    if (ungetc(getc(file), file) != NPY_START) return run_on_picture(model, file, path);
#endif
    return run_on_arrays(model, file, path);
}

int main(int count, char **arguments) {
    if (count < 2) {
        fprintf(stderr, "usage: %s FILE...\n", arguments[0]);
        return 2;
    }
    Model *model = model_new();
    if (!model) {
        fputs("There is too little memory for the model.\n", stderr);
        return 1;
    }
    int status = 0;
    for (int i = 1; i < count; i++) {
        FILE *file = fopen(arguments[i], "rb");
        if (!file) perror(arguments[i]);
        if (!file || !run_on_file(model, file, arguments[i])) status = 2;
        if (file) fclose(file);
    }
    model_free(model);
    return status;
}
