/* From a strip of sums to floats or codes: scales, batch norm, residual and activation, at once. */

/* Constants after inlining, so that each usual layer gets a loop without branches. */
typedef struct {
    bool writes_codes;
    Activation activation;
    enum { NO_RESIDUAL, OF_FLOATS, OF_CODES } residual;
    bool has_float_sums;
} Ending;

/* What a job's strips share. Results are multiplied by `gain`, which is 1 unless they are codes.
 * That comes before a slope, as part of the scale, and after any other activation. */
typedef struct Writer Writer;
struct Writer {
    ints peak;
    void (*write)(Writer *, size_t plane, size_t pixel, const ints *sums, size_t count);
    const Job *job;
    Ending ending;
    float early_gain, late_gain, scale, residual_scale;
    size_t target_pitch, residual_pitch;
    words low;      /* the lowest code, in every byte */
    bool is_capped; /* the highest code stands for the ceiling */
};

/* Everything about one output plane that its pixels share. */
typedef struct {
    floats scale, bias, slope, ceiling, factor, residual_scale;
    const uint8_t *residual;
} Plane;

INLINE const ints *channels_of(const PromLayer *layer, size_t plane) {
    return (const ints *)layer->channels + (plane - layer->first_plane) * CHANNEL_VECTORS;
}

INLINE size_t pitch_of(const Tensor *tensor) {
    return tensor->storage == PROM_CODES ? pitch(area(tensor->shape)) : area(tensor->shape);
}

INLINE floats scaled(const Plane *plane, const ints *sums, size_t i, Ending ending) {
    floats y = ending.has_float_sums ? (floats)sums[i] : __builtin_convertvector(sums[i], floats);
    y = multiply_add(y, plane->scale, plane->bias);
    if (ending.residual == OF_FLOATS)
        y = multiply_add(((const floats *)plane->residual)[i], plane->residual_scale, y);
    if (ending.residual == OF_CODES) { /* in the high byte, which has the sign */
        const ints codes = (ints)(load_bytes(plane->residual + i * LANES) << 24);
        y = multiply_add(__builtin_convertvector(codes, floats), plane->residual_scale, y);
    }
    return y;
}

INLINE floats finish(const Plane *plane, const ints *sums, size_t i, Ending ending) {
    if (ending.activation == SMOOTH) return (floats)sums[i] * plane->factor; /* see write_smooth */
    const floats y = scaled(plane, sums, i, ending);
    if (ending.activation == HARD_SWISH) return hardswish(y) * plane->factor;
    if (ending.activation == ANY)
        return choose(y < 0, y * plane->slope, choose(y > plane->ceiling, plane->ceiling, y));
    if (ending.activation == LEAKY) return maximum(y, y * plane->slope);
    if (ending.activation == LINEAR || ending.writes_codes) return y; /* their range rectifies */
    return minimum(plane->ceiling, maximum((floats){0}, y));
}

INLINE Plane plane_at(const Writer *writer, size_t index, size_t pixel, Ending ending) {
    const floats *channels = (const floats *)channels_of(writer->job->layer, index);
    Plane plane = {
        .scale = channels[SCALE] * writer->scale,
        .bias = channels[BIAS] * writer->early_gain,
        .slope = channels[SLOPE],
        .ceiling = channels[CEILING] * writer->early_gain,
        .factor = channels[FACTOR] * writer->late_gain,
        .residual_scale = (ending.activation > ANY ? splat(1) : channels[FACTOR]) *
                          writer->residual_scale,
        .residual = writer->job->other.data,
    };
    if (ending.residual != NO_RESIDUAL) {
        const size_t size = ending.residual == OF_CODES ? LANES : sizeof(floats);
        plane.residual += (index * writer->residual_pitch + pixel) * size;
    }
    return plane;
}

INLINE words highest_codes(const Writer *writer, const Plane *plane) {
    if (!writer->is_capped) return splat_byte(127);
    const floats high = minimum(splat(127), plane->ceiling);
    return to_bytes((floats[]){high, high, high, high}, writer->low, splat_byte(127));
}

INLINE void write_strip(Writer *writer, size_t index, size_t pixel, const ints *sums, size_t count,
                        Ending ending) {
    const Job *job = writer->job;
    const Plane plane = plane_at(writer, index, pixel, ending);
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
    const words low = writer->low, high = highest_codes(writer, &plane);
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

/* Tells the compiler that the loop for any slopes needs no other activation. */
INLINE Ending sloped(Ending ending) {
    if (ending.activation > ANY) __builtin_unreachable();
    return ending;
}

#define WRITE(name, ...)                                                                           \
    KERNEL void name(Writer *writer, size_t plane, size_t pixel, const ints *sums, size_t count) { \
        write_strip(writer, plane, pixel, sums, count, __VA_ARGS__);                               \
    }
WRITE(write_any, sloped(writer->ending))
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
WRITE(write_hardswish, (Ending){false, HARD_SWISH, NO_RESIDUAL, false})
WRITE(write_hardswish_codes, (Ending){true, HARD_SWISH, NO_RESIDUAL, false})
WRITE(write_activated, (Ending){writer->ending.writes_codes, SMOOTH, NO_RESIDUAL, true})

/* In three passes over a few pixels, since a loop for each activation would be much code. */
KERNEL void write_smooth(Writer *writer, size_t index, size_t pixel, const ints *sums,
                         size_t count) {
    enum { PIXELS = 32 };
    const Ending ending = writer->ending;
    const Plane plane = plane_at(writer, index, pixel, ending);
    for (size_t first = 0; first < count; first += PIXELS) {
        const size_t some = least(PIXELS, count - first);
        ints values[PIXELS];
        for (size_t i = 0; i < some; i++) values[i] = (ints)scaled(&plane, sums, first + i, ending);
        activate_some(values, values, some, writer->job->activation);
        write_activated(writer, index, pixel + first, values, some);
    }
}

INLINE void choose_loop(Writer *writer) {
    static void (*const loops[2][2][ANY])(Writer *, size_t, size_t, const ints *, size_t) = {
        {{write_linear, write_rectified, write_leaky}, {add_linear, add_rectified, add_leaky}},
        {{write_codes, write_codes, write_leaky_codes}, {add_codes, add_codes, add_leaky_codes}},
    };
    const Ending ending = writer->ending;
    const bool adds = ending.residual != NO_RESIDUAL;
    const bool is_mixed = adds && (ending.residual == OF_CODES) != ending.writes_codes;
    if (writer->job->activation == HARDSWISH && !adds && !ending.has_float_sums)
        writer->write = ending.writes_codes ? write_hardswish_codes : write_hardswish;
    else if (ending.activation == SMOOTH)
        writer->write = write_smooth;
    else if (ending.activation == ANY || ending.has_float_sums || is_mixed)
        writer->write = write_any;
    else
        writer->write = loops[ending.writes_codes][adds][ending.activation];
}

INLINE Writer writer_for(const Job *job) {
    const bool writes_codes = job->target.storage == PROM_CODES;
    const bool adds_codes = job->other.storage == PROM_CODES;
    const Activation activation = job->layer->activation;
    const float gain = writes_codes ? 127 / job->target.peak : 1;
    const float early_gain = activation == SMOOTH ? 1 : gain;
    Writer writer = {
        .job = job,
        .ending = {writes_codes, activation,
                   !job->other.data ? NO_RESIDUAL : adds_codes ? OF_CODES : OF_FLOATS,
                   job->method.sums == FLOAT},
        .early_gain = early_gain,
        .late_gain = gain,
        .scale = job->scale * early_gain,
        .residual_scale = adds_codes ? job->other.peak / 127 * early_gain * 0x1p-24f : early_gain,
        .target_pitch = pitch_of(&job->target),
        .residual_pitch = pitch_of(&job->other),
        .low = splat_byte(activation == RECTIFIED ? 0 : -127),
        .is_capped = activation == RECTIFIED && is_finite(job->ceiling),
    };
    choose_loop(&writer);
    return writer;
}
