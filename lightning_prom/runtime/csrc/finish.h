/* From sums to floats: scales, batch norm, residual, activation and the running peak, at once. */

/* Magnitudes order as their bits do, with NaN above infinity, so an integer maximum keeps NaN. */
INLINE ints raise_peak(ints peak, floats values) { return larger(peak, (ints)values & INT32_MAX); }

INLINE float reduce_peak(ints peak) {
    int32_t bits = 0;
    for (int lane = 0; lane < LANES; lane++) bits = peak[lane] > bits ? peak[lane] : bits;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

KERNEL float peak_of(const float *values, size_t count) {
    ints peak = {0};
    for (; count >= LANES; count -= LANES, values += LANES)
        peak = raise_peak(peak, load_some(values, LANES));
    return reduce_peak(raise_peak(peak, load_some(values, count)));
}

/* Everything about one output plane that its pixels share. */
typedef struct {
    ints offset;
    floats scale, bias, slope, ceiling;
    floats *values;
    const floats *residual;
} Plane;

INLINE Plane output_plane(const PromLayer *layer, const Output *output, int index) {
    const size_t start = index * area(output->shape);
    return (Plane){
        .offset = ((const ints *)layer->offset)[index],
        .scale = ((const floats *)layer->scale)[index] * output->image_scale,
        .bias = ((const floats *)layer->bias)[index],
        .slope = ((const floats *)layer->slope)[index],
        .ceiling = splat(layer->ceiling),
        .values = (floats *)output->planes + start,
        .residual = output->residual ? (const floats *)output->residual + start : NULL,
    };
}

/* Nearly all layers have no ceiling and no slope above 1, and get loops that rely on it. */
typedef enum { PLAIN, RESIDUAL, GENERAL } Ending;

INLINE Ending ending_of(const PromLayer *layer, const Output *output) {
    if (layer->steep || layer->ceiling != INFINITY) return GENERAL;
    return output->residual ? RESIDUAL : PLAIN;
}

/* Writes one pixel, and returns the new peak. */
INLINE ints finish_floats(const Plane *plane, size_t pixel, floats sums, ints peak, Ending ending) {
    floats y = multiply_add(sums, plane->scale, plane->bias);
    if (ending == RESIDUAL || (ending == GENERAL && plane->residual)) y += plane->residual[pixel];
    if (ending == GENERAL)
        y = choose(y < 0, y * plane->slope, choose(y > plane->ceiling, plane->ceiling, y));
    else
        y = maximum(y, y * plane->slope);
    plane->values[pixel] = y;
    return raise_peak(peak, y);
}

INLINE ints finish(const Plane *plane, size_t pixel, ints sums, ints peak, Ending ending) {
    return finish_floats(plane, pixel, __builtin_convertvector(sums, floats), peak, ending);
}
