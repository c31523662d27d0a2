/* A ternary network. README.txt says what it is and what it needs. */
#ifndef prom_model_h
#define prom_model_h

#ifdef MODEL_H
#error "Another network has the same names. Give each its own, with prom export --name."
#endif
#define MODEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "sizes.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Each thread needs one of its own. */
typedef struct Model Model;

/* A model that uses no memory but this arena and the stack, or NULL if the arena is too small.
 * MODEL_ARENA_BYTES are always enough. With MODEL_INTEGER, as on a microcontroller with fixed
 * scales, more are of no use. Otherwise they hold unpacked weights, which run faster, and
 * model_best_bytes hold them all. */
Model *model_in(void *arena, size_t bytes);
size_t model_best_bytes(void);

#if __STDC_HOSTED__
/* A model in model_best_bytes of the heap, or NULL if there are not that many. */
Model *model_new(void);
void model_free(Model *model);
#endif

#if MODEL_TAKES_PHOTOS
/* Scales, crops and normalizes a frame of any size to the network's input, as in training. That has
 * MODEL_INPUTS floats, one channel after another. A pixel has `channels` bytes: 1 for grey, 3 for
 * R, G and B, or 4 for those and one that is ignored. Rows start `row_bytes` apart. Returns false
 * for other channels, rows that overlap, or a side that is not from 1 to 65,535. */
bool model_prepare(const Model *model, const uint8_t *pixels, int width, int height, int channels,
                   size_t row_bytes, float *input);

/* The same in two steps. A picture has MODEL_HEIGHT rows of MODEL_WIDTH × MODEL_CHANNELS bytes. */
bool model_resize(const uint8_t *pixels, int width, int height, int channels, size_t row_bytes,
                  uint8_t *picture);
void model_normalize(const uint8_t *picture, float *input);
#endif

/* Writes MODEL_OUTPUTS logits, and returns the index of the largest. If the network has several
 * outputs, they follow each other from MODEL_START_0, MODEL_START_1 and so on, each in row-major
 * order. README.txt has their names and shapes. It allocates nothing.
 * The input has MODEL_CHANNELS × MODEL_HEIGHT × MODEL_WIDTH floats, one channel after another.
 * If it holds a NaN or an infinity, or is in another unit, the logits are NaN and the result is -1.
 * For a photo, that means values far beyond those of model_normalize, such as pixels from 0 to 255.
 * With a mean of 0 and a deviation of 1, large values are refused only if they look like such
 * pixels. For an array, it means that over a tenth of a channel's nonzero values lie far outside
 * the range that README.txt gives. */
int model_run(Model *model, const float *input, float *logits);

#if MODEL_TAKES_PIXELS
/* The same for such a picture, which takes a quarter of the RAM. It needs fixed scales. */
int model_run_pixels(Model *model, const uint8_t *picture, float *logits);
#endif

/* An output's name in UTF-8, or NULL if it has none. */
const char *model_label(int index);

#ifdef __cplusplus
}
#endif
#endif
