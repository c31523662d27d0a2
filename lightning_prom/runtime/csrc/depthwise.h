/* Depthwise convolution, which encodes a source of floats as it goes.
 *
 * A line has one word for each column, with the codes of that column's four latest rows. So one dot
 * product covers a whole column of a 3×3 filter. Taller filters have a second line, with the four
 * rows before. The scratch space holds the lines, a row of zeros for the padding, and the sums.
 */

typedef enum { FROM_FLOATS, FROM_CLIPPED_FLOATS, FROM_CODES, FROM_CODES_TO_SHIFT } Intake;

/* One plane on its way through the lines. */
typedef struct {
    Encoder encoder;
    const uint8_t *values, *zeros;
    size_t row_size, line_size;
    words *lines;
    const words *weights;
    ints offset;
} Slide;

INLINE const uint8_t *row_at(const Job *job, const Slide *slide, int y) {
    return y < 0 || y >= job->source.shape.height ? slide->zeros
                                                  : slide->values + y * slide->row_size;
}

INLINE words take_in(words word, Encoder encoder, const uint8_t *row, size_t x, Intake intake) {
    if (intake == FROM_CODES) return word << 8 | load_bytes(row + x * LANES);
    if (intake == FROM_CODES_TO_SHIFT) return word << 8 | (load_bytes(row + x * LANES) ^ 128);
    return push(word, to_code(encoder, ((const floats *)row)[x], intake == FROM_CLIPPED_FLOATS));
}

INLINE void push_row(const Job *job, const Slide *slide, int y, Intake intake) {
    const uint8_t *row = row_at(job, slide, y);
    const Encoder encoder = slide->encoder;
    const size_t width = job->source.shape.width;
    words *line = slide->lines + job->columns.before, *older = line + slide->line_size;
    for (size_t x = 0; job->rows.size > WORD && x < width; x++)
        older[x] = push(older[x], line[x] >> 24);
    for (size_t x = 0; x < width; x++) line[x] = take_in(line[x], encoder, row, x, intake);
}

/* A row of any filter's sums, once the lines have its rows. */
INLINE void sum_row(const Job *job, const Slide *slide, ints *sums) {
    const size_t lines = divide_up(job->rows.size, WORD), size = job->columns.size;
    const size_t width = job->target.shape.width, stride = job->columns.stride;
    const Sums kind = HAS_POSITIVE && job->method.sums == POSITIVE ? POSITIVE : WIDE;
    for (size_t x = 0; x < width; x += WORD) {
        ints some[WORD];
        const words *windows[WORD], *weight = slide->weights;
        EACH(i, WORD)
            some[i] = slide->offset, windows[i] = slide->lines + least(x + i, width - 1) * stride;
        for (size_t line = 0; line < lines; line++)
            for (size_t at = line * slide->line_size, end = at + size; at < end; at++, weight++)
                EACH(i, WORD) some[i] = add_products(some[i], windows[i][at], *weight, kind);
        EACH(i, WORD) sums[least(x + i, width - 1)] = some[i];
    }
}

/* A row of a 3×3 filter's sums. This takes in the new rows, from `y` on, in the same pass. */
INLINE void slide_row(const Job *job, const Slide *slide, int y, ints *sums, int stride,
                      Intake intake, Sums kind) {
    const ptrdiff_t width = job->source.shape.width;
    const uint8_t *rows[2] = {row_at(job, slide, y), row_at(job, slide, y + stride - 1)};
    const int prefetched = intake == FROM_FLOATS ? stride : 0; /* rows */
    const size_t ahead = stride * slide->row_size;
    const Encoder encoder = slide->encoder;
    const words left = slide->weights[0], middle = slide->weights[1], right = slide->weights[2];
    const ints offset = kind == POSITIVE ? (ints){0} : slide->offset;
    ptrdiff_t x = -job->columns.before;
    words *const line = slide->lines - x, a, b = {0}, c;
#define NEXT(word)                                                                                 \
    do {                                                                                           \
        word = line[x];                                                                            \
        EACH(i, prefetched) prefetch(rows[i], ahead + x * sizeof(floats));                         \
        EACH(i, stride) word = take_in(word, encoder, rows[i], x, intake);                         \
        line[x++] = word;                                                                          \
    } while (0)
#define NEXT_OR_PADDING(word)                                                                      \
    do {                                                                                           \
        if (x >= 0 && x < width) NEXT(word); else word = line[x++];                                \
    } while (0)
#define SUM                                                                                        \
    add_products(add_products(add_products(offset, a, left, kind), b, middle, kind), c, right, kind)

    ints *const end = sums + job->target.shape.width;
    if (stride == 1) NEXT_OR_PADDING(b);
    NEXT_OR_PADDING(c);
    ints *const inner = sums + least(end - sums, x < width ? (width - x) / stride : 0);
    UNROLL(3) while (sums < inner) {
        if (stride == 1) a = b, b = c;
        if (stride == 2) { a = c; NEXT(b); }
        NEXT(c);
        *sums++ = SUM;
    }
    while (sums < end) {
        if (stride == 1) a = b, b = c;
        if (stride == 2) { a = c; NEXT_OR_PADDING(b); }
        NEXT_OR_PADDING(c);
        *sums++ = SUM;
    }
#undef NEXT
#undef NEXT_OR_PADDING
#undef SUM
}

/* `stride` is that of a usual 3×3 filter, and 0 for any other. */
INLINE float depthwise_planes(const Job *job, Part part, int stride, Intake intake, Sums kind) {
    const PromLayer *layer = job->layer;
    const PromShape in = job->source.shape, out = job->target.shape;
    const PromWindow window = job->rows;
    const size_t pixel_size = intake >= FROM_CODES ? LANES : sizeof(floats);
    Slide slide = {
        .encoder = encoder_for(job),
        .row_size = in.width * pixel_size,
        .line_size = padded(in.width, job->columns),
        .lines = (words *)(job->codes.bytes + part.index * job->codes.plane_size),
    };
    const size_t line_words = divide_up(window.size, WORD) * slide.line_size;
    fill_bytes(slide.lines, job->method.zero, line_words * sizeof(words));
    slide.zeros = fill_bytes(slide.lines + line_words, 0, slide.row_size);
    ints *const sums = (ints *)slide.lines + line_words + slide.line_size;

    /* In place, a part would overwrite the rows that its neighbour has yet to read. */
    const bool by_rows = splits_rows(part, out) && job->source.data != job->target.data;
    const Span planes = by_rows ? (Span){0, layer->planes} : share(part, layer->planes);
    const Span rows = by_rows ? share(part, out.height) : (Span){0, out.height};
    Writer writer = writer_for(job);
    for (const Panel *panel = layer->panels + planes.start; panel < layer->panels + planes.end;
         panel++) {
        const size_t plane = panel->first_plane;
        slide.values =
            (const uint8_t *)job->source.data + plane * pitch_of(&job->source) * pixel_size;
        slide.weights = (const words *)(layer->weights + panel->first_weight);
        slide.offset = channels_of(layer, plane)[OFFSET];
        int next = (int)rows.start * window.stride - window.before; /* the row to take in */
        for (int i = 0; stride && i < 3 - stride; i++) push_row(job, &slide, next++, intake);
        for (size_t y = rows.start, count = 0; y < rows.end; y++) {
            if (stride) {
                slide_row(job, &slide, next, sums + count, stride, intake, kind);
                next += stride;
            } else {
                const int first = (int)y * window.stride - window.before;
                if (next < first) next = first;
                while (next < first + window.size) push_row(job, &slide, next++, intake);
                sum_row(job, &slide, sums + count);
            }
            count += out.width;
            if (count < DEPTHWISE_STRIP && y + 1 < rows.end) continue;
            writer.write(&writer, plane, (y + 1) * out.width - count, sums, count);
            count = 0;
        }
    }
    return reduce_peak(writer.peak);
}

INLINE float depthwise_3x3(const Job *job, Part part, Intake intake, Sums kind) {
    return job->rows.stride == 1 ? depthwise_planes(job, part, 1, intake, kind)
                                 : depthwise_planes(job, part, 2, intake, kind);
}

KERNEL float depthwise(const Job *job, Part part) {
    const PromWindow rows = job->rows, columns = job->columns;
    const bool has_codes = job->source.storage == PROM_CODES;
    const bool is_positive = HAS_POSITIVE && job->method.sums == POSITIVE;
    const bool shifts = WIDE_ZERO && job->method.zero;
    const Intake intake = has_codes    ? (shifts ? FROM_CODES_TO_SHIFT : FROM_CODES)
                          : job->clips ? FROM_CLIPPED_FLOATS
                                       : FROM_FLOATS;
    if (rows.size != 3 || columns.size != 3 || rows.stride != columns.stride || rows.stride > 2 ||
        columns.before > 1 || intake == FROM_CLIPPED_FLOATS)
        return depthwise_planes(job, part, 0, intake, WIDE);
    if (intake == FROM_CODES_TO_SHIFT) return depthwise_3x3(job, part, FROM_CODES_TO_SHIFT, WIDE);
    if (is_positive)
        return has_codes ? depthwise_3x3(job, part, FROM_CODES, POSITIVE)
                         : depthwise_3x3(job, part, FROM_FLOATS, POSITIVE);
    return has_codes ? depthwise_3x3(job, part, FROM_CODES, WIDE)
                     : depthwise_3x3(job, part, FROM_FLOATS, WIDE);
}
