/* From sums to a map's integers: scales, batch norm, residual and activation, at once.
 *
 *   x = sum × multiplier + bias              in a quick ending, and in any other
 *       scaled(sum × 2^spare_bits, multiplier) + bias + scaled(residual gain, residual in 16 bits)
 *   y = scaled(curve(x), gain)               for a smooth activation
 *       x < 0 ? 16 × scaled(x, gain) : x     for a leaky one
 *       x                                    otherwise
 *   result = y / 2^shift, rounded, and from `low` to the channel's ceiling or to `high`
 *
 * Python has chosen each channel's units so that nothing overflows, whatever the input.
 */

/* Sums are int32 as [channel][pixel], which counts as 0 terms. Those of add_up.h are halves of words
 * as [channel][term][pixel], with the highest term first, in which HALF_ZERO stands for 0. */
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

/* A channel's entry in one of PromRescaling's arrays, or NULL if there is no such array. */
INLINE const void *entry_of(const Work *work, int32_t array, size_t channel, size_t size) {
    const size_t index = work->step->rescaling.is_shared_by_channels ? 0 : channel;
    return array == PROM_NONE ? NULL : work->constants + array + index * size;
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
    const int32_t extras = ending == PROM_CAP ? r->ceilings : r->gains;
    const PromChannel *own = entry_of(work, r->channels, channels.start, sizeof *own);
    const Short *extra = entry_of(work, extras, channels.start, sizeof *extra);
    const size_t step = !r->is_shared_by_channels, size = terms ? 2 : 4;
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
        if (ending == PROM_CAP || ending == PROM_LEAK) extra += step;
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
    int target, residual; /* their types, with 0 for no residual */
    bool bends, leaks;
    bool has_limits; /* other than those of int8 */
} Form;

INLINE void write_channel(const Work *work, const Strip *strip, size_t channel, const int32_t *sums,
                          Form form) {
    const PromRescaling *r = &work->step->rescaling;
    const PromCurve *curve = entry_of(work, r->curve, 0, 0);
    const PromChannel own = *(const PromChannel *)entry_of(work, r->channels, channel, sizeof own);
    int32_t gain = 0, residual_gain = 0, high = r->high;
    if (form.bends || form.leaks) gain = *(const Short *)entry_of(work, r->gains, channel, 2);
    if (form.residual) residual_gain = *(const Pair *)entry_of(work, r->residual_gains, channel, 4);
    if (form.has_limits && r->ceilings != PROM_NONE)
        high = *(const Short *)entry_of(work, r->ceilings, channel, 2);
    const int32_t spare_bits = r->spare_bits, low = r->low, half = 1 << own.shift >> 1;

    uint8_t *to = strip->target + channel * work->target.pitch;
    const uint8_t *residual = form.residual ? strip->residual + channel * work->other.pitch : NULL;
    for (const int32_t *end = sums + strip->count; sums != end; to += form.target) {
        int32_t x = scaled((uint32_t)*sums++ << spare_bits, own.multiplier) + own.bias;
        if (form.residual) {
            const int32_t number = number_at(residual, 0, form.residual);
            x += scaled(residual_gain, form.residual == PROM_INT8_MAP ? number * 256 : number);
            residual += form.residual;
        }
        if (form.bends) x = scaled(bent(curve, x, own.segment_bits), gain);
        if (form.leaks && x < 0) x = 16 * scaled(x, gain);
        x = (x + half) >> own.shift;
        x = form.has_limits ? clamped(x, low, high) : saturated(x);
        if (form.target == PROM_INT8_MAP)
            *(int8_t *)to = x;
        else
            *(Short *)to = x;
    }
}

INLINE void write_slowly(const Work *work, const Strip *strip, Span channels, const int32_t *sums,
                         Form form) {
    for (size_t channel = channels.start; channel < channels.end; channel++, sums += strip->count)
        write_channel(work, strip, channel, sums, form);
}

INLINE Form form_of(const Work *work, const Strip *strip) {
    const bool bends = work->step->rescaling.curve != PROM_NONE;
    const bool leaks = !bends && work->step->rescaling.gains != PROM_NONE;
    return (Form){work->target.type, strip->residual ? work->other.type : 0, bends, leaks, true};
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
WRITE_QUICKLY(0) WRITE_QUICKLY(1) WRITE_QUICKLY(2)
WRITE(scale, write_slowly, (Form){.target = PROM_INT8_MAP})
WRITE(add_int8, write_slowly, (Form){.target = PROM_INT8_MAP, .residual = PROM_INT8_MAP})
WRITE(bend, write_slowly, (Form){.target = PROM_INT8_MAP, .bends = true})
WRITE(do_all, write_slowly, form_of(work, strip))

/* NULL if such sums must be widened to int32 first. */
static Writer *writer_for(const Work *work, int terms) {
    static Writer *const writers[4][PROM_DO_ALL + 1] = {
        {rectify_0, cap_0, saturate_0, leak_0, scale, add_int8, bend, do_all},
        {rectify_1, cap_1, saturate_1, leak_1},
        {rectify_2, cap_2, saturate_2, leak_2},
    };
    return writers[terms][work->step->rescaling.ending];
}

static void rescale(const Work *work, const Strip *strip, Span channels, const int32_t *sums) {
    writer_for(work, 0)(work, strip, channels, sums);
}
