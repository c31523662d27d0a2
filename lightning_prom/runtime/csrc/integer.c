/* Runs an integer program, task by task. Each kernel makes sums, and rescale.h stores them. */

/* Firmware is often built for size, which would slow these loops to save a few kilobytes. The other
 * options keep loads together and stores apart, as they are written, which is faster on a Cortex-M.
 */
#if defined(__OPTIMIZE__) && !defined(__clang__)
#pragma GCC optimize("O2", "no-tree-vectorize", "no-store-merging")
#pragma GCC optimize("no-tree-ter", "no-schedule-insns")
#endif

#define TARGET
#include "integer.h"
#include "inlining.h"
#include "internal.h"

/* A map, where it is in this run. */
typedef struct {
    uint8_t *data;
    PromShape shape;
    int type, rows;
    float scale;
    size_t pitch; /* the bytes from one channel to the next */
} Map;

/* All that a kernel may need. */
typedef struct {
    const PromStep *step;
    const uint8_t *constants;
    const void *table;
    void *scratch;
    Map source, other, target;
    int first_row, end_row;
} Work;

/* The codes that a tile's outputs read: a row for each channel and tap, a column for each pixel. */
typedef struct {
    const int8_t *codes;
    size_t inputs, pitch;
} Matrix;

/* The pieces of `all`, in order, each of `size` or the rest. */
#define EACH_CHUNK(some, all, size)                                                                \
    for (Span some = {(all).start, 0};                                                             \
         some.end = least(some.start + (size), (all).end), some.start < some.end;                  \
         some.start = some.end)

#define EACH_IN(i, span) for (size_t i = (span).start; i < (span).end; i++)

/* Of the first channel. */
static uint8_t *row_of(const Map *map, unsigned y) {
    return map->data + y % map->rows * map->shape.width * map->type;
}

INLINE int32_t number_at(const void *row, size_t x, int type) {
    return type == PROM_INT8_MAP ? ((const int8_t *)row)[x] : ((const int16_t *)row)[x];
}

/* Each uses those above it. */
#include "integer/arithmetic.h"
#include "integer/rescale.h"
#include "integer/tables.h"
#include "integer/add_up.h"
#include "integer/multiply.h"
#include "integer/convolve.h"
#include "integer/depthwise.h"
#include "integer/rows.h"

/* Fills [channel][column] with the sums of some channels of the target's row y. */
typedef void RowKernel(const Work *, int y, Span channels, int32_t *sums);

static void run_rows(const Work *work) {
    static RowKernel *const kernels[] = {
        [PROM_STEP_DEPTHWISE] = depthwise,     [PROM_STEP_SUM_POOL] = sum_pool,
        [PROM_STEP_MAX_POOL] = max_pool,       [PROM_STEP_SELECT] = select_channels,
        [PROM_STEP_RESAMPLE] = resample,       [PROM_STEP_RESHAPE] = reshape,
        [PROM_STEP_PRODUCT] = product,         [PROM_STEP_FROM_FLOATS] = from_floats,
        [PROM_STEP_FROM_PIXELS] = from_pixels,
    };
    const Span channels = {0, work->target.shape.channels};
    for (int y = work->first_row; y < work->end_row; y++) {
        const Strip row = strip_at(work, y, 0, work->target.shape.width);
        EACH_CHUNK(some, channels, work->step->chunk) {
            kernels[work->step->kind](work, y, some, work->scratch);
            rescale(work, &row, some, work->scratch);
        }
    }
}

static Map map_in(const PromIntegerProgram *program, int index, const void *input, uint8_t *arena) {
    if (index == PROM_NONE) return (Map){0};
    const PromMap *map = &program->maps[index];
    uint8_t *data = map->place == PROM_NONE ? (uint8_t *)input : arena + map->place;
    const size_t pitch = (size_t)map->rows * map->shape.width * map->type;
    return (Map){data, map->shape, map->type, map->rows, map->scale, pitch};
}

void prom_run_integers(const PromIntegerProgram *program, const void *input, bool is_pixels,
                       uint8_t *arena) {
    for (int i = 0; i < program->task_count; i++) {
        const PromTask task = program->tasks[i];
        const PromStep *step =
            &program->steps[is_pixels && task.step == 0 ? program->pixel_step : task.step];
        if (step->kind >= PROM_STEP_TO_FLOATS) {
            program->run_float_step(program, step, input, arena);
            continue;
        }
        const Work work = {
            .step = step,
            .constants = program->constants,
            .table = step->table == PROM_NONE ? NULL : program->constants + step->table,
            .scratch = arena + step->scratch,
            .source = map_in(program, step->source, input, arena),
            .other = map_in(program, step->other, input, arena),
            .target = map_in(program, step->target, input, arena),
            .first_row = task.row,
            .end_row = smaller(task.row + step->band, program->maps[step->target].shape.height),
        };
        if (step->kind <= PROM_STEP_MULTIPLY)
            convolve(&work);
        else
            run_rows(&work);
    }
}

void prom_read_map(const PromMap *map, const uint8_t *arena, int32_t first, int32_t stride,
                   int32_t count, float *numbers) {
    const void *data = arena + map->place;
    for (int32_t i = 0, at = first; i < count; i++, at += stride)
        numbers[i] = map->type == PROM_FLOAT_MAP ? ((const float *)data)[at]
                                                 : number_at(data, at, map->type) * map->scale;
}
