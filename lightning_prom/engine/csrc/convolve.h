/* Any convolution or linear layer, as a walk through a table of steps.
 *
 * A step takes one word of codes for each pixel of a tile, and one vector of weights for each
 * plane. The tables in Codes hold all of the geometry. Arguments named `pixels`, `planes`, `narrow`
 * and `plain` are constants after inlining, so that a tile's sums stay in registers.
 */

typedef ints Tile[TILE_PIXELS][TILE_PLANES];

#define EACH_SUM(pixel, plane)                          \
    UNROLLED for (int plane = 0; plane < planes; plane++) \
    UNROLLED for (int pixel = 0; pixel < pixels; pixel++)

typedef struct {
    const uint8_t *codes;
    const uint32_t *origins, *steps;
    const words *weights;
    int step_count;
    bool plain;
    uintptr_t ahead, pace; /* the next panel's weights are fetched `pace` bytes a step */
    Plane planes[TILE_PLANES];
} Walk;

INLINE void accumulate(Tile sums, Walk *walk, const uint8_t *const *origins, int first, int end,
                       int pixels, int planes, bool narrow) {
    const words *weights = walk->weights + (size_t)first * planes;
    for (const uint32_t *step = walk->steps + first; step < walk->steps + end; step++) {
        __builtin_prefetch((const void *)(walk->ahead += walk->pace), 0, 2);
        UNROLLED for (int pixel = 0; pixel < pixels; pixel++) {
            const words codes = splat_word(origins[pixel] + *step);
            UNROLLED for (int plane = 0; plane < planes; plane++)
                sums[pixel][plane] = narrow ? narrow_dot(sums[pixel][plane], codes, weights[plane])
                                            : dot(sums[pixel][plane], codes, weights[plane]);
        }
        weights += planes;
    }
}

INLINE ints convolve_tile(Walk *walk, size_t start, ints peak, int pixels, int planes, bool narrow) {
    const uint8_t *origins[TILE_PIXELS];
    UNROLLED for (int i = 0; i < pixels; i++) origins[i] = walk->codes + walk->origins[start + i];

    Tile sums;
    EACH_SUM(pixel, plane) sums[pixel][plane] = walk->planes[plane].offset;
    if (narrow) {
        for (int first = 0; first < walk->step_count; first += NARROW_STEPS) {
            const int end = smaller(first + NARROW_STEPS, walk->step_count);
            Tile halves;
            EACH_SUM(pixel, plane) halves[pixel][plane] = (ints){0};
            accumulate(halves, walk, origins, first, end, pixels, planes, true);
            EACH_SUM(pixel, plane) sums[pixel][plane] += widen(halves[pixel][plane]);
        }
    } else {
        accumulate(sums, walk, origins, 0, walk->step_count, pixels, planes, false);
    }

    if (walk->plain) {
        EACH_SUM(pixel, plane)
            peak = finish(&walk->planes[plane], start + pixel, sums[pixel][plane], peak, true);
    } else {
        EACH_SUM(pixel, plane)
            peak = finish(&walk->planes[plane], start + pixel, sums[pixel][plane], peak, false);
    }
    return peak;
}

INLINE ints convolve_panel(const Layer *layer, const Panel *panel, const Codes *codes,
                           const Output *output, ints peak, int planes, bool narrow) {
    const size_t count = area(output->shape), step_size = planes * sizeof(words);
    const int8_t *weights = layer->weights + panel->first_weight;
    Walk walk = {
        .codes = codes->bytes,
        .origins = codes->origins,
        .steps = codes->steps + panel->first_step,
        .weights = (const words *)weights,
        .step_count = panel->steps,
        .plain = is_plain(layer, output),
        .ahead = (uintptr_t)(weights + panel->steps * step_size),
        .pace = divide_up(step_size, divide_up(count, TILE_PIXELS)),
    };
    UNROLLED for (int i = 0; i < planes; i++)
        walk.planes[i] = output_plane(layer, output, panel->first_plane + i);

    size_t start = 0;
    for (; start + TILE_PIXELS <= count; start += TILE_PIXELS)
        peak = convolve_tile(&walk, start, peak, TILE_PIXELS, planes, narrow);
    for (; start + 2 <= count; start += 2)
        peak = convolve_tile(&walk, start, peak, 2, planes, narrow);
    return start < count ? convolve_tile(&walk, start, peak, 1, planes, narrow) : peak;
}

INLINE float convolve_panels(const Layer *layer, const Codes *codes, const Output *output,
                             bool narrow) {
    ints peak = {0};
    for (const Panel *panel = layer->panels; panel < layer->panels + layer->panel_count; panel++) {
        if (panel->planes == 1)
            peak = convolve_panel(layer, panel, codes, output, peak, 1, narrow);
        else if (panel->planes < TILE_PLANES)
            peak = convolve_panel(layer, panel, codes, output, peak, 2, narrow);
        else
            peak = convolve_panel(layer, panel, codes, output, peak, TILE_PLANES, narrow);
    }
    return reduce_peak(peak);
}

KERNEL float convolve(const Layer *layer, const Codes *codes, const Output *output) {
    return NARROW_STEPS && layer->narrow ? convolve_panels(layer, codes, output, true)
                                         : convolve_panels(layer, codes, output, false);
}
