/* The kernels that work across channels, or divide by a statistic, in float32. A norm's own gain
 * and bias are the next operation's. */

/* The total of all lanes, in each of them. */
INLINE floats lanes_total(floats x) {
    EACH(i, __builtin_ctz(LANES)) x += permute(x, lane_numbers() ^ (1 << i));
    return x;
}

INLINE floats lanes_maximum(floats x) {
    EACH(i, __builtin_ctz(LANES)) x = maximum(x, permute(x, lane_numbers() ^ (1 << i)));
    return x;
}

/* A freestanding build has no sqrtf. Halving the exponent is within 9%. Newton does the rest. */
INLINE floats inverse_root(floats x) {
    floats y = (floats)(0x5f400000 - ((words)x >> 1));
    EACH(i, 4) y += y * (0.5f - 0.5f * (x * y * y));
    return y;
}

/* Likewise, from a float's bits, which are nearly its logarithm. For numbers from 1 up. */
INLINE floats logarithm(floats x) {
    floats y = __builtin_convertvector((ints)x - 0x3f800000, floats) * (0.693147181f * 0x1p-23f);
    EACH(i, 3) y += x * exponential(-y) - 1;
    return y;
}

/* The channels of one pixel: a vector in each plane. */
typedef struct {
    const floats *first;
    size_t planes, stride;
    int count;
} Channels;

INLINE Channels channels_at(const Tensor *map, size_t pixel) {
    const int count = map->shape.channels;
    const floats *first = (const floats *)map->data + pixel;
    return (Channels){first, divide_up(count, LANES), area(map->shape), count};
}

/* The lanes past the last channel get `spare`. */
INLINE floats only_real(Channels channels, size_t plane, floats values, floats spare) {
    return choose(real_lanes(plane, channels.count), values, spare);
}

INLINE floats mean_of(Channels channels) {
    floats total = {0};
    for (size_t i = 0; i < channels.planes; i++) total += channels.first[i * channels.stride];
    return lanes_total(total) / (float)channels.count;
}

INLINE floats maximum_of(Channels channels) {
    floats best = splat(channels.first[0][0]);
    for (size_t i = 0; i < channels.planes; i++)
        best = maximum(best, only_real(channels, i, channels.first[i * channels.stride], best));
    return lanes_maximum(best);
}

/* Over the channels of each pixel. `number` is added to the variance. */
KERNEL float layer_norm(const Job *job, Part part) {
    const Span pixels = share(part, area(job->source.shape));
    ints peak = {0};
    for (size_t pixel = pixels.start; pixel < pixels.end; pixel++) {
        const Channels c = channels_at(&job->source, pixel);
        const floats mean = mean_of(c);
        floats *to = (floats *)job->target.data + pixel, squares = {0};
        for (size_t i = 0; i < c.planes; i++) {
            const floats x = only_real(c, i, c.first[i * c.stride] - mean, (floats){0});
            to[i * c.stride] = x;
            squares = multiply_add(x, x, squares);
        }
        const floats gain = inverse_root(lanes_total(squares) / (float)c.count + job->number);
        for (size_t i = 0; i < c.planes; i++) peak = raise_peak(peak, to[i * c.stride] *= gain);
    }
    return reduce_peak(peak);
}

KERNEL float softmax(const Job *job, Part part) {
    const Span pixels = share(part, area(job->source.shape));
    const bool takes_logarithm = job->kind == PROM_LOG_SOFTMAX;
    ints peak = {0};
    for (size_t pixel = pixels.start; pixel < pixels.end; pixel++) {
        const Channels c = channels_at(&job->source, pixel);
        const floats best = maximum_of(c);
        floats *to = (floats *)job->target.data + pixel, total = {0};
        for (size_t i = 0; i < c.planes; i++) {
            const floats power = exponential(c.first[i * c.stride] - best);
            total += to[i * c.stride] = only_real(c, i, power, (floats){0});
        }
        total = takes_logarithm ? logarithm(lanes_total(total)) : lanes_total(total);
        for (size_t i = 0; i < c.planes; i++) {
            const floats y =
                takes_logarithm ? c.first[i * c.stride] - best - total : to[i * c.stride] / total;
            peak = raise_peak(peak, to[i * c.stride] = only_real(c, i, y, (floats){0}));
        }
    }
    return reduce_peak(peak);
}

/* To one channel. */
KERNEL float reduce_channels(const Job *job, Part part) {
    const Span pixels = share(part, area(job->source.shape));
    floats *to = job->target.data;
    ints peak = {0};
    for (size_t pixel = pixels.start; pixel < pixels.end; pixel++) {
        const Channels c = channels_at(&job->source, pixel);
        const floats all = job->kind == PROM_CHANNEL_MAX ? maximum_of(c) : mean_of(c);
        peak = raise_peak(peak, to[pixel] = choose(real_lanes(0, 1), all, (floats){0}));
    }
    return pooled_peak(job, peak);
}

/* Each lane's sum of (x − centre)², row by row as in `window_sum`. */
INLINE floats squares_around(const floats *plane, PromShape shape, floats centre) {
    floats total = {0};
    for (int y = 0; y < shape.height; y++) {
        floats row = {0};
        for (int x = 0; x < shape.width; x++, plane++) row += (*plane - centre) * (*plane - centre);
        total += row;
    }
    return total;
}

/* The Euclidean norm of each channel. */
KERNEL float magnitudes(const Job *job, Part part) {
    const PromShape in = job->source.shape;
    const Span planes = share(part, divide_up(in.channels, LANES));
    floats *to = job->target.data;
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        const floats *from = (const floats *)job->source.data + plane * area(in);
        const floats squares = squares_around(from, in, (floats){0});
        peak = raise_peak(peak, to[plane] = squares * inverse_root(squares));
    }
    return reduce_peak(peak);
}

INLINE ints lanes_among(size_t plane, Span channels) {
    return real_lanes(plane, channels.end) & ~real_lanes(plane, channels.start);
}

INLINE void normalize_group(const Job *job, Span group) {
    const PromShape in = job->source.shape;
    const Span rows = {0, in.height}, columns = {0, in.width};
    const size_t size = area(in), first = group.start / LANES, end = divide_up(group.end, LANES);
    const float count = (float)size * (group.end - group.start);
    const floats *from = job->source.data, none = {0};
    floats *to = job->target.data, total = {0}, squares = {0};
    for (size_t plane = first; plane < end; plane++)
        total += choose(lanes_among(plane, group),
                        window_sum(from + plane * size, in.width, rows, columns), none);
    const floats mean = lanes_total(total) / count;
    for (size_t plane = first; plane < end; plane++)
        squares +=
            choose(lanes_among(plane, group), squares_around(from + plane * size, in, mean), none);
    const floats gain = inverse_root(lanes_total(squares) / count + job->number);
    for (size_t i = first * size, plane = first; plane < end; plane++)
        for (const ints own = lanes_among(plane, group); i < (plane + 1) * size; i++)
            to[i] = choose(own, (from[i] - mean) * gain, to[i]);
}

/* The table's one int32 is the number of groups. They share planes, so one part does them all. */
KERNEL float group_norm(const Job *job, Part part) {
    if (part.index) return 0;
    const size_t channels = job->source.shape.channels, size = channels / whole_at(job->table, 0);
    const Span planes = {0, divide_up(channels, LANES)};
    cleared(job, planes);
    for (size_t first = 0; first < channels; first += size)
        normalize_group(job, (Span){first, first + size});
    return moved_peak(job, planes);
}
