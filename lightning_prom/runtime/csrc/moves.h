/* The kernels that only move floats: choosing channels, padding, cropping and reshaping. */

INLINE int32_t whole_at(const void *table, size_t index) {
    int32_t number;
    copy_bytes(&number, (const uint8_t *)table + index * sizeof number, sizeof number);
    return number;
}

/* Makes a plane of the channels that start at these addresses, with zeros for NULL. It takes one
 * pass for each plane that they come from. Planes are aligned, so an address tells its lane. */
KERNEL void gather_plane(const float *const *channels, floats *to, size_t size) {
    int in_place = 0;
    while (channels[0] && in_place < LANES && channels[in_place] == channels[0] + in_place)
        in_place++;
    if (in_place == LANES && (uintptr_t)channels[0] % sizeof(floats) == 0) {
        copy_bytes(to, channels[0], size * sizeof(floats));
        return;
    }
    const floats *planes[LANES];
    ints lanes = {0}, done = {0};
    for (int lane = 0; lane < LANES; lane++) {
        lanes[lane] = (uintptr_t)channels[lane] / sizeof(float) % LANES;
        planes[lane] = channels[lane] ? (const floats *)(channels[lane] - lanes[lane]) : NULL;
        done[lane] = -!channels[lane];
    }
    bool is_first = true;
    for (int first = 0; first < LANES; first++) {
        if (done[first]) continue;
        const floats *from = planes[first];
        ints takes = {0};
        for (int lane = 0; lane < LANES; lane++) takes[lane] = -(planes[lane] == from);
        for (size_t i = 0; i < size; i++)
            to[i] = choose(takes, permute(from[i], lanes), is_first ? (floats){0} : to[i]);
        done |= takes, is_first = false;
    }
    if (is_first) fill_bytes(to, 0, size * sizeof(floats));
}

/* The peak of some planes of the result. An input's NaN counts even where it was left out. */
INLINE float moved_peak(const Job *job, Span planes) {
    const size_t size = area(job->target.shape) * LANES;
    if (!is_finite(job->source.peak)) return job->source.peak;
    return peak_of((const float *)job->target.data + planes.start * size,
                   (planes.end - planes.start) * size);
}

/* The table has an int32 for each channel: the source's channel that it is, or −1 for zeros. */
KERNEL float select_channels(const Job *job, Part part) {
    const PromShape in = job->source.shape, out = job->target.shape;
    const Span planes = share(part, divide_up(out.channels, LANES));
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        const float *channels[LANES] = {0};
        for (size_t lane = 0; lane < least(LANES, out.channels - plane * LANES); lane++) {
            const int32_t own = whole_at(job->table, plane * LANES + lane);
            if (own >= 0)
                channels[lane] = (const float *)job->source.data + channel_start(in, own, LANES);
        }
        gather_plane(channels, (floats *)job->target.data + plane * area(out), area(out));
    }
    return moved_peak(job, planes);
}

/* The int32 in the table of `pad`. Besides TOP and LEFT, which crop if they are negative, so many
 * halves of the difference between the two sizes come before the source: 1 centres it. Half of an
 * odd difference is rounded down, unless ROUNDS_UP is 1. */
enum { TOP, LEFT, HALVES, ROUNDS_UP, BORDER };
enum { FILLED, REFLECTED, REPLICATED, WRAPPED };

/* The source's pixel for one that may lie outside of it, or −1 for `number`. */
INLINE int inside(int at, int length, int border) {
    if (at >= 0 && at < length) return at;
    if (border == REFLECTED) return at < 0 ? -at : 2 * (length - 1) - at;
    if (border == REPLICATED) return at < 0 ? 0 : length - 1;
    return border == WRAPPED ? (at + length) % length : -1;
}

/* It takes every pixel, or fewer by the windows' strides. */
KERNEL float pad(const Job *job, Part part) {
    const PromShape in = job->source.shape, out = job->target.shape;
    const int halves = whole_at(job->table, HALVES), border = whole_at(job->table, BORDER);
    const int up = whole_at(job->table, ROUNDS_UP);
    const int top = whole_at(job->table, TOP) + ((halves * (out.height - in.height) + up) >> 1);
    const int left = whole_at(job->table, LEFT) + ((halves * (out.width - in.width) + up) >> 1);
    const Span planes = share(part, divide_up(in.channels, LANES));
    const floats *from = (const floats *)job->source.data + planes.start * area(in);
    floats *to = (floats *)job->target.data + planes.start * area(out);
    for (size_t plane = planes.start; plane < planes.end; plane++, from += area(in)) {
        const floats fill = choose(real_lanes(plane, in.channels), splat(job->number), (floats){0});
        for (int y = 0; y < out.height; y++) {
            const int row = inside(y * job->rows.stride - top, in.height, border);
            for (int x = 0; x < out.width; x++) {
                const int column = inside(x * job->columns.stride - left, in.width, border);
                *to++ = row < 0 || column < 0 ? fill : from[(size_t)row * in.width + column];
            }
        }
    }
    return moved_peak(job, planes);
}

/* Zeros in some planes of the result, and the channels that those hold. */
INLINE Span cleared(const Job *job, Span planes) {
    const size_t size = area(job->target.shape), channels = job->target.shape.channels;
    fill_bytes((floats *)job->target.data + planes.start * size, 0,
               (planes.end - planes.start) * size * sizeof(floats));
    return (Span){planes.start * LANES, least(planes.end * LANES, channels)};
}

/* The same numbers in CHW order, in another shape. PROM_TRANSPOSE reads them in HWC order. */
KERNEL float regroup(const Job *job, Part part) {
    const PromShape in = job->source.shape, out = job->target.shape;
    const bool transposes = job->kind == PROM_TRANSPOSE;
    const size_t length = transposes ? (size_t)in.channels : area(in);
    const Span planes = share(part, divide_up(out.channels, LANES));
    const Span channels = cleared(job, planes);
    const float *from = job->source.data;
    size_t outer = channels.start * area(out) / length, inner = channels.start * area(out) % length;
    for (size_t channel = channels.start; channel < channels.end; channel++) {
        float *to = (float *)job->target.data + channel_start(out, channel, LANES);
        for (size_t pixel = 0; pixel < area(out); pixel++) {
            to[pixel * LANES] = transposes ? from[channel_start(in, inner, LANES) + outer * LANES]
                                           : from[channel_start(in, outer, LANES) + inner * LANES];
            if (++inner == length) inner = 0, outer++;
        }
    }
    return job->source.peak;
}

/* The table has the result's floats, in CHW order. */
KERNEL float constant(const Job *job, Part part) {
    const PromShape out = job->target.shape;
    const Span planes = share(part, divide_up(out.channels, LANES));
    const Span channels = cleared(job, planes);
    for (size_t channel = channels.start; channel < channels.end; channel++) {
        float *to = (float *)job->target.data + channel_start(out, channel, LANES);
        for (size_t pixel = 0; pixel < area(out); pixel++)
            to[pixel * LANES] = float_at(job->table, channel * area(out) + pixel);
    }
    return moved_peak(job, planes);
}
