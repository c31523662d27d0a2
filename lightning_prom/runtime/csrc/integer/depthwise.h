/* Depthwise convolution. Its table is [channel][column][row] int8 weights.
 *
 * The usual filters slide along the row. Each column of codes is loaded once, and added to every
 * sum whose window has it. A row of zeros for the padding follows the sums in the scratch space.
 */

enum { LARGEST_FILTER = 5 };

/* One column of codes or of weights. */
typedef struct {
    Pair pairs[LARGEST_FILTER / 2];
    int32_t last;
} Column;

/* A square filter of an odd size, on its way along a row. */
typedef struct {
    const int8_t *rows[LARGEST_FILTER];
    Column weights[LARGEST_FILTER];
    int32_t pending[LARGEST_FILTER + 1]; /* the sums of this window and of those after it */
} Slide;

/* Adds the next column to the sums whose window has it. It is this window's column `tap`. */
INLINE void take_column(Slide *s, int tap, int size, int stride) {
    int32_t codes[LARGEST_FILTER];
    Pair pairs[LARGEST_FILTER / 2];
    EACH(i, size) codes[i] = *s->rows[i]++;
    EACH(i, size / 2) pairs[i] = pair(codes[2 * i], codes[2 * i + 1]);
    EACH(ahead, tap / stride + 1) {
        const Column *weights = &s->weights[tap - ahead * stride];
        s->pending[ahead] += codes[size - 1] * weights->last;
        EACH(i, size / 2)
            s->pending[ahead] = add_crossed(s->pending[ahead], pairs[i], weights->pairs[i]);
    }
}

/* Returns this window's sum, and moves on to the next. */
INLINE int32_t slide_on(Slide *s, int size) {
    const int32_t sum = s->pending[0];
    EACH(i, size) s->pending[i] = s->pending[i + 1];
    return sum;
}

/* All of one channel's row. `rest` of the source's columns come after the early ones. */
INLINE void slide_row(Slide *s, int32_t *sums, int before, int rest, int width, int size,
                      int stride) {
    const int early = (size - 1) / stride * stride, inner = rest / stride;
    EACH(i, early) { /* the first window's other columns come in as if for windows before it */
        const int tap = size - stride + i % stride;
        if (size - stride - early + i >= before) take_column(s, tap, size, stride);
        if (tap == size - 1) slide_on(s, size);
    }
    for (int32_t *end = sums + inner; sums != end;) {
        EACH(i, stride) take_column(s, size - stride + i, size, stride);
        *sums++ = slide_on(s, size);
    }
    if (rest % stride) take_column(s, size - stride, size, stride);
    EACH(i, size / 2) if (inner + i < width) sums[i] = slide_on(s, size);
}

INLINE void slide_rows(const Work *work, int y, Span channels, int32_t *sums, int size,
                       int stride) {
    const PromShape in = work->source.shape;
    const int width = work->target.shape.width, before = work->step->columns.before;
    const int rest = in.width - (size - stride - before);
    const int8_t *zeros = fill_bytes(sums + work->step->chunk * width, 0, in.width);
    const int8_t *weights = (const int8_t *)work->table + channels.start * size * size;
    const int8_t *starts[LARGEST_FILTER];
    size_t pitches[LARGEST_FILTER];
    for (int i = 0; i < size; i++) {
        const int top = y * work->step->rows.stride - work->step->rows.before + i;
        const bool is_inside = top >= 0 && top < in.height;
        starts[i] = is_inside ? (const int8_t *)row_of(&work->source, top) : zeros;
        pitches[i] = is_inside ? work->source.pitch : 0;
    }
    for (size_t channel = channels.start; channel < channels.end; channel++, sums += width) {
        Slide s;
        EACH(i, size + 1) s.pending[i] = 0;
        EACH(i, size) s.rows[i] = starts[i] + channel * pitches[i];
        EACH(i, size) {
            int32_t column[LARGEST_FILTER];
            EACH(j, size) column[j] = weights[i * size + j];
            EACH(j, size / 2) s.weights[i].pairs[j] = pair(column[2 * j + 1], column[2 * j]);
            s.weights[i].last = column[size - 1];
        }
        weights += size * size;
        slide_row(&s, sums, before, rest, width, size, stride);
    }
}

#define SLIDE(size, stride)                                                                        \
    APART void slide_##size##_##stride(const Work *work, int y, Span channels, int32_t *sums) {    \
        slide_rows(work, y, channels, sums, size, stride);                                         \
    }
SLIDE(3, 1) SLIDE(3, 2) SLIDE(5, 1) SLIDE(5, 2)

/* The places of a window whose tap lies inside the row. It is `offset` from the first's start. */
static Span places_inside(int offset, int stride, int length, int places) {
    const size_t start = offset < 0 ? divide_up(-offset, stride) : 0;
    return (Span){start, offset < length ? least(divide_up(length - offset, stride), places) : 0};
}

/* Any filter, one tap at a time. */
APART void add_taps(const Work *work, int y, Span channels, int32_t *sums) {
    const PromWindow rows = work->step->rows, columns = work->step->columns;
    const size_t width = work->target.shape.width, taps = rows.size * columns.size;
    const int8_t *weights = work->table;
    fill_bytes(sums, 0, (channels.end - channels.start) * width * sizeof *sums);
    for (int j = 0; j < columns.size; j++) {
        const int left = j * columns.dilation - columns.before;
        const Span inside = places_inside(left, columns.stride, work->source.shape.width, width);
        for (int i = 0; i < rows.size; i++) {
            const int top = y * rows.stride + i * rows.dilation - rows.before;
            if (top < 0 || top >= work->source.shape.height) continue;
            const int8_t *row = (const int8_t *)row_of(&work->source, top);
            EACH_IN(channel, channels) {
                const int weight = weights[channel * taps + j * rows.size + i];
                const int8_t *from = row + channel * work->source.pitch;
                int32_t *to = sums + (channel - channels.start) * width;
                EACH_IN(x, inside) to[x] += weight * from[(int)x * columns.stride + left];
            }
        }
    }
}

static void depthwise(const Work *work, int y, Span channels, int32_t *sums) {
    const PromWindow rows = work->step->rows, columns = work->step->columns;
    const int size = rows.size, stride = columns.stride;
    const bool is_usual = (size == 3 || size == 5) && columns.size == size && stride <= 2 &&
                          rows.dilation == 1 && columns.dilation == 1;
    const bool slides = is_usual && columns.before <= size / 2 && columns.after <= size / 2 &&
                        columns.before + work->source.shape.width >= size - stride;
    if (!slides)
        add_taps(work, y, channels, sums);
    else if (size == 3)
        (stride == 1 ? slide_3_1 : slide_3_2)(work, y, channels, sums);
    else
        (stride == 1 ? slide_5_1 : slide_5_2)(work, y, channels, sums);
}
