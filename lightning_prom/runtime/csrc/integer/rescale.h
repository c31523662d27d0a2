/* From sums to a map's integers: scales, batch norm, residual and activation, at once.
 *
 *   x = sum × multiplier + bias              in a quick ending, and in any other
 *       scaled(sum × 2^spare_bits, multiplier) + bias + scaled(residual gain, residual in 16 bits)
 *   y = scaled(curve(x), gain)               for a smooth activation
 *       x < 0 ? 16 × scaled(x, gain) : x     for a leaky one
 *       x                                    otherwise
 *   result = y / 2^shift, rounded, and from `low` to the channel's ceiling or to `high`
 *
 * A network's output may be floats. Those are result × the map's scale, and have no upper limit.
 * Python has chosen each channel's units so that nothing overflows, whatever the input.
 */

/* Sums are int32 as [channel][pixel], which counts as 0 terms. Those of add_up.h are halves of
 * words, as [channel][term][pixel] with the highest term first. In them, HALF_ZERO stands for 0. */
enum { HALF_ZERO = 0x8000 };

INLINE size_t halves_for(size_t pixels) { return pixels + pixels % 2; }

/* What sum_at gives for a sum of 0. */
INLINE uint32_t zero_of(int terms) { return HALF_ZERO * (terms < 2 ? terms : terms == 2 ? 4 : 13); }

INLINE uint32_t sum_at(const void *sums, size_t pixel, int terms, size_t halves) {
    if (!terms) return ((const uint32_t *)sums)[pixel];
    uint32_t sum = 0;
    EACH(term, terms) sum = 3 * sum + ((const Half *)sums + term * halves)[pixel];
    return sum;
}

/* Neighbouring pixels of the target and of the residual, in their first channels. */
typedef struct {
    uint8_t *target;
    const uint8_t *residual;
    size_t count;
} Strip;

static Strip strip_at(const Work *work, int y, size_t x, size_t count) {
    const bool adds = work->step->rescaling.residual_gains != PROM_NONE;
    return (Strip){row_of(&work->target, y) + x * work->target.type,
                   adds ? row_of(&work->other, y) + x * work->other.type : NULL, count};
}

/* One of PromRescaling's arrays, or NULL if there is no such. */
INLINE const void *array_at(const Work *work, int32_t place) {
    return place == PROM_NONE ? NULL : work->constants + place;
}

/* sum × multiplier + bias, which may wrap around on the way. */
typedef struct {
    uint32_t multiplier, bias;
} Line;

/* What a channel's pixels share in a quick ending. Its biases include the half that rounds. */
typedef struct {
    Line above, below; /* zero */
    int32_t shift, ceiling;
} Quick;

/* `extra` is the channel's ceiling or gain, if the ending needs either. */
INLINE Quick quick_of(const PromChannel *own, const Short *extra, int terms, PromEnding ending) {
    Quick q = {.above = {own->multiplier, own->bias}, .shift = own->shift};
    if (ending == PROM_CAP) q.ceiling = *extra;
    if (ending == PROM_LEAK) {
        const int32_t half = 1 << q.shift >> 1;
        q.below.multiplier = (own->multiplier * *extra + 2048) >> 12;
        q.below.bias = 16 * scaled(own->bias - half, *extra) + half;
    }
    q.above.bias -= zero_of(terms) * q.above.multiplier;
    q.below.bias -= zero_of(terms) * q.below.multiplier;
    return q;
}

INLINE int32_t code_of(const Quick *q, uint32_t sum, PromEnding ending) {
    int32_t y = sum * q->above.multiplier + q->above.bias;
    if (ending == PROM_LEAK && y < 0) y = sum * q->below.multiplier + q->below.bias;
    y >>= q->shift;
    if (ending == PROM_CAP && y > q->ceiling) y = q->ceiling;
    return ending <= PROM_CAP ? rectified(y) : saturated(y);
}

INLINE void write_quickly(const Work *work, const Strip *strip, Span channels, const uint8_t *sums,
                          int terms, PromEnding ending) {
    const PromRescaling *r = &work->step->rescaling;
    const size_t step = !r->is_shared_by_channels, size = terms ? 2 : 4;
    const PromChannel *owns = array_at(work, r->channels);
    const Short *extras = array_at(work, ending == PROM_CAP ? r->ceilings : r->gains);
    const bool has_extras = ending == PROM_CAP || ending == PROM_LEAK;
    const PromChannel *own = owns + channels.start * step;
    const Short *extra = has_extras ? extras + channels.start * step : NULL;
    const size_t halves = halves_for(strip->count);
    const size_t rest = strip->count % 4, fours = strip->count - rest, pitch = work->target.pitch;
    int8_t *start = (int8_t *)strip->target + channels.start * pitch;
    for (int8_t *last = start + (channels.end - channels.start - 1) * pitch;; start += pitch) {
        const Quick q = quick_of(own, extra, terms, ending);
        int8_t *to = start;
        for (const int8_t *end = to + fours; to != end; to += 4, sums += 4 * size) {
            uint32_t some[4];
            EACH(i, 4) some[i] = sum_at(sums, i, terms, halves);
            EACH(i, 4) to[i] = code_of(&q, some[i], ending);
        }
        if (rest) {
            EACH(i, 3) if (i < (int)rest)
                to[i] = code_of(&q, sum_at(sums, i, terms, halves), ending);
            sums += (terms ? halves_for(rest) : rest) * size;
        }
        if (terms > 1) sums += (terms - 1) * halves * size;
        if (start == last) return;
        own += step;
        if (has_extras) extra += step;
    }
}

APART int32_t beyond_curve(const PromCurve *curve, int32_t x, int segment_bits) {
    if (x < 0 || !curve->rises) return curve->knots[x < 0 ? 0 : PROM_SEGMENTS];
    const uint64_t y = (uint64_t)x << curve->segment_bits >> segment_bits;
    return y < 1 << 30 ? y : 1 << 30;
}

/* A segment is 2^segment_bits of x's units wide. */
INLINE int32_t bent(const PromCurve *curve, int32_t x, int segment_bits) {
    const uint32_t along = x + ((uint32_t)PROM_SEGMENTS / 2 << segment_bits);
    const uint32_t segment = along >> segment_bits;
    if (__builtin_expect(segment >= PROM_SEGMENTS, 0)) return beyond_curve(curve, x, segment_bits);
    const int32_t before = curve->knots[segment], after = curve->knots[segment + 1];
    return before + 2 * scaled(after - before, along << (32 - segment_bits) >> 17);
}

/* Constants after inlining, so that each usual layer gets a loop without branches. */
typedef struct {
    uint8_t target, residual; /* their types, with 0 for no residual */
    enum { STRAIGHT, SLOPED, CURVED } activation;
} Form;

INLINE Form form_of(const Work *work) {
    const PromRescaling *r = &work->step->rescaling;
    return (Form){work->target.type, r->residual_gains != PROM_NONE ? work->other.type : 0,
                  r->curve != PROM_NONE ? CURVED : r->gains != PROM_NONE ? SLOPED : STRAIGHT};
}

/* What a channel's pixels share in any other ending. */
typedef struct {
    PromChannel own;
    const PromCurve *curve;
    int32_t spare_bits, residual_gain, gain, half, low, high;
} Exact;

INLINE int32_t result_of(const Exact *e, uint32_t sum, const uint8_t *residual, Form form) {
    int32_t x = scaled(sum << e->spare_bits, e->own.multiplier) + e->own.bias;
    if (form.residual == PROM_INT8_MAP) x += scaled(e->residual_gain, (int8_t)*residual * 256);
    if (form.residual == PROM_INT16_MAP) x += scaled(e->residual_gain, *(const Short *)residual);
    if (form.activation == CURVED) x = scaled(bent(e->curve, x, e->own.segment_bits), e->gain);
    if (form.activation == SLOPED && x < 0) x = 16 * scaled(x, e->gain);
    x = (x + e->half) >> e->own.shift;
    if (form.target == PROM_FLOAT_MAP) return x < 0 && !e->low ? 0 : x;
    if (form.activation == CURVED && form.target == PROM_INT8_MAP) return saturated(x);
    return clamped(x, e->low, e->high);
}

INLINE void write_in_form(const Work *work, const Strip *strip, Span channels, const int32_t *sums,
                          Form form) {
    const PromRescaling *r = &work->step->rescaling;
    const PromChannel *owns = array_at(work, r->channels);
    const int32_t *residual_gains = array_at(work, r->residual_gains);
    const Short *gains = array_at(work, r->gains);
    const Short *ceilings = array_at(work, r->ceilings);
    Exact e = {.spare_bits = r->spare_bits, .low = r->low, .high = r->high};
    e.curve = array_at(work, r->curve);
    EACH_IN(channel, channels) {
        const size_t index = r->is_shared_by_channels ? 0 : channel;
        e.own = owns[index], e.half = 1 << e.own.shift >> 1;
        if (form.residual) e.residual_gain = residual_gains[index];
        if (form.activation != STRAIGHT) e.gain = gains[index];
        if (ceilings) e.high = ceilings[index];
        uint8_t *to = strip->target + channel * work->target.pitch;
        const uint8_t *residual = strip->residual;
        if (form.residual) residual += channel * work->other.pitch;
        const int32_t *const end = sums + strip->count;
        do {
            const int32_t result = result_of(&e, *sums, residual, form);
            if (form.target == PROM_INT8_MAP) *(int8_t *)to = result;
            if (form.target == PROM_INT16_MAP) *(Short *)to = result;
            if (form.target == PROM_FLOAT_MAP) *(float *)to = result * work->target.scale;
            if (form.residual) residual += form.residual;
            to += form.target;
        } while (++sums != end);
    }
}

typedef void Writer(const Work *, const Strip *, Span channels, const void *sums);

#define WRITE(name, how, ...)                                                                      \
    static void name(const Work *work, const Strip *strip, Span channels, const void *sums) {      \
        how(work, strip, channels, sums, __VA_ARGS__);                                             \
    }
#define WRITE_QUICKLY(terms)                                                                       \
    WRITE(rectify_##terms, write_quickly, terms, PROM_RECTIFY)                                     \
    WRITE(cap_##terms, write_quickly, terms, PROM_CAP)                                             \
    WRITE(saturate_##terms, write_quickly, terms, PROM_SATURATE)                                   \
    WRITE(leak_##terms, write_quickly, terms, PROM_LEAK)
#define WRITE_TO(bits)                                                                             \
    WRITE(scale_##bits, write_in_form, (Form){bits / 8, 0, STRAIGHT})                              \
    WRITE(slope_##bits, write_in_form, (Form){bits / 8, 0, SLOPED})                                \
    WRITE(curve_##bits, write_in_form, (Form){bits / 8, 0, CURVED})                                \
    WRITE(add_int8_to_##bits, write_in_form, (Form){bits / 8, PROM_INT8_MAP, STRAIGHT})            \
    WRITE(add_int16_to_##bits, write_in_form, (Form){bits / 8, PROM_INT16_MAP, STRAIGHT})

WRITE_QUICKLY(0) WRITE_QUICKLY(1) WRITE_QUICKLY(2)
WRITE_TO(8) WRITE_TO(16)
WRITE(write_any, write_in_form, form_of(work))

/* NULL if sums of so many terms must be widened to int32 first. */
static Writer *writer_for(const Work *work, int terms) {
    static Writer *const quick[4][PROM_ANY_ENDING + 1] = {
        {rectify_0, cap_0, saturate_0, leak_0},
        {rectify_1, cap_1, saturate_1, leak_1},
        {rectify_2, cap_2, saturate_2, leak_2},
    };
    static Writer *const usual[PROM_FLOAT_MAP + 1][3][3] = { /* by the parts of a Form */
        [PROM_INT8_MAP] = {{scale_8, slope_8, curve_8}, {add_int8_to_8}, {add_int16_to_8}},
        [PROM_INT16_MAP] = {{scale_16, slope_16, curve_16}, {add_int8_to_16}, {add_int16_to_16}},
    };
    const PromEnding ending = work->step->rescaling.ending;
    if (terms || ending != PROM_ANY_ENDING) return quick[terms][ending];
    const Form form = form_of(work);
    Writer *writer = usual[form.target][form.residual][form.activation];
    return writer ? writer : write_any;
}

static void rescale(const Work *work, const Strip *strip, Span channels, const int32_t *sums) {
    writer_for(work, 0)(work, strip, channels, sums);
}
