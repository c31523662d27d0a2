/* Any convolution but a depthwise one, as a product of matrices for each tile of pixels. */

/* The matrix's columns for `count` pixels of the target's row y, from its column x on. */
APART void unfold(const Work *work, Span channels, int y, int x, int count, int8_t *to) {
    const PromWindow rows = work->step->rows, columns = work->step->columns;
    const size_t tile = work->step->tile, channel_size = rows.size * columns.size * tile;
    for (int i = 0; i < rows.size; i++) {
        const int top = y * rows.stride + i * rows.dilation - rows.before;
        const bool is_inside = top >= 0 && top < work->source.shape.height;
        const unsigned width = is_inside ? work->source.shape.width : 0;
        const int8_t *row = (const int8_t *)row_of(&work->source, is_inside ? top : 0);
        for (int j = 0; j < columns.size; j++, to += tile) {
            const int left = x * columns.stride + j * columns.dilation - columns.before;
            EACH_IN(channel, channels) {
                const int8_t *from = row + channel * work->source.pitch;
                int8_t *line = to + (channel - channels.start) * channel_size;
                unsigned at = left; /* so that the padding on either side is beyond the width */
                for (const int8_t *end = line + count; line != end; at += columns.stride)
                    *line++ = at < width ? from[at] : 0;
            }
        }
    }
}

static bool is_pointwise(const PromWindow *w) {
    return w->size == 1 && w->stride == 1 && !w->before && !w->after;
}

/* A pointwise layer's source is its matrix already. Any other's is taken from the scratch space. */
static Matrix matrix_of(const Work *work, Span channels, Span pixels, uint8_t **scratch) {
    const PromStep *step = work->step;
    const size_t inputs = (channels.end - channels.start) * step->rows.size * step->columns.size;
    if (is_pointwise(&step->rows) && is_pointwise(&step->columns)) {
        const int8_t *band = (const int8_t *)row_of(&work->source, work->first_row);
        const size_t pitch = work->source.pitch;
        return (Matrix){band + channels.start * pitch + pixels.start, inputs, pitch};
    }
    int8_t *codes = (int8_t *)*scratch;
    *scratch += divide_up(inputs * step->tile, 4) * 4;
    const size_t width = work->target.shape.width;
    for (size_t pixel = pixels.start, count; pixel < pixels.end; pixel += count) {
        const size_t y = work->first_row + pixel / width, x = pixel % width;
        count = least(pixels.end - pixel, width - x);
        unfold(work, channels, y, x, count, codes + (pixel - pixels.start));
    }
    return (Matrix){codes, inputs, step->tile};
}

static void convolve(const Work *work) {
    const PromStep *step = work->step;
    const Span band = {0, (size_t)(work->end_row - work->first_row) * work->target.shape.width};
    const size_t inputs = work->source.shape.channels / step->groups;
    const size_t outputs = work->target.shape.channels / step->groups;
    EACH_CHUNK(tile, band, step->tile) {
        const Strip strip = strip_at(work, work->first_row, tile.start, tile.end - tile.start);
        const uint8_t *weights = work->table;
        for (int group = 0; group < step->groups; group++) {
            const Span in = {group * inputs, (group + 1) * inputs};
            const Span out = {group * outputs, (group + 1) * outputs};
            uint8_t *scratch = work->scratch;
            const Matrix matrix = matrix_of(work, in, tile, &scratch);
            if (step->kind == PROM_STEP_MULTIPLY)
                weights = multiply(work, &matrix, &strip, out, weights, (Pair *)scratch);
            else
                EACH_CHUNK(some, out, step->chunk)
                    weights = add_up(work, &matrix, &strip, some, weights, (Word *)scratch);
        }
    }
}
