/* Any convolution or linear layer, as a walk through a table of steps.
 *
 * A step takes one word of codes for each pixel of a tile, and one vector of weights for each of
 * its planes. The tables in Codes hold all of the geometry. The sums of a strip of tiles wait in
 * the cache for epilogue.h.
 */

enum { STRIP = 8 * NARROW_PIXELS, BLOCK_BYTES = 24000 };

/* Constants after inlining, so that each form gets its own loops, with its sums in registers. */
typedef struct {
    int pixels, planes;
    Sums sums;
} Form;

#define EACH_SUM(plane, pixel) EACH(plane, form.planes) EACH(pixel, form.pixels)

/* What the tiles of one strip share. */
typedef struct {
    ints start[TILE_PLANES], sums[TILE_PLANES][STRIP];
    const uint8_t *codes;
    const uint32_t *origins, *steps;
    const words *weights;
    size_t step_count;
    bool adds;             /* to the sums of earlier steps */
    uintptr_t ahead, pace; /* the next panel's weights are fetched meanwhile, `pace` bytes a step */
} Walk;

INLINE ints add_products(ints sums, words codes, words weights, Sums kind) {
    switch (kind) {
    case FLOAT: return (ints)multiply_add((floats)codes, (floats)weights, (floats)sums);
    case NARROW: return narrow_dot(sums, codes, weights);
    case POSITIVE: return positive_dot(sums, codes, weights);
    default: return dot(sums, codes, weights);
    }
}

INLINE void sum_tile(Walk *walk, size_t first, Form form, int pixels) {
    form.pixels = pixels;
    const uint8_t *origins[NARROW_PIXELS];
    EACH(pixel, form.pixels) origins[pixel] = walk->codes + walk->origins[first + pixel];
    ints sums[TILE_PLANES][NARROW_PIXELS];
    EACH_SUM(plane, pixel) sums[plane][pixel] = walk->start[plane];

    const words *weights = walk->weights;
    const uint32_t *step = walk->steps, *const end = step + walk->step_count;
    uintptr_t ahead = walk->ahead;
    do {
        __builtin_prefetch((const void *)(ahead += walk->pace), 0, 2);
        words loaded[TILE_PLANES];
        EACH(plane, form.planes) loaded[plane] = *weights++;
        const size_t offset = *step;
        EACH(pixel, form.pixels) {
            const words codes = splat_word(origins[pixel] + offset);
            EACH(plane, form.planes)
                sums[plane][pixel] =
                    add_products(sums[plane][pixel], codes, loaded[plane], form.sums);
        }
    } while (++step < end);
    walk->ahead = ahead;

    if (form.sums != NARROW) {
        EACH_SUM(plane, pixel) walk->sums[plane][first + pixel] = sums[plane][pixel];
    } else if (walk->adds) {
        EACH_SUM(plane, pixel) walk->sums[plane][first + pixel] += widen(sums[plane][pixel]);
    } else {
        EACH_SUM(plane, pixel) walk->sums[plane][first + pixel] = widen(sums[plane][pixel]);
    }
}

INLINE void sum_tiles(Walk *walk, size_t count, Sums sums, int planes) {
    const Form form = {sums == NARROW ? NARROW_PIXELS : TILE_PIXELS, planes, sums};
    size_t first = 0;
    for (; first + form.pixels <= count; first += form.pixels)
        sum_tile(walk, first, form, form.pixels);
    for (; first + 2 <= count; first += 2) sum_tile(walk, first, form, 2);
    if (first < count) sum_tile(walk, first, form, 1);
}

INLINE void sum_planes(Walk *walk, size_t count, Sums sums, int planes) {
    if (planes == 1)
        sum_tiles(walk, count, sums, 1);
    else if (TILE_PLANES > 2 && planes == 2)
        sum_tiles(walk, count, sums, 2);
    else
        sum_tiles(walk, count, sums, TILE_PLANES);
}

APART void sum_strip(Walk *walk, size_t count, Sums sums, int planes) {
    if (HAS_NARROW && sums == NARROW)
        sum_planes(walk, count, NARROW, planes);
    else if (HAS_POSITIVE && sums == POSITIVE)
        sum_planes(walk, count, POSITIVE, planes);
    else if (sums == FLOAT)
        sum_planes(walk, count, FLOAT, planes);
    else
        sum_planes(walk, count, WIDE, planes);
}

INLINE void convolve_panel(Writer *writer, Walk *walk, const Panel *panel, Span pixels) {
    const Job *job = writer->job;
    const Sums sums = job->method.sums;
    const size_t planes = panel->planes, steps = panel->steps;
    const size_t limit = panel->run ? (size_t)panel->run : steps;
    const words *weights = (const words *)(job->layer->weights + panel->first_weight);
    walk->ahead = (uintptr_t)(weights + steps * planes);
    walk->pace =
        divide_up(planes * sizeof(words), divide_up(pixels.end - pixels.start, NARROW_PIXELS));
    walk->adds = panel->run != 0;
    for (size_t i = 0; i < planes; i++) {
        /* With one run of steps, a 16-bit sum can start at the offset: it ends within range. */
        const ints offset = channels_of(job->layer, panel->first_plane + i)[OFFSET];
        walk->start[i] = sums != NARROW ? offset : walk->adds ? (ints){0} : offset & 0xffff;
    }
    for (size_t start = pixels.start; start < pixels.end; start += STRIP) {
        const size_t count = least(STRIP, pixels.end - start);
        for (size_t i = 0; walk->adds && i < planes; i++) {
            const ints offset = channels_of(job->layer, panel->first_plane + i)[OFFSET];
            for (size_t pixel = 0; pixel < count; pixel++) walk->sums[i][pixel] = offset;
        }
        walk->origins = job->codes.origins + start;
        for (size_t step = 0; step < steps; step += limit) {
            walk->steps = job->codes.steps + panel->first_step + step;
            walk->weights = weights + step * planes;
            walk->step_count = least(limit, steps - step);
            sum_strip(walk, count, sums, planes);
        }
        for (size_t i = 0; i < planes; i++)
            writer->write(writer, panel->first_plane + i, start, walk->sums[i], count);
    }
}

/* All panels take their turn on a block of pixels, whose codes stay in the cache meanwhile. */
KERNEL float convolve(const Job *job, Part part) {
    const size_t count = job->layer->panel_count, all = area(job->target.shape);
    const bool by_pixels = splits_rows(part, job->target.shape) || count < (size_t)part.count;
    const Span panels = by_pixels ? (Span){0, count} : share(part, count);
    const Span pixels = by_pixels ? share(part, all) : (Span){0, all};
    const size_t block = most(BLOCK_BYTES / STRIP / (job->layer->panels->steps * WORD), 1) * STRIP;
    Writer writer = writer_for(job);
    Walk walk;
    walk.codes = job->codes.bytes;
    for (size_t start = pixels.start, end; start < pixels.end; start = end) {
        end = pixels.end - start < block + STRIP ? pixels.end : start + block;
        for (size_t index = panels.start; index < panels.end; index++)
            convolve_panel(&writer, &walk, &job->layer->panels[index], (Span){start, end});
    }
    return reduce_peak(writer.peak);
}

/* A layer without weights is its epilogue alone. */
KERNEL float identity(const Job *job, Part part) {
    const size_t size = area(job->source.shape), first = job->layer->first_plane;
    const Span planes = share(part, job->layer->planes);
    Writer writer = writer_for(job);
    for (size_t plane = first + planes.start; plane < first + planes.end; plane++)
        writer.write(&writer, plane, 0, (const ints *)job->source.data + plane * size, size);
    return reduce_peak(writer.peak);
}
