/* The kernels without weights. Each fills [channel][column] with the sums for one row. */

/* Gives int8 and int16 each a copy of a loop, in which `type` is a constant. */
#define FOR_TYPE(type, of) EACH(type, PROM_INT16_MAP + 1) if (type && type == (of))

/* The part of a window's place that is not padding. */
INLINE Span covered(int place, const PromWindow *window, int length) {
    const int start = place * window->stride - window->before;
    return (Span){clamped(start, 0, length), clamped(start + window->size, 0, length)};
}

/* Takes `count` numbers of each channel into that channel's sum, or into its largest number. */
INLINE void pool_numbers(const uint8_t *from, size_t pitch, size_t count, int type, int32_t *sums,
                         size_t width, size_t channels, bool takes_largest) {
    for (size_t channel = 0; channel < channels; channel++) {
        int32_t sum = sums[channel * width];
        for (size_t x = 0; x < count; x++) {
            const int32_t number = number_at(from + channel * pitch, x, type);
            sum = !takes_largest ? sum + number : number > sum ? number : sum;
        }
        sums[channel * width] = sum;
    }
}

INLINE void pool(const Work *work, int y, Span channels, int32_t *sums, bool takes_largest) {
    const Map source = work->source;
    const size_t width = work->target.shape.width, count = channels.end - channels.start;
    const Span rows = covered(y, &work->step->rows, source.shape.height);
    for (size_t i = 0; i < count * width; i++) sums[i] = takes_largest ? INT16_MIN : 0;
    EACH_IN(top, rows) {
        const uint8_t *row = row_of(&source, top) + channels.start * source.pitch;
        for (size_t x = 0; x < width; x++) {
            const Span window = covered(x, &work->step->columns, source.shape.width);
            FOR_TYPE(type, source.type)
                pool_numbers(row + window.start * type, source.pitch, window.end - window.start,
                             type, sums + x, width, count, takes_largest);
        }
    }
}

static void sum_pool(const Work *work, int y, Span channels, int32_t *sums) {
    pool(work, y, channels, sums, false);
}

static void max_pool(const Work *work, int y, Span channels, int32_t *sums) {
    pool(work, y, channels, sums, true);
}

static int32_t *copy_numbers(int32_t *to, const void *from, size_t count, int own_type) {
    FOR_TYPE(type, own_type) for (size_t x = 0; x < count; x++) *to++ = number_at(from, x, type);
    return to;
}

/* The table has an int32 for each channel: which one it is of the source's and then the other's.
 * Without a table, each channel stays itself. */
static void select_channels(const Work *work, int y, Span channels, int32_t *sums) {
    const int32_t *table = work->table;
    const size_t own = work->source.shape.channels, width = work->target.shape.width;
    const uint8_t *row = row_of(&work->source, y);
    const uint8_t *other_row = work->other.data ? row_of(&work->other, y) : NULL;
    EACH_IN(channel, channels) {
        const size_t chosen = table ? (size_t)table[channel] : channel;
        sums = chosen < own
                   ? copy_numbers(sums, row + chosen * work->source.pitch, width, work->source.type)
                   : copy_numbers(sums, other_row + (chosen - own) * work->other.pitch, width,
                                  work->other.type);
    }
}

/* The two pixels that a place lies between, and the share of each in 256. Padding has no shares. */
typedef struct {
    uint16_t at[2], shares[2];
} Between;

/* The table has a Between for each of the target's rows, and then for each column. */
static void resample(const Work *work, int y, Span channels, int32_t *sums) {
    const Map source = work->source;
    const Between down = ((const Between *)work->table)[y];
    const Between *across = (const Between *)work->table + work->target.shape.height;
    const uint8_t *rows[2] = {row_of(&source, down.at[0]), row_of(&source, down.at[1])};
    EACH_IN(channel, channels)
        for (const Between *x = across; x < across + work->target.shape.width; x++) {
            int32_t sum = 0;
            EACH(i, 2) EACH(j, 2) if (down.shares[i] && x->shares[j])
                sum += down.shares[i] * x->shares[j] *
                       number_at(rows[i] + channel * source.pitch, x->at[j], source.type);
            *sums++ = sum;
        }
}

/* The source is whole, and its numbers keep their order. */
static void reshape(const Work *work, int y, Span channels, int32_t *sums) {
    const PromShape shape = work->target.shape;
    const int type = work->source.type;
    EACH_IN(channel, channels) {
        const size_t first = (channel * shape.height + y) * shape.width;
        sums = copy_numbers(sums, work->source.data + first * type, shape.width, type);
    }
}

/* The other map has the same size, or one pixel. */
static void product(const Work *work, int y, Span channels, int32_t *sums) {
    const Map a = work->source, b = work->other;
    const size_t width = a.shape.width;
    const uint8_t *row = row_of(&a, y), *other_row = row_of(&b, y);
    EACH_IN(channel, channels) {
        const uint8_t *from = row + channel * a.pitch, *factors = other_row + channel * b.pitch;
        if (b.shape.width > 1) {
            for (size_t x = 0; x < width; x++)
                *sums++ = number_at(from, x, a.type) * number_at(factors, x, b.type);
            continue;
        }
        const int32_t factor = number_at(factors, 0, b.type);
        FOR_TYPE(type, a.type)
            for (size_t x = 0; x < width; x++) *sums++ = number_at(from, x, type) * factor;
    }
}

/* value × 2^exponent, rounded, and within ±2³⁰. It takes no FPU. */
INLINE int32_t fixed_point(float value, int exponent) {
    const uint32_t bits = bits_of(value), digits = (bits << 8 | 1u << 31) >> 1;
    const int shift = 127 + 30 - exponent - (int)(magnitude(value) >> 23);
    const int32_t size = shift < 1 ? 1 << 30 : shift > 31 ? 0 : ((digits >> (shift - 1)) + 1) >> 1;
    return bits >> 31 ? -size : size;
}

/* The table has two int32 for each channel. A sum is value × 2^first − second, within ±2¹⁶. */
static void from_floats(const Work *work, int y, Span channels, int32_t *sums) {
    const uint8_t *row = row_of(&work->source, y);
    const int width = work->target.shape.width;
    EACH_IN(channel, channels) {
        const float *from = (const float *)(row + channel * work->source.pitch);
        const int32_t *own = (const int32_t *)work->table + 2 * channel;
        const int32_t exponent = own[0], offset = own[1];
        for (int x = 0; x < width; x++)
            *sums++ = clamped(fixed_point(from[x], exponent) - offset, -65536, 65536);
    }
}

static void from_pixels(const Work *work, int y, Span channels, int32_t *sums) {
    const PromShape shape = work->target.shape;
    const size_t row_size = (size_t)shape.width * shape.channels;
    const uint8_t *row = work->source.data + y * row_size;
    EACH_IN(channel, channels)
        for (size_t at = channel; at < row_size; at += shape.channels) *sums++ = row[at];
}
