/* A ternary network. README.txt says what it is and what it needs. */
#ifndef prom_model_h
#define prom_model_h

#ifdef MODEL_H
#error "Another network has the same names. Give each its own, with prom export --name."
#endif
#define MODEL_H

#include <stdint.h>

#include "sizes.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct Model Model;

/* Unpacks the weights and takes all the memory that the model will ever need. Returns NULL if there
 * is too little. Each thread needs a model of its own. */
Model *model_new(void);
void model_free(Model *model);

/* From MODEL_HEIGHT rows of MODEL_WIDTH pixels, with MODEL_CHANNELS bytes each (R, G, B or grey),
 * to the network's input. That has MODEL_INPUTS floats, one channel after another. */
void model_normalize(const uint8_t *pixels, float *input);

/* Writes MODEL_OUTPUTS logits, and returns the index of the largest. If the network has several
 * outputs, they follow each other from MODEL_START_0, MODEL_START_1 and so on, each in row-major
 * order. README.txt has their names and shapes. It allocates nothing.
 * If the input holds a NaN, an infinity or values far beyond those of model_normalize, such as
 * pixels from 0 to 255, the logits are NaN and the result is -1. */
int model_run(Model *model, const float *input, float *logits);

/* An output's name in UTF-8, or NULL if it has none. */
const char *model_label(int index);

#ifdef __cplusplus
}
#endif
#endif
