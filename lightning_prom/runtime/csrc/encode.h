/* From floats to int8 codes: round(value × gain), where gain = 127 / the image's peak. */

typedef struct {
    floats gain, shift;
} Encoder;

/* Floats near 1.5 × 2²³ are whole numbers, so adding that rounds, with ties to even, and leaves
 * the result in the low bits. Unlike a cast, this is also defined for NaN. */
INLINE Encoder encoder_for(const PromLayer *layer, float gain) {
    return (Encoder){splat(gain), splat(0x1.8p23f + layer->zero)};
}

/* Only the low byte of each lane is meaningful. */
INLINE words to_code(Encoder encoder, floats values) {
    return (words)(values * encoder.gain + encoder.shift);
}

/* Up to LANES pixels of up to four channels of a CHW image, as one word each. */
INLINE void encode_words(Encoder encoder, const float *from, size_t channel_size, int channels,
                         size_t count, uint8_t *to) {
    words word = {0};
    while (channels-- > 0)
        word = push(word, to_code(encoder, load_some(from + channels * channel_size, count)));
    memcpy(to, &word, count * WORD);
}

/* `count` consecutive pixels of one plane of codes. */
INLINE void encode_run(Encoder encoder, const Tensor *source, size_t plane, size_t pixel,
                       size_t count, uint8_t *to) {
    const size_t size = area(source->shape);
    if (!source->chw) {
        const floats *from = (const floats *)source->planes.data + plane * size + pixel;
#pragma GCC unroll 4
        for (size_t i = 0; i < count; i++) store_bytes(to + i * LANES, to_code(encoder, from[i]));
        return;
    }
    const float *from = source->chw + plane * WORD * size + pixel;
    const int channels = smaller(WORD, source->shape.channels - plane * WORD);
    for (; count >= LANES; count -= LANES, from += LANES, to += LANES * WORD)
        encode_words(encoder, from, size, channels, LANES, to);
    if (count) encode_words(encoder, from, size, channels, count, to);
}

KERNEL float encode(const Job *job, Part part) {
    const PromLayer *layer = job->layer;
    const Tensor *source = job->source;
    const Codes *codes = &job->codes;
    const Encoder encoder = encoder_for(layer, job->gain);
    const PromShape shape = source->shape;
    const PromWindow rows = layer->rows, columns = layer->columns;
    const Span planes = share(part, divide_up(shape.channels, codes->pixel_size));
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        uint8_t *to = codes->bytes + plane * codes->plane_size;
        if (!(rows.before || rows.after || columns.before || columns.after)) {
            encode_run(encoder, source, plane, 0, area(shape), to);
            continue;
        }
        memset(to, layer->zero, codes->plane_size);
        to += rows.before * codes->row_size + columns.before * codes->pixel_size;
        for (size_t y = 0; y < (size_t)shape.height; y++, to += codes->row_size)
            encode_run(encoder, source, plane, y * shape.width, shape.width, to);
    }
    return 0;
}

/* What a float layer has in the place of `encode`. */
KERNEL float copy_padded(const Job *job, Part part) {
    const Codes *codes = &job->codes;
    const PromShape shape = job->source->shape;
    const PromWindow rows = job->layer->rows, columns = job->layer->columns;
    const Span planes = share(part, divide_up(shape.channels, LANES));
    const floats *from = (const floats *)job->source->planes.data + planes.start * area(shape);
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        uint8_t *to = memset(codes->bytes + plane * codes->plane_size, 0, codes->plane_size);
        for (size_t y = 0; y < (size_t)shape.height; y++) {
            floats *row = (floats *)(to + (rows.before + y * (rows.gaps + 1)) * codes->row_size);
            for (size_t x = 0; x < (size_t)shape.width; x++)
                row[columns.before + x * (columns.gaps + 1)] = *from++;
        }
    }
    return 0;
}
