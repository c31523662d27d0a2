/* The interface of the engine for CPUs without vectors. runtime/integer/structures.py mirrors it.
 *
 * It runs a network with fixed scales in integers, with its weights in flash. Python has planned
 * all else: the order in which rows are computed, the place of each map, and every multiplier.
 */
#ifndef PROM_INTEGER_H
#define PROM_INTEGER_H

#include "engine.h"

/* Each is also the bytes of one number. */
typedef enum { PROM_INT8_MAP = 1, PROM_INT16_MAP = 2, PROM_FLOAT_MAP = 4 } PromMapType;

/* Laid out [channel][row][column]. It holds only its latest `rows` rows, with y at y % rows. */
typedef struct {
    PromShape shape;
    int32_t type, rows;
    int32_t place; /* in the arena, or PROM_NONE for the caller's input */
    float scale;   /* what the integer 1 stands for */
} PromMap;

/* How one output channel's sums become its integers. rescale.h has the formula. */
typedef struct {
    int32_t bias;
    int16_t multiplier;
    uint8_t shift, segment_bits;
} PromChannel;

/* All but the last are the quick ones. They take small sums and no residual, and write int8. */
typedef enum {
    PROM_RECTIFY,
    PROM_CAP, /* rectifies, with a ceiling for each channel */
    PROM_SATURATE,
    PROM_LEAK,
    PROM_ANY_ENDING
} PromEnding;

/* The arrays are places in the program's constants, or PROM_NONE. */
typedef struct {
    int32_t channels;           /* a PromChannel for each output channel, or one for all */
    int32_t residual_gains;     /* int32, likewise, if the step's other map is added */
    int32_t gains, ceilings;    /* int16, likewise */
    int32_t curve;              /* a PromCurve */
    int16_t low, high;          /* of the results */
    uint8_t ending, spare_bits; /* the latter by which every sum can be shifted up */
    bool is_shared_by_channels; /* the arrays have one entry */
} PromRescaling;

/* A smooth activation, as straight segments from −16 to 16. It is level outside them, unless it
 * `rises` as x does. */
enum { PROM_SEGMENTS = 512 };
typedef struct {
    int32_t rises, segment_bits; /* a segment is 2^segment_bits of the knots' units wide */
    int32_t knots[PROM_SEGMENTS + 1];
} PromCurve;

/* The file in integer/ that has each kernel says what its `table` holds. */
typedef enum {
    PROM_STEP_ADD_UP,    /* add_up.h */
    PROM_STEP_MULTIPLY,  /* multiply.h */
    PROM_STEP_DEPTHWISE, /* depthwise.h */
    PROM_STEP_SUM_POOL,  /* rows.h */
    PROM_STEP_MAX_POOL,
    PROM_STEP_SELECT,
    PROM_STEP_RESAMPLE,
    PROM_STEP_RESHAPE,
    PROM_STEP_PRODUCT,
    PROM_STEP_FROM_FLOATS,
    PROM_STEP_FROM_PIXELS,
    PROM_STEP_TO_FLOATS, /* ../integer_floats.c */
    PROM_STEP_RUN_FLOATS,
    PROM_STEP_READ_FLOATS
} PromStepKind;

typedef struct {
    int32_t kind, source, other, target; /* the last three are maps */
    PromWindow rows, columns;
    int32_t table;   /* in the constants */
    int32_t scratch; /* in the arena */
    int32_t band;    /* the rows of one task */
    int32_t chunk;   /* the output channels whose sums the scratch space holds */
    int32_t groups;
    uint8_t tile, terms, trits; /* pixels at a time, terms of a weight, and trits in a byte */
    PromRescaling rescaling;
} PromStep;

/* A step computes a band of its target from this row on. No band wraps around the end of a map. */
typedef struct {
    uint16_t step, row;
} PromTask;

typedef struct PromIntegerProgram PromIntegerProgram;
typedef void PromFloatStep(const PromIntegerProgram *, const PromStep *, const void *input,
                           uint8_t *arena);

struct PromIntegerProgram {
    const PromMap *maps;
    const PromStep *steps;
    const PromTask *tasks;
    const uint8_t *constants; /* at a multiple of 4 */
    int32_t task_count;
    int32_t pixel_step; /* takes the place of step 0 if the input is pixels */
    /* What has no integer kernel runs in the float engine. Most networks need none of that, and
     * leave these NULL, so that it is not linked. */
    const PromProgram *float_programs;
    PromFloatStep *run_float_step;
};

PromFloatStep prom_run_float_step;

/* The input is finite floats in CHW order, or a picture's bytes in HWC order. It is only read. The
 * arena starts at a multiple of PROM_ALIGNMENT. */
void prom_run_integers(const PromIntegerProgram *program, const void *input, bool is_pixels,
                       uint8_t *arena);

/* As prom_read_some, of a map that is one of the network's outputs. */
void prom_read_map(const PromMap *map, const uint8_t *arena, int32_t first, int32_t stride,
                   int32_t count, float *numbers);

/* As prom_prepare, but to bytes, in integers, and with under 2 KB of the stack. It does not
 * normalize. A value goes to pixel × `pixel_step` + channel × `channel_step`. */
void prom_resize(const PromPreprocessing *steps, const PromFrame *frame, uint8_t *to,
                 size_t pixel_step, size_t channel_step);

#endif
