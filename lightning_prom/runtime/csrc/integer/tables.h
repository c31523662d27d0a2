/* Ternary weights times codes, with additions alone.
 *
 * A word holds one input's codes for two pixels, as numbers of 16 bits that are added at once.
 * Three codes have only 27 sums with weights of −1, 0 and 1, four have 81 and five have 243. A
 * table holds them all, for `words` words of pixels, and every output channel shares it. A byte of
 * an output's weights is the number of its row: each trit plus 1, as base-3 digits from the lowest.
 *
 * A round works on TABLES tables, side by side, as [row][table][word].
 */

typedef uint32_t Word; /* the first pixel + 2¹⁶ × the second */

enum { TABLES = 4, MOST_TRITS = 5, MOST_INPUTS_IN_16_BITS = 255 }; /* 255 × 128 < 2¹⁵ */

/* A load that follows another is quicker, but a Cortex-M0+ has too few registers for several. */
#if defined(__thumb__) && !defined(__thumb2__)
enum { LOADS_AT_ONCE = 1 };
#else
enum { LOADS_AT_ONCE = TABLES };
#endif

static inline size_t table_rows(int trits) { return trits == 3 ? 27 : trits == 4 ? 81 : 243; }

/* Nine rows of one column, which differ only in the two lowest trits. Returns the next row. */
INLINE Word *fill_nine(Word *row, Word sum, Word first, Word second, int width) {
    EACH(i, 3) {
        const Word middle = i == 0 ? sum - second : i == 1 ? sum : sum + second;
        row[0] = middle - first, row[width] = middle, row[2 * width] = middle + first;
        row += 3 * width;
    }
    return row;
}

/* The codes are [trit][table][word]. The rows of a block differ only in the three lowest trits. */
INLINE void fill_tables(Word *block, const Word *codes, int trits, int words) {
    const int width = TABLES * words, has_fourth = trits > 3, has_fifth = trits > 4;
    for (int fifth = -has_fifth; fifth <= has_fifth; fifth++)
        for (int fourth = -has_fourth; fourth <= has_fourth; fourth++, block += 27 * width) {
            Word *column = block;
            for (const Word *code = codes; code != codes + width; code++, column++) {
                const Word first = code[0], second = code[width], third = code[2 * width];
                Word sum = 0;
                if (has_fourth) sum = fourth * code[3 * width] + fifth * code[(trits - 1) * width];
                Word *row = fill_nine(column, sum - third, first, second, width);
                row = fill_nine(row, sum, first, second, width);
                fill_nine(row, sum + third, first, second, width);
            }
        }
}

/* Adds a row of each table to each output's sums. The weights are [output][table]. */
INLINE void add_rows(Word *sums, const Word *tables, const uint8_t *weights, size_t outputs,
                     int words) {
    size_t row_bytes = TABLES * words * sizeof(Word);
    __asm__("" : "+r"(row_bytes)); /* or GCC finds a row in two instructions, where one does */
    const uint8_t *const end = weights + outputs * TABLES;
    do {
        size_t numbers[TABLES];
        const Word *rows[TABLES];
        EACH(t, TABLES) numbers[t] = weights[t];
        EACH(t, TABLES) rows[t] = (const Word *)((const char *)tables + numbers[t] * row_bytes);
        EACH(w, words) {
            Word sum = sums[w], parts[LOADS_AT_ONCE];
            EACH(i, TABLES / LOADS_AT_ONCE) {
                const int first = i * LOADS_AT_ONCE;
                EACH(t, LOADS_AT_ONCE) parts[t] = rows[first + t][(first + t) * words + w];
                EACH(t, LOADS_AT_ONCE) sum += parts[t];
            }
            sums[w] = sum;
        }
        sums += words;
    } while ((weights += TABLES) != end);
}
