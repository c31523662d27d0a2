/* Ternary weights times a tile of codes, by the tables of tables.h.
 *
 * Each term of a weight counts as an output of its own, so the terms share the tables. The step's
 * table is [group][chunk][round][output][term][TABLES] bytes, with the highest term first. A byte
 * has the inputs that are TABLES apart, and zero weights fill the last round.
 */

enum { MOST_WORDS = 8 };
enum { WIDENED_AT_ONCE = 27 * TABLES / 2 }; /* outputs, whose totals fit in the smallest tables */

typedef struct {
    Matrix rest; /* from the round's first input on */
    size_t pixels, outputs;
    int trits;
    const uint8_t *weights;
    Word *tables, *sums;
} Round;

/* Where the pixels or the inputs run out, the last one is taken again. */
INLINE void add_round(const Round *round, int words) {
    Word codes[MOST_TRITS * TABLES * MOST_WORDS];
    const size_t last_pixel = round->pixels - 1, pitch = round->rest.pitch;
    const int8_t *from = round->rest.codes, *last = from + (round->rest.inputs - 1) * pitch;
    for (Word *to = codes, *end = to + round->trits * TABLES * words; to != end; to += words) {
        EACH(w, words) {
            const int32_t odd = w < words - 1 ? from[2 * w + 1] : from[last_pixel];
            to[w] = from[2 * w] + odd * 65536;
        }
        if (from != last) from += pitch;
    }
    fill_tables(round->tables, codes, round->trits, words);
    add_rows(round->sums, round->tables, round->weights, round->outputs, words);
}

#define ROUND(words) static void add_round_##words(const Round *round) { add_round(round, words); }
ROUND(1) ROUND(2) ROUND(3) ROUND(4) ROUND(5) ROUND(6) ROUND(7) ROUND(8)

static void (*const add_round_of[MOST_WORDS])(const Round *) = {
    add_round_1, add_round_2, add_round_3, add_round_4,
    add_round_5, add_round_6, add_round_7, add_round_8,
};

/* From HALF_ZERO, no sum gets below zero, so neither half of a word borrows from the other. */
APART void clear(Word *sums, size_t count) {
    for (; count >= 16; count -= 16) EACH(i, 16) *sums++ = HALF_ZERO * 0x10001u;
    for (; count; count--) *sums++ = HALF_ZERO * 0x10001u;
}

INLINE void widen_terms(int32_t *totals, const Half *sums, size_t outputs, size_t pixels, int terms,
                        bool adds) {
    const size_t halves = halves_for(pixels);
    for (; outputs; outputs--, sums += terms * halves - pixels) {
        const int32_t *const end = totals + pixels;
        do *totals = (adds ? *totals : 0) + sum_at(sums++, 0, terms, halves) - zero_of(terms);
        while (++totals != end);
    }
}

/* Puts each output's terms together in 32 bits, and `adds` them to the totals or replaces those. */
APART void widen(int32_t *totals, const Word *sums, size_t outputs, size_t pixels, int terms,
                 bool adds) {
    EACH(i, 3) EACH(j, 2) if (terms == i + 1 && adds == j)
        widen_terms(totals, (const Half *)sums, outputs, pixels, i + 1, j);
}

/* The rounds that start at the inputs in this span. */
static void add_rounds(Round *round, const Matrix *matrix, Span inputs) {
    const size_t words = (round->pixels + 1) / 2;
    clear(round->sums, round->outputs * words);
    for (size_t first = inputs.start; first < inputs.end; first += TABLES * round->trits) {
        round->rest.codes = matrix->codes + first * matrix->pitch;
        round->rest.inputs = matrix->inputs - first;
        add_round_of[words - 1](round);
        round->weights += round->outputs * TABLES;
    }
}

/* The scratch space holds the tables, the sums, and if 16 bits are too few for those, their totals.
 * Returns the weights of the next chunk. */
static const uint8_t *add_up(const Work *work, const Matrix *matrix, const Strip *strip,
                             Span channels, const uint8_t *weights, Word *tables) {
    const int terms = work->step->terms, trits = work->step->trits;
    const size_t pixels = strip->count, words = (pixels + 1) / 2;
    const size_t outputs = channels.end - channels.start;
    const Span inputs = {0, matrix->inputs};
    Word *sums = tables + table_rows(trits) * TABLES * words;
    Round round = {*matrix, pixels, outputs * terms, trits, weights, tables, sums};

    if (matrix->inputs > MOST_INPUTS_IN_16_BITS) {
        int32_t *totals = (int32_t *)(sums + outputs * terms * words);
        EACH_CHUNK(some, inputs, MOST_INPUTS_IN_16_BITS / (TABLES * trits) * (TABLES * trits)) {
            add_rounds(&round, matrix, some);
            widen(totals, sums, outputs, pixels, terms, some.start > 0);
        }
        rescale(work, strip, channels, totals);
    } else if (writer_for(work, terms)) {
        add_rounds(&round, matrix, inputs);
        writer_for(work, terms)(work, strip, channels, sums);
    } else {
        add_rounds(&round, matrix, inputs);
        EACH_CHUNK(some, channels, WIDENED_AT_ONCE) {
            const Word *own = sums + (some.start - channels.start) * terms * words;
            widen((int32_t *)tables, own, some.end - some.start, pixels, terms, false);
            rescale(work, strip, some, (int32_t *)tables);
        }
    }
    return round.weights;
}
