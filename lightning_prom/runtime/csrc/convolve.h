/* Any convolution or linear layer, as a walk through a table of steps.
 *
 * A step takes one word of codes for each pixel of a tile, and one vector of weights for each of
 * its planes. The tables in Codes hold all of the geometry.
 */

/* Constants after inlining, so that each form gets its own loops, with its sums in registers. */
typedef struct {
    int pixels, planes;
    bool narrow;
    Ending ending;
} Form;

typedef ints Tile[TILE_PLANES][TILE_PIXELS];
#define EACH_SUM(plane, pixel) EACH(plane, form.planes) EACH(pixel, form.pixels)

/* What the tiles of one panel share. */
typedef struct {
    const uint8_t *codes;
    const uint32_t *origins, *steps;
    const words *weights;
    size_t step_count;
    uintptr_t ahead, pace; /* the next panel's weights are fetched meanwhile, `pace` bytes a step */
    Plane planes[TILE_PLANES];
} Walk;

/* Takes the steps from `step` up to `end`, of which there is at least one. */
INLINE void accumulate(Tile sums, Walk *walk, const uint8_t *const *origins, size_t step,
                       size_t end, Form form) {
    const words *weights = walk->weights + step * form.planes;
    do {
        __builtin_prefetch((const void *)(walk->ahead += walk->pace), 0, 2);
        words loaded[TILE_PLANES];
        EACH(plane, form.planes) loaded[plane] = *weights++;
        const size_t offset = walk->steps[step];
        EACH(pixel, form.pixels) {
            const words codes = splat_word(origins[pixel] + offset);
            EACH(plane, form.planes) {
                ints *sum = &sums[plane][pixel];
                *sum = form.narrow ? narrow_dot(*sum, codes, loaded[plane])
                                   : dot(*sum, codes, loaded[plane]);
            }
        }
    } while (++step < end);
}

/* Takes as many steps as 16 bits can hold, and adds the result to the sums. */
INLINE void accumulate_narrow(Tile sums, Walk *walk, const uint8_t *const *origins, size_t step,
                              Form form) {
    const size_t end = step + smaller(NARROW_STEPS, walk->step_count - step);
    Tile halves;
    EACH_SUM(plane, pixel) halves[plane][pixel] = (ints){0};
    accumulate(halves, walk, origins, step, end, form);
    EACH_SUM(plane, pixel) sums[plane][pixel] += widen(halves[plane][pixel]);
}

INLINE ints convolve_tile(Walk *walk, size_t start, ints peak, Form form, int pixels) {
    form.pixels = pixels;
    const uint8_t *origins[TILE_PIXELS];
    EACH(pixel, form.pixels) origins[pixel] = walk->codes + walk->origins[start + pixel];

    Tile sums;
    EACH_SUM(plane, pixel) sums[plane][pixel] = walk->planes[plane].offset;
    if (form.narrow) {
        accumulate_narrow(sums, walk, origins, 0, form); /* for most layers, this is all */
        for (size_t step = NARROW_STEPS; step < walk->step_count; step += NARROW_STEPS)
            accumulate_narrow(sums, walk, origins, step, form);
    } else {
        accumulate(sums, walk, origins, 0, walk->step_count, form);
    }
    EACH_SUM(plane, pixel) {
        peak = finish(&walk->planes[plane], start + pixel, sums[plane][pixel], peak, form.ending);
    }
    return peak;
}

INLINE ints convolve_panel(const PromLayer *layer, const Panel *panel, const Codes *codes,
                           const Output *output, ints peak, Form form, int planes) {
    form.planes = planes;
    const size_t count = area(output->shape), step_size = planes * sizeof(words);
    const int8_t *weights = layer->weights + panel->first_weight;
    Walk walk = {
        .codes = codes->bytes,
        .origins = codes->origins,
        .steps = codes->steps + panel->first_step,
        .weights = (const words *)weights,
        .step_count = panel->steps,
        .ahead = (uintptr_t)(weights + panel->steps * step_size),
        .pace = divide_up(step_size, divide_up(count, TILE_PIXELS)),
    };
    EACH(i, planes) walk.planes[i] = output_plane(layer, output, panel->first_plane + i);

    size_t start = 0;
    for (; start + TILE_PIXELS <= count; start += TILE_PIXELS)
        peak = convolve_tile(&walk, start, peak, form, TILE_PIXELS);
    for (; start + 2 <= count; start += 2) peak = convolve_tile(&walk, start, peak, form, 2);
    return start < count ? convolve_tile(&walk, start, peak, form, 1) : peak;
}

INLINE float convolve_panels(const PromLayer *layer, const Codes *codes, const Output *output,
                             bool narrow, Ending ending) {
    const Form form = {.narrow = narrow, .ending = ending};
    ints peak = {0};
    for (const Panel *panel = layer->panels; panel < layer->panels + layer->panel_count; panel++) {
        if (panel->planes == 1)
            peak = convolve_panel(layer, panel, codes, output, peak, form, 1);
        else if (TILE_PLANES > 2 && panel->planes == 2)
            peak = convolve_panel(layer, panel, codes, output, peak, form, 2);
        else
            peak = convolve_panel(layer, panel, codes, output, peak, form, TILE_PLANES);
    }
    return reduce_peak(peak);
}

INLINE float convolve_ending(const PromLayer *layer, const Codes *codes, const Output *output,
                             bool narrow) {
    switch (ending_of(layer, output)) {
    case PLAIN: return convolve_panels(layer, codes, output, narrow, PLAIN);
    case RESIDUAL: return convolve_panels(layer, codes, output, narrow, RESIDUAL);
    default: return convolve_panels(layer, codes, output, narrow, GENERAL);
    }
}

KERNEL float convolve(const PromLayer *layer, const Codes *codes, const Output *output) {
    return NARROW_STEPS && layer->narrow ? convolve_ending(layer, codes, output, true)
                                         : convolve_ending(layer, codes, output, false);
}
