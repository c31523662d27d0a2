/* Brings a layer's input into padded codes: round(value × gain), where gain = 127 / peak. */

typedef struct {
    floats gain, shift;
    words zero; /* in every byte */
} Encoder;

INLINE Encoder encoder_for(const Job *job) {
    const int zero = job->method.zero;
    return (Encoder){splat(job->gain), splat(ROUNDER + zero), splat_byte(zero)};
}

/* Only the low byte of each lane is meaningful. */
INLINE words to_code(Encoder encoder, floats values, bool clips) {
    values *= encoder.gain;
    if (clips) values = minimum(splat(127), maximum(splat(-127), values));
    return (words)(values + encoder.shift);
}

/* Up to LANES pixels of up to four channels of a CHW image, as one word each. */
INLINE void encode_words(Encoder encoder, const float *from, size_t channel_size, int channels,
                         size_t count, uint8_t *to) {
    words word = {0};
    while (channels-- > 0)
        word = push(word, to_code(encoder, load_some(from + channels * channel_size, count), true));
    copy_bytes(to, &word, count * WORD);
}

/* One or four pixels of a plane. */
INLINE void encode_pixels(Encoder encoder, const uint8_t *from, bool has_codes, int count,
                          uint8_t *to) {
    words codes = {0};
    if (has_codes) {
        copy_bytes(&codes, from, count * LANES);
    } else {
        floats values[WORD];
        EACH(i, WORD) values[i] = ((const floats *)from)[i % count] * encoder.gain;
        codes = to_bytes(values, splat_byte(-127), splat_byte(127));
    }
    codes ^= encoder.zero;
    copy_bytes(to, &codes, count * LANES);
}

INLINE void encode_plane(Encoder encoder, const Tensor *source, bool has_codes, size_t plane,
                         size_t pixel, size_t count, uint8_t *to) {
    const size_t size = has_codes ? LANES : sizeof(floats);
    const uint8_t *from = (const uint8_t *)source->data + (plane * pitch_of(source) + pixel) * size;
    size_t i = 0;
    for (; i + WORD <= count; i += WORD)
        encode_pixels(encoder, from + i * size, has_codes, WORD, to + i * LANES);
    for (; i < count; i++) encode_pixels(encoder, from + i * size, has_codes, 1, to + i * LANES);
}

/* `count` consecutive pixels of one plane of codes. */
INLINE void encode_run(Encoder encoder, const Tensor *source, size_t plane, size_t pixel,
                       size_t count, uint8_t *to) {
    if (source->storage == PROM_CODES) {
        encode_plane(encoder, source, true, plane, pixel, count, to);
    } else if (source->storage == PROM_FLOATS) {
        encode_plane(encoder, source, false, plane, pixel, count, to);
    } else {
        const size_t size = area(source->shape);
        const float *from = (const float *)source->data + plane * WORD * size + pixel;
        const int channels = smaller(WORD, source->shape.channels - plane * WORD);
        for (; count >= LANES; count -= LANES, from += LANES, to += LANES * WORD)
            encode_words(encoder, from, size, channels, LANES, to);
        if (count) encode_words(encoder, from, size, channels, count, to);
    }
}

KERNEL float encode(const Job *job, Part part) {
    const Tensor source = job->source;
    const Codes codes = job->codes;
    const Encoder encoder = encoder_for(job);
    const size_t width = source.shape.width, top = job->rows.before;
    const size_t height = padded(source.shape.height, job->rows);
    const bool by_rows = splits_rows(part, source.shape);
    const Span planes = by_rows ? (Span){0, codes.planes} : share(part, codes.planes);
    const Span rows = by_rows ? share(part, height) : (Span){0, height};
    const size_t first = most(rows.start, top), end = least(rows.end, top + source.shape.height);
    const bool is_padded = height * padded(width, job->columns) != area(source.shape);
    const size_t run = is_padded ? 1 : end - first; /* rows */
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        uint8_t *to = codes.bytes + plane * codes.plane_size;
        if (is_padded)
            fill_bytes(to + rows.start * codes.row_size, job->method.zero,
                       (rows.end - rows.start) * codes.row_size);
        to += job->columns.before * codes.pixel_size;
        for (size_t y = first; y < end; y += run)
            encode_run(encoder, &source, plane, (y - top) * width, run * width,
                       to + y * codes.row_size);
    }
    return 0;
}

/* What a float layer has in the place of `encode`. */
KERNEL float copy_padded(const Job *job, Part part) {
    const Codes *codes = &job->codes;
    const PromShape shape = job->source.shape;
    const PromWindow rows = job->rows, columns = job->columns;
    const Span planes = share(part, codes->planes);
    const floats *from = (const floats *)job->source.data + planes.start * area(shape);
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        uint8_t *to = fill_bytes(codes->bytes + plane * codes->plane_size, 0, codes->plane_size);
        for (size_t y = 0; y < (size_t)shape.height; y++) {
            floats *row = (floats *)(to + (rows.before + y * (rows.gaps + 1)) * codes->row_size);
            for (size_t x = 0; x < (size_t)shape.width; x++)
                row[columns.before + x * (columns.gaps + 1)] = *from++;
        }
    }
    return 0;
}
