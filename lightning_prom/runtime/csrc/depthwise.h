/* Depthwise convolution, which encodes its input as it goes.
 *
 * A line has one word for each column, with the codes of that column's four latest rows. So one dot
 * product covers a whole column of a 3×3 filter. Taller filters have a second line, with the four
 * rows before. Rows are read before they are overwritten, so the output may take the input's place.
 */

/* A filter's measures, which are constants after inlining for the usual filters. */
typedef struct {
    int lines, width, stride;
} Filter;

/* Takes in `count` rows of a plane, from row `first` on. Those outside it are padding.
 * `line` starts at the plane's first column, and `older` is the second line or NULL. */
INLINE void push_rows(Encoder encoder, const floats *plane, PromShape shape, int first, int count,
                      words *line, words *older) {
    const size_t width = shape.width;
    if (count == 2 && !older && first >= 0 && first + 2 <= shape.height) { /* in a single pass */
        const floats *upper = plane + first * width, *lower = upper + width;
        for (size_t x = 0; x < width; x++)
            line[x] = push(push(line[x], to_code(encoder, upper[x])), to_code(encoder, lower[x]));
        return;
    }
    const words padding = to_code(encoder, (floats){0});
    for (int y = first; y < first + count; y++) {
        if (older)
            for (size_t x = 0; x < width; x++) older[x] = push(older[x], line[x] >> 24);
        if (y < 0 || y >= shape.height)
            for (size_t x = 0; x < width; x++) line[x] = push(line[x], padding);
        else
            for (size_t x = 0; x < width; x++)
                line[x] = push(line[x], to_code(encoder, plane[y * width + x]));
    }
}

INLINE float depthwise_planes(const Job *job, Part part, Filter filter, Ending ending) {
    const PromLayer *layer = job->layer;
    const Encoder encoder = encoder_for(layer, job->gain);
    const PromShape in = job->source->shape, out = job->output.shape;
    words *const lines = (words *)(job->codes.bytes + part.index * job->codes.plane_size);
    const PromWindow rows = layer->rows;
    const size_t line_size = padded(in.width, layer->columns);
    words *const line = lines + layer->columns.before;
    words *const older = filter.lines == 2 ? line + line_size : NULL;
    memset(lines, layer->zero, filter.lines * line_size * sizeof(words));

    ints peak = {0};
    const Span planes = share(part, divide_up(in.channels, LANES));
    for (size_t index = planes.start; index < planes.end; index++) {
        const floats *values = (const floats *)job->source->planes.data + index * area(in);
        const Plane plane = output_plane(layer, &job->output, index);
        words weights[LARGEST_DEPTHWISE / WORD * LARGEST_DEPTHWISE]; /* a copy, for registers */
        for (int i = 0, count = filter.lines * filter.width; i < count; i++)
            weights[i] = ((const words *)layer->weights)[index * count + i];

        size_t pixel = 0;
        for (int y = 0, next = -rows.before; y < out.height; y++) {
            const int count = y ? rows.stride : rows.size;
            push_rows(encoder, values, in, next, count, line, older);
            next += count;
            /* The next rows arrive in the cache while this one is computed. */
            uintptr_t ahead = (uintptr_t)values + (size_t)next * in.width * sizeof(floats);
            for (size_t x = 0; x < (size_t)out.width; x++) {
                for (int i = 0; i < (filter.stride == 2 ? 4 : 1); i++, ahead += sizeof(floats))
                    __builtin_prefetch((const void *)ahead);
                const words *window = lines + x * filter.stride;
                ints sums = plane.offset;
                for (int i = 0; i < filter.lines; i++)
                    for (int j = 0; j < filter.width; j++)
                        sums = dot(sums, window[i * line_size + j], weights[i * filter.width + j]);
                peak = finish(&plane, pixel++, sums, peak, ending);
            }
        }
    }
    return reduce_peak(peak);
}

KERNEL float depthwise(const Job *job, Part part) {
    const PromLayer *layer = job->layer;
    const int stride = layer->columns.stride;
    const Filter any = {divide_up(layer->rows.size, WORD), layer->columns.size, stride};
    if (any.lines != 1 || any.width != 3) return depthwise_planes(job, part, any, GENERAL);
    if (ending_of(layer, &job->output) != PLAIN || stride > 2)
        return depthwise_planes(job, part, (Filter){1, 3, stride}, GENERAL);
    if (stride == 2) return depthwise_planes(job, part, (Filter){1, 3, 2}, PLAIN);
    return depthwise_planes(job, part, (Filter){1, 3, 1}, PLAIN);
}
