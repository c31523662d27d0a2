/* Resizing maps, and making one of two, in float32. */

/* A map of one row or one column is repeated along that axis, as PyTorch broadcasts it. */
INLINE const floats *row_of(const Tensor *map, size_t plane, int y) {
    const size_t row = plane * map->shape.height + (map->shape.height == 1 ? 0 : y);
    return (const floats *)map->data + row * map->shape.width;
}

INLINE floats combined(floats a, floats b, int32_t kind) {
    if (kind == PROM_ADD || kind == PROM_SUBTRACT) return kind == PROM_ADD ? a + b : a - b;
    return kind == PROM_MULTIPLY ? a * b : a / b;
}

KERNEL float combine(const Job *job, Part part) {
    const PromShape shape = job->target.shape;
    const size_t step = job->source.shape.width > 1, other_step = job->other.shape.width > 1;
    const int32_t kind = job->kind;
    const Span planes = share(part, divide_up(shape.channels, LANES));
    floats *to = (floats *)job->target.data + planes.start * area(shape);
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        const ints is_real = real_lanes(plane, shape.channels);
        for (int y = 0; y < shape.height; y++) {
            const floats *a = row_of(&job->source, plane, y), *b = row_of(&job->other, plane, y);
            for (int x = 0; x < shape.width; x++, a += step, b += other_step)
                peak = raise_peak(peak, *to++ = (floats)(is_real & (ints)combined(*a, *b, kind)));
        }
    }
    return reduce_peak(peak);
}

/* The table, if there is one, has a further factor for each channel. */
KERNEL float gate(const Job *job, Part part) {
    const size_t size = area(job->source.shape), channels = job->source.shape.channels;
    const bool writes_codes = job->target.storage == PROM_CODES;
    const Span planes = share(part, divide_up(channels, LANES));
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        const floats *from = (const floats *)job->source.data + plane * size;
        floats by = ((const floats *)job->other.data)[plane];
        if (job->table)
            by *= load_some((const uint8_t *)job->table + plane * sizeof(floats),
                            least(LANES, channels - plane * LANES));
        if (!writes_codes) {
            floats *to = (floats *)job->target.data + plane * size;
            for (size_t i = 0; i < size; i++) peak = raise_peak(peak, to[i] = from[i] * by);
            continue;
        }
        const float gain = 127 / job->target.peak;
        uint8_t *to = (uint8_t *)job->target.data + plane * pitch(size) * LANES;
        for (size_t i = 0; i < size; i += WORD) { /* the pitch leaves room for a last word */
            floats values[WORD];
            EACH(j, WORD) values[j] = from[least(i + j, size - 1)] * by * gain;
            const words codes = to_bytes(values, splat_byte(-127), splat_byte(127));
            copy_bytes(to + i * LANES, &codes, sizeof codes);
        }
    }
    if (!writes_codes) return reduce_peak(peak);
    /* Codes cannot hold a NaN, so their peak passes it on. */
    const bool is_sound = is_finite(job->source.peak) && is_finite(job->other.peak);
    return is_sound ? job->target.peak : __builtin_nanf("");
}

/* Where a channel of the result starts, or NULL for a lane past the last. */
INLINE const float *channel_of(const Job *job, int channel) {
    const int first = job->source.shape.channels;
    if (channel >= job->target.shape.channels) return NULL;
    const Tensor *map = channel < first ? &job->source : &job->other;
    const int own = channel < first ? channel : channel - first;
    return (const float *)map->data + channel_start(map->shape, own, LANES);
}

KERNEL float concatenate(const Job *job, Part part) {
    const size_t size = area(job->target.shape);
    const Span planes = share(part, divide_up(job->target.shape.channels, LANES));
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        const float *channels[LANES];
        for (int lane = 0; lane < LANES; lane++)
            channels[lane] = channel_of(job, plane * LANES + lane);
        gather_plane(channels, (floats *)job->target.data + plane * size, size);
    }
    return higher(job->source.peak, job->other.peak);
}

/* The two pixels that a place lies between, and the second one's share. */
typedef struct {
    int before, after;
    float share;
} Between;

INLINE float stride_of(PromKind kind, int length, int places) {
    if (kind != PROM_BILINEAR_ALIGNED) return (float)length / places;
    return places > 1 ? (float)(length - 1) / (places - 1) : 0;
}

INLINE Between locate(PromKind kind, int place, float stride, int length) {
    const bool is_centred = kind == PROM_NEAREST_EXACT || kind == PROM_BILINEAR;
    float at = (place + (is_centred ? 0.5f : 0)) * stride;
    if (kind == PROM_BILINEAR) at = at > 0.5f ? at - 0.5f : 0;
    const int before = smaller((int)at, length - 1);
    return (Between){before, smaller(before + 1, length - 1), at - before};
}

INLINE floats mix(floats a, floats b, float share) { return a * (1 - share) + b * share; }

KERNEL float resize(const Job *job, Part part) {
    const PromShape in = job->source.shape, out = job->target.shape;
    const PromKind kind = job->kind;
    const bool blends = kind == PROM_BILINEAR || kind == PROM_BILINEAR_ALIGNED;
    const float down = stride_of(kind, in.height, out.height);
    const float right = stride_of(kind, in.width, out.width);
    const Span planes = share(part, divide_up(in.channels, LANES));
    floats *to = (floats *)job->target.data + planes.start * area(out);
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++)
        for (int y = 0; y < out.height; y++) {
            const Between row = locate(kind, y, down, in.height);
            const floats *upper = row_of(&job->source, plane, row.before);
            const floats *lower = row_of(&job->source, plane, row.after);
            for (int x = 0; x < out.width; x++) {
                const Between at = locate(kind, x, right, in.width);
                floats value = upper[at.before];
                if (blends)
                    value = mix(mix(value, upper[at.after], at.share),
                                mix(lower[at.before], lower[at.after], at.share), row.share);
                peak = raise_peak(peak, *to++ = value);
            }
        }
    return reduce_peak(peak);
}
