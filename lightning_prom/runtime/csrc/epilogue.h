/* From a strip of sums to floats or codes: scales, batch norm, residual and activation, at once. */

/* Magnitudes order as their bits do, with NaN above infinity, so an integer maximum keeps NaN. */
INLINE ints raise_peak(ints peak, floats values) { return larger(peak, (ints)values & INT32_MAX); }

INLINE float reduce_peak(ints peak) {
    int32_t bits = 0;
    for (int lane = 0; lane < LANES; lane++) bits = peak[lane] > bits ? peak[lane] : bits;
    float value;
    copy_bytes(&value, &bits, sizeof value);
    return value;
}

KERNEL float peak_of(const float *values, size_t count) {
    ints peak = {0};
    for (; count >= LANES; count -= LANES, values += LANES)
        peak = raise_peak(peak, load_some(values, LANES));
    return reduce_peak(raise_peak(peak, load_some(values, count)));
}

/* Constants after inlining, so that each usual layer gets a loop without branches. */
typedef struct {
    bool writes_codes;
    Activation activation;
    enum { NO_RESIDUAL, OF_FLOATS, OF_CODES } residual;
    bool has_float_sums;
} Ending;

/* What a job's strips share. Results are multiplied by `gain`, which is 1 unless they are codes. */
typedef struct Writer Writer;
struct Writer {
    ints peak;
    void (*write)(Writer *, size_t plane, size_t pixel, const ints *sums, size_t count);
    const Job *job;
    Ending ending;
    float gain, scale, residual_scale, ceiling;
    size_t target_pitch, residual_pitch;
    words low, high; /* the range of the codes, in every byte */
};

/* Everything about one output plane that its pixels share. */
typedef struct {
    floats scale, bias, slope, ceiling, residual_scale;
    const uint8_t *residual;
} Plane;

INLINE const ints *channels_of(const PromLayer *layer, size_t plane) {
    return (const ints *)layer->channels + (plane - layer->first_plane) * CHANNEL_VECTORS;
}

INLINE size_t pitch_of(const Tensor *tensor) {
    return tensor->storage == PROM_CODES ? pitch(area(tensor->shape)) : area(tensor->shape);
}

INLINE floats finish(const Plane *plane, const ints *sums, size_t i, Ending ending) {
    floats y = ending.has_float_sums ? (floats)sums[i] : __builtin_convertvector(sums[i], floats);
    y = multiply_add(y, plane->scale, plane->bias);
    if (ending.residual == OF_FLOATS)
        y = multiply_add(((const floats *)plane->residual)[i], plane->residual_scale, y);
    if (ending.residual == OF_CODES) { /* in the high byte, which has the sign */
        const ints codes = (ints)(load_bytes(plane->residual + i * LANES) << 24);
        y = multiply_add(__builtin_convertvector(codes, floats), plane->residual_scale, y);
    }
    if (ending.activation == ANY)
        return choose(y < 0, y * plane->slope, choose(y > plane->ceiling, plane->ceiling, y));
    if (ending.activation == LEAKY) return maximum(y, y * plane->slope);
    if (ending.activation == LINEAR || ending.writes_codes) return y; /* their range rectifies */
    return minimum(plane->ceiling, maximum((floats){0}, y));
}

INLINE void write_strip(Writer *writer, size_t index, size_t pixel, const ints *sums, size_t count,
                        Ending ending) {
    const Job *job = writer->job;
    const floats *channels = (const floats *)channels_of(job->layer, index);
    Plane plane = {channels[SCALE] * writer->scale, channels[BIAS] * writer->gain, channels[SLOPE],
                   splat(writer->ceiling), splat(writer->residual_scale), job->other.data};
    if (ending.residual != NO_RESIDUAL) {
        const size_t size = ending.residual == OF_CODES ? LANES : sizeof(floats);
        plane.residual += (index * writer->residual_pitch + pixel) * size;
    }
    const size_t start = index * writer->target_pitch + pixel;
    if (!ending.writes_codes) {
        floats *to = (floats *)job->target.data + start;
        ints peak = writer->peak;
        UNROLL(2) for (size_t i = 0; i < count; i++)
            peak = raise_peak(peak, to[i] = finish(&plane, sums, i, ending));
        writer->peak = peak;
        return;
    }
    uint8_t *to = (uint8_t *)job->target.data + start * LANES;
    const words low = writer->low, high = writer->high;
    size_t i = 0;
    for (; i + WORD <= count; i += WORD) {
        floats y[WORD];
        EACH(j, WORD) y[j] = finish(&plane, sums, i + j, ending);
        const words codes = to_bytes(y, low, high);
        copy_bytes(to + i * LANES, &codes, sizeof codes);
    }
    for (; i < count; i++) {
        const floats y = finish(&plane, sums, i, ending);
        const words codes = to_bytes((floats[]){y, y, y, y}, low, high);
        copy_bytes(to + i * LANES, &codes, LANES);
    }
}

#define WRITE(name, ...)                                                                           \
    KERNEL void name(Writer *writer, size_t plane, size_t pixel, const ints *sums, size_t count) { \
        write_strip(writer, plane, pixel, sums, count, __VA_ARGS__);                               \
    }
WRITE(write_any, writer->ending)
WRITE(write_linear, (Ending){false, LINEAR, NO_RESIDUAL, false})
WRITE(write_rectified, (Ending){false, RECTIFIED, NO_RESIDUAL, false})
WRITE(write_leaky, (Ending){false, LEAKY, NO_RESIDUAL, false})
WRITE(add_linear, (Ending){false, LINEAR, OF_FLOATS, false})
WRITE(add_rectified, (Ending){false, RECTIFIED, OF_FLOATS, false})
WRITE(add_leaky, (Ending){false, LEAKY, OF_FLOATS, false})
WRITE(write_codes, (Ending){true, LINEAR, NO_RESIDUAL, false})
WRITE(write_leaky_codes, (Ending){true, LEAKY, NO_RESIDUAL, false})
WRITE(add_codes, (Ending){true, LINEAR, OF_CODES, false})
WRITE(add_leaky_codes, (Ending){true, LEAKY, OF_CODES, false})

INLINE void choose_loop(Writer *writer) {
    static void (*const loops[2][2][ANY])(Writer *, size_t, size_t, const ints *, size_t) = {
        {{write_linear, write_rectified, write_leaky}, {add_linear, add_rectified, add_leaky}},
        {{write_codes, write_codes, write_leaky_codes}, {add_codes, add_codes, add_leaky_codes}},
    };
    const Ending ending = writer->ending;
    const bool adds = ending.residual != NO_RESIDUAL;
    const bool is_mixed = adds && (ending.residual == OF_CODES) != ending.writes_codes;
    const bool is_usual = ending.activation != ANY && !ending.has_float_sums && !is_mixed;
    writer->write = is_usual ? loops[ending.writes_codes][adds][ending.activation] : write_any;
}

INLINE Writer writer_for(const Job *job) {
    const bool writes_codes = job->target.storage == PROM_CODES;
    const bool adds_codes = job->other.storage == PROM_CODES;
    const Activation activation = job->layer->activation;
    const float gain = writes_codes ? 127 / job->target.peak : 1, ceiling = job->ceiling * gain;
    const bool is_capped = activation == RECTIFIED && ceiling < 127;
    Writer writer = {
        .job = job,
        .ending = {writes_codes, activation,
                   !job->other.data ? NO_RESIDUAL : adds_codes ? OF_CODES : OF_FLOATS,
                   job->method.sums == FLOAT},
        .gain = gain,
        .scale = job->scale * gain,
        .residual_scale = adds_codes ? job->other.peak / 127 * gain * 0x1p-24f : gain,
        .ceiling = ceiling,
        .target_pitch = pitch_of(&job->target),
        .residual_pitch = pitch_of(&job->other),
        .low = splat_byte(activation == RECTIFIED ? 0 : -127),
        .high = splat_byte(is_capped ? (uint8_t)bits_of(ceiling + ROUNDER) : 127),
    };
    choose_loop(&writer);
    return writer;
}
