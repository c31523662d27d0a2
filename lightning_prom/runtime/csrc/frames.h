/* From a camera's frame to a network's input, with the antialiasing filters that training uses.
 *
 * Only the pixels inside the crop are computed. The frame is taken in bands of columns, so that a
 * fixed amount of memory serves any size: a band's rows are blended first, and then its columns.
 */

#include "framing.h"

enum { BAND = 128, BAND_WEIGHTS = 5 * BAND, ROWS_AT_ONCE = 16, TAPS = 4 };

typedef float Pixel __attribute__((vector_size(16)));

/* What a band adds to one column of the input. Zero weights fill it up to a multiple of TAPS. */
typedef struct {
    uint16_t column;
    uint8_t first, count;
} Piece;

/* The weighted sum of `count` bytes of each row in reach. Returns the sum of the weights. */
INLINE float blend_rows(const Axis *axis, Reach reach, const uint8_t *bytes, size_t row_bytes,
                        size_t count, floats *line) {
    float total = 0, weights[ROWS_AT_ONCE];
    for (size_t i = 0; i <= (count + 4 * TAPS) / LANES; i++) line[i] = (floats){0};
    for (int first = reach.first; first < reach.end; first += ROWS_AT_ONCE) {
        const int rows = smaller(ROWS_AT_ONCE, reach.end - first);
        for (int y = 0; y < rows; y++) total += weights[y] = weight_of(axis, reach, first + y);
        const uint8_t *top = bytes + first * row_bytes;
        size_t at = 0;
        for (; at + 4 * LANES <= count; at += 4 * LANES) {
            floats sums[4];
            EACH(i, 4) sums[i] = line[at / LANES + i];
            EACH(i, 2) prefetch(top, (rows + 1 + i) * row_bytes + at);
            for (int y = 0; y < rows; y++) EACH(i, 4) {
                const ints values = (ints)load_bytes(top + y * row_bytes + at + i * LANES);
                sums[i] = multiply_add(__builtin_convertvector(values, floats), splat(weights[y]),
                                       sums[i]);
            }
            EACH(i, 4) line[at / LANES + i] = sums[i];
        }
        for (int y = 0; y < rows; y++)
            for (size_t i = at; i < count; i++)
                ((float *)line)[i] += weights[y] * top[y * row_bytes + i];
    }
    return total;
}

/* `step` is the frame's channels. */
INLINE void add_rows(const PromFrame *frame, size_t step, const Axis *rows, Span band,
                     const Piece *pieces, int count, const float *weights, PromShape shape,
                     float *input) {
    const size_t size = area(shape);
    floats line[4 * (BAND + TAPS) / LANES + 1];
    for (int y = rows->first; y < rows->end; y++) {
        const float share =
            1 / blend_rows(rows, reach_of(rows, y), frame->pixels + band.start * step,
                           frame->row_bytes, (band.end - band.start) * step, line);
        const float *weight = weights;
        for (const Piece *piece = pieces; piece < pieces + count; piece++) {
            Pixel sum = {0}, p[TAPS];
            const float *from = (const float *)line + piece->first * step;
            for (const float *end = weight + piece->count; weight < end; weight += TAPS) {
                EACH(i, TAPS) copy_bytes(&p[i], from + i * step, sizeof(Pixel)), p[i] *= weight[i];
                from += TAPS * step;
                sum += (p[0] + p[1]) + (p[2] + p[3]);
            }
            sum *= share;
            float *to = input + (size_t)y * shape.width + piece->column;
            if (shape.channels == 1)
                *to += step == 1 ? sum[0] : 0.299f * sum[0] + 0.587f * sum[1] + 0.114f * sum[2];
            else
                EACH(channel, 3) to[channel * size] += step == 1 ? sum[0] : sum[channel];
        }
    }
}

KERNEL void add_band(const PromFrame *frame, const Axis *rows, Span band, const Piece *pieces,
                     int count, const float *weights, PromShape shape, float *input) {
    if (frame->shape.channels == 3 && shape.channels == 3) /* as constants, which is faster */
        add_rows(frame, 3, rows, band, pieces, count, weights, shape, input);
    else
        add_rows(frame, frame->shape.channels, rows, band, pieces, count, weights, shape, input);
}

INLINE void normalize_some(float *values, size_t count, float mean, float gain) {
    const floats y =
        (minimum(splat(255), maximum(splat(0), load_some(values, count))) - mean) * gain;
    copy_bytes(values, &y, count * sizeof(float));
}

INLINE void normalize(const PromPreprocessing *steps, float *values) {
    for (int channel = 0; channel < steps->input.channels; channel++) {
        const float mean = 255 * steps->mean[channel], gain = 1 / (255 * steps->deviation[channel]);
        size_t left = area(steps->input);
        for (; left >= LANES; left -= LANES, values += LANES)
            normalize_some(values, LANES, mean, gain);
        normalize_some(values, left, mean, gain);
        values += left;
    }
}

/* Paints the border, and leaves zeros where the bands are added. */
INLINE void clear(const PromPreprocessing *steps, const Axis *rows, const Axis *columns,
                  float *input) {
    const PromShape shape = steps->input;
    fill_bytes(input, 0, shape.channels * area(shape) * sizeof(float));
    for (int channel = 0; steps->pads && channel < shape.channels; channel++)
        for (int y = 0; y < shape.height; y++)
            for (int x = 0; x < shape.width; x++, input++)
                if (y < rows->first || y >= rows->end || x < columns->first || x >= columns->end)
                    *input = steps->border[channel];
}

KERNEL void prepare(const PromPreprocessing *steps, const PromFrame *frame, float *input) {
    const PromShape in = frame->shape, scaled = scaled_shape(steps, in), shape = steps->input;
    const Axis rows = axis_of(in.height, scaled.height, shape.height, steps->is_bicubic);
    const Axis columns = axis_of(in.width, scaled.width, shape.width, steps->is_bicubic);
    clear(steps, &rows, &columns, input);

    const int last = reach_of(&columns, columns.end - 1).end;
    for (int left = columns.first, start = reach_of(&columns, left).first; start < last;
         start += BAND) {
        const int end = smaller(start + BAND, last);
        while (reach_of(&columns, left).end <= start) left++;
        Piece pieces[BAND];
        float weights[BAND_WEIGHTS];
        int count = 0, used = 0;
        for (int x = left; x < columns.end && reach_of(&columns, x).first < end; x++) {
            const Reach reach = reach_of(&columns, x);
            const int from = most(reach.first, start), to = smaller(reach.end, end);
            const int taps = divide_up(to - from, TAPS) * TAPS;
            if (count == BAND || used + taps > BAND_WEIGHTS) { /* a frame that is scaled up */
                add_band(frame, &rows, (Span){start, end}, pieces, count, weights, shape, input);
                count = used = 0;
            }
            float total = 0;
            for (int i = reach.first; i < reach.end; i++) total += weight_of(&columns, reach, i);
            for (int i = from; i < from + taps; i++)
                weights[used++] = i < to ? weight_of(&columns, reach, i) / total : 0;
            pieces[count++] = (Piece){x, from - start, taps};
        }
        add_band(frame, &rows, (Span){start, end}, pieces, count, weights, shape, input);
    }
    normalize(steps, input);
}
