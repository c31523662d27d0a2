/* From a camera's frame to the bytes of a network's input. Only the filters' weights take floats.
 *
 * The input's columns go in bands, as many as have room for their weights.
 */
#define TARGET
#include "inlining.h"
#include "integer.h"
#include "internal.h"

#include "framing.h"

enum { BAND = 16, BAND_WEIGHTS = 512, WEIGHT_BITS = 14 };

/* Hands out the weights of the pixels in one reach, rounded so that they add up to exactly 1. */
typedef struct {
    const Axis *axis;
    Reach reach;
    int spacing; /* from one pixel that counts to the next. It is 1 unless the reach is vast */
    float gain, so_far;
    int32_t given;
} Filter;

static Filter filter_of(const Axis *axis, int place) {
    const Reach reach = reach_of(axis, place);
    const int spacing = divide_up(reach.end - reach.first, BAND_WEIGHTS);
    float total = 0;
    for (int i = reach.first; i < reach.end; i += spacing) total += weight_of(axis, reach, i);
    return (Filter){axis, reach, spacing, (1 << WEIGHT_BITS) / total, 0, 0};
}

static int32_t next_weight(Filter *filter, int pixel) {
    const int32_t earlier = filter->given;
    filter->so_far += weight_of(filter->axis, filter->reach, pixel);
    filter->given = (int32_t)(filter->so_far * filter->gain + 0.5f);
    return filter->given - earlier;
}

/* The frame's pixels that count for one of the input's columns. */
typedef struct {
    size_t start, step; /* in the bytes of a row */
    const int16_t *end; /* of its weights, which follow those of the column before */
} Column;

typedef struct {
    int count;
    Column columns[BAND];
    int16_t weights[BAND_WEIGHTS];
} Band;

static void plan_band(Band *band, const Axis *axis, int first, size_t channels) {
    int16_t *weight = band->weights;
    for (band->count = 0; band->count < smaller(BAND, axis->end - first); band->count++) {
        Filter filter = filter_of(axis, first + band->count);
        const Reach reach = filter.reach;
        const size_t room = band->weights + BAND_WEIGHTS - weight;
        if (divide_up(reach.end - reach.first, filter.spacing) > room) return;
        for (int i = reach.first; i < reach.end; i += filter.spacing)
            *weight++ = next_weight(&filter, i);
        band->columns[band->count] =
            (Column){reach.first * channels, filter.spacing * channels, weight};
    }
}

/* Adds one of the frame's rows to the band's sums, which have 21 bits after the point. */
INLINE void add_row(int32_t sums[][3], const Band *band, const uint8_t *row, int32_t share,
                    int colours) {
    const int16_t *weight = band->weights;
    for (int x = 0; x < band->count; x++) {
        int32_t own[3] = {0};
        const Column column = band->columns[x];
        for (size_t at = column.start; weight != column.end; weight++, at += column.step)
            EACH(i, colours) own[i] += *weight * row[at + i];
        EACH(i, 3) sums[x][i] += (own[i % colours] >> (WEIGHT_BITS / 2)) * share;
    }
}

static uint8_t byte_of(int32_t sum) {
    const int32_t value = (sum + (1 << 20)) >> 21;
    return value < 0 ? 0 : value > 255 ? 255 : value;
}

static int32_t grey_of(const int32_t *colour) {
    return (colour[0] >> 10) * 306 + (colour[1] >> 10) * 601 + (colour[2] >> 10) * 117;
}

void prom_resize(const PromPreprocessing *steps, const PromFrame *frame, uint8_t *to,
                 size_t pixel_step, size_t channel_step) {
    const PromShape in = frame->shape, scaled = scaled_shape(steps, in), out = steps->input;
    const Axis rows = axis_of(in.height, scaled.height, out.height, steps->is_bicubic);
    const Axis columns = axis_of(in.width, scaled.width, out.width, steps->is_bicubic);
    for (int channel = 0; channel < out.channels; channel++) {
        const uint8_t border = steps->border[channel];
        for (size_t i = 0; i < area(out); i++) to[i * pixel_step + channel * channel_step] = border;
    }
    Band band;
    for (int first = columns.first; first < columns.end; first += band.count) {
        plan_band(&band, &columns, first, in.channels);
        for (int y = rows.first; y < rows.end; y++) {
            int32_t sums[BAND][3] = {{0}};
            Filter filter = filter_of(&rows, y);
            for (int i = filter.reach.first; i < filter.reach.end; i += filter.spacing) {
                const uint8_t *row = frame->pixels + i * frame->row_bytes;
                const int32_t share = next_weight(&filter, i);
                if (in.channels == 1)
                    add_row(sums, &band, row, share, 1);
                else
                    add_row(sums, &band, row, share, 3);
            }
            for (int x = 0; x < band.count; x++) {
                uint8_t *pixel = to + ((size_t)y * out.width + first + x) * pixel_step;
                if (out.channels == 1)
                    *pixel = byte_of(grey_of(sums[x]));
                else
                    EACH(i, 3) pixel[i * channel_step] = byte_of(sums[x][i]);
            }
        }
    }
}
