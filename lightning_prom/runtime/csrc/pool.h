/* Pooling, in float32. */

/* The part of a window's place that is not padding. */
INLINE Span covered(int place, PromWindow window, int length) {
    const int start = place * window.stride - window.before;
    return (Span){start < 0 ? 0 : start, smaller(start + window.size, length)};
}

/* A convolution's NaNs fill its whole output, so starting from a real value preserves them. */
INLINE floats window_maximum(const floats *plane, size_t width, Span rows, Span columns) {
    floats best = plane[rows.start * width + columns.start];
    for (size_t y = rows.start; y < rows.end; y++)
        for (size_t x = columns.start; x < columns.end; x++)
            best = maximum(best, plane[y * width + x]);
    return best;
}

/* A maximum may lose a lone NaN of an input, so the peak passes it on. */
INLINE float pooled_peak(const Job *job, ints peak) {
    return is_finite(job->source.peak) ? reduce_peak(peak) : job->source.peak;
}

KERNEL float max_pool(const Job *job, Part part) {
    const PromShape in = job->source.shape, out = job->target.shape;
    const PromWindow rows = job->rows, columns = job->columns;
    const Span planes = share(part, divide_up(in.channels, LANES));
    const floats *from = (const floats *)job->source.data + planes.start * area(in);
    floats *to = (floats *)job->target.data + planes.start * area(out);
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++, from += area(in))
        for (int y = 0; y < out.height; y++)
            for (int x = 0; x < out.width; x++) {
                *to = window_maximum(from, in.width, covered(y, rows, in.height),
                                     covered(x, columns, in.width));
                peak = raise_peak(peak, *to++);
            }
    return pooled_peak(job, peak);
}

/* Summing by rows keeps the rounding error of a large window small. */
INLINE floats window_sum(const floats *plane, size_t width, Span rows, Span columns) {
    floats total = {0};
    for (size_t y = rows.start; y < rows.end; y++) {
        floats row = {0};
        for (size_t x = columns.start; x < columns.end; x++) row += plane[y * width + x];
        total += row;
    }
    return total;
}

INLINE float pixels_in(Span rows, Span columns) {
    return (rows.end - rows.start) * (columns.end - columns.start);
}

/* The same with its padding. A last place may reach beyond that, if the size was rounded up. */
INLINE Span covered_with_padding(int place, PromWindow window, int length) {
    const size_t start = place * window.stride;
    return (Span){start, least(start + window.size, padded(length, window))};
}

/* The padding counts as zeros if `number` is 1, and not at all if it is 0. */
KERNEL float average_pool(const Job *job, Part part) {
    const PromShape in = job->source.shape, out = job->target.shape;
    const Span planes = share(part, divide_up(in.channels, LANES));
    const floats *from = (const floats *)job->source.data + planes.start * area(in);
    floats *to = (floats *)job->target.data + planes.start * area(out);
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++, from += area(in))
        for (int y = 0; y < out.height; y++)
            for (int x = 0; x < out.width; x++) {
                const Span rows = covered(y, job->rows, in.height);
                const Span columns = covered(x, job->columns, in.width);
                const float count = job->number
                                        ? pixels_in(covered_with_padding(y, job->rows, in.height),
                                                    covered_with_padding(x, job->columns, in.width))
                                        : pixels_in(rows, columns);
                peak = raise_peak(peak, *to++ = window_sum(from, in.width, rows, columns) / count);
            }
    return reduce_peak(peak);
}

/* The pixels that one of `places` equal parts of an axis touches. */
INLINE Span touched(uint64_t place, int places, int length) {
    return (Span){place * length / places, ((place + 1) * length + places - 1) / places};
}

/* To the result's size, whichever that is. */
KERNEL float adaptive_pool(const Job *job, Part part) {
    const PromShape in = job->source.shape, out = job->target.shape;
    const Span planes = share(part, divide_up(in.channels, LANES));
    ints peak = {0};
    for (size_t pixel = 0; pixel < area(out); pixel++) {
        const Span rows = touched(pixel / out.width, out.height, in.height);
        const Span columns = touched(pixel % out.width, out.width, in.width);
        for (size_t plane = planes.start; plane < planes.end; plane++) {
            const floats *from = (const floats *)job->source.data + plane * area(in);
            floats *to = (floats *)job->target.data + plane * area(out) + pixel;
            *to = job->kind == PROM_ADAPTIVE_MAX
                      ? window_maximum(from, in.width, rows, columns)
                      : window_sum(from, in.width, rows, columns) / pixels_in(rows, columns);
            peak = raise_peak(peak, *to);
        }
    }
    return pooled_peak(job, peak);
}
