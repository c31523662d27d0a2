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
    return reduce_peak(peak);
}

KERNEL float average(const Job *job, Part part) {
    const PromShape in = job->source.shape;
    const Span planes = share(part, divide_up(in.channels, LANES));
    const floats *from = (const floats *)job->source.data + planes.start * area(in);
    floats *to = (floats *)job->target.data + planes.start;
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        floats total = {0};
        for (int y = 0; y < in.height; y++) {
            floats row = {0}; /* summing by rows keeps the rounding error of a large image small */
            for (int x = 0; x < in.width; x++) row += *from++;
            total += row;
        }
        *to = total / (float)area(in);
        peak = raise_peak(peak, *to++);
    }
    return reduce_peak(peak);
}
