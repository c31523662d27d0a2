/* Any convolution or linear layer, as a walk through a table of steps.
 *
 * A step takes one word of codes for each pixel of a tile, and one vector of weights for each of
 * its planes. The tables in Codes hold all of the geometry.
 */

typedef enum { WIDE, NARROW, FLOAT } Sums; /* a lane holds an int32, two int16 or a float */

/* Constants after inlining, so that each form gets its own loops, with its sums in registers. */
typedef struct {
    int pixels, planes;
    Sums sums;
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

INLINE ints add_products(ints sums, words codes, words weights, Form form) {
    if (form.sums == FLOAT) return (ints)multiply_add((floats)codes, (floats)weights, (floats)sums);
    return form.sums == NARROW ? narrow_dot(sums, codes, weights) : dot(sums, codes, weights);
}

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
                *sum = add_products(*sum, codes, loaded[plane], form);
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
    if (form.sums == NARROW) {
        accumulate_narrow(sums, walk, origins, 0, form); /* for most layers, this is all */
        for (size_t step = NARROW_STEPS; step < walk->step_count; step += NARROW_STEPS)
            accumulate_narrow(sums, walk, origins, step, form);
    } else {
        accumulate(sums, walk, origins, 0, walk->step_count, form);
    }
    EACH_SUM(plane, pixel) {
        const Plane *to = &walk->planes[plane];
        const ints sum = sums[plane][pixel];
        peak = form.sums == FLOAT ? finish_floats(to, start + pixel, (floats)sum, peak, form.ending)
                                  : finish(to, start + pixel, sum, peak, form.ending);
    }
    return peak;
}

INLINE ints convolve_panel(const Job *job, const Panel *panel, Span pixels, ints peak, Form form,
                           int planes) {
    form.planes = planes;
    const PromLayer *layer = job->layer;
    const Codes *codes = &job->codes;
    const size_t end = pixels.end, step_size = planes * sizeof(words);
    const int8_t *weights = layer->weights + panel->first_weight;
    Walk walk = {
        .codes = codes->bytes,
        .origins = codes->origins,
        .steps = codes->steps + panel->first_step,
        .weights = (const words *)weights,
        .step_count = panel->steps,
        .ahead = (uintptr_t)(weights + panel->steps * step_size),
        .pace = divide_up(step_size, divide_up(end - pixels.start, TILE_PIXELS)),
    };
    EACH(i, planes) walk.planes[i] = output_plane(layer, &job->output, panel->first_plane + i);

    size_t start = pixels.start;
    for (; start + TILE_PIXELS <= end; start += TILE_PIXELS)
        peak = convolve_tile(&walk, start, peak, form, TILE_PIXELS);
    for (; start + 2 <= end; start += 2) peak = convolve_tile(&walk, start, peak, form, 2);
    return start < end ? convolve_tile(&walk, start, peak, form, 1) : peak;
}

INLINE float convolve_panels(const Job *job, Part part, Sums sums, Ending ending) {
    const Form form = {.sums = sums, .ending = ending};
    const size_t count = job->layer->panel_count, all = area(job->output.shape);
    /* Parts take whole panels, unless there are too few to share them evenly. */
    const bool by_pixels = count < 4 * (size_t)part.count && all >= (size_t)part.count;
    const Span panels = by_pixels ? (Span){0, count} : share(part, count);
    const Span pixels = by_pixels ? share(part, all) : (Span){0, all};
    ints peak = {0};
    for (size_t index = panels.start; index < panels.end; index++) {
        const Panel *panel = &job->layer->panels[index];
        if (panel->planes == 1)
            peak = convolve_panel(job, panel, pixels, peak, form, 1);
        else if (TILE_PLANES > 2 && panel->planes == 2)
            peak = convolve_panel(job, panel, pixels, peak, form, 2);
        else
            peak = convolve_panel(job, panel, pixels, peak, form, TILE_PLANES);
    }
    return reduce_peak(peak);
}

INLINE float convolve_ending(const Job *job, Part part, Sums sums) {
    switch (ending_of(job->layer, &job->output)) {
    case PLAIN: return convolve_panels(job, part, sums, PLAIN);
    case RESIDUAL: return convolve_panels(job, part, sums, RESIDUAL);
    default: return convolve_panels(job, part, sums, GENERAL);
    }
}

KERNEL float convolve(const Job *job, Part part) {
    return NARROW_STEPS && job->layer->narrow ? convolve_ending(job, part, NARROW)
                                              : convolve_ending(job, part, WIDE);
}

KERNEL float convolve_floats(const Job *job, Part part) {
    return convolve_panels(job, part, FLOAT, GENERAL);
}
