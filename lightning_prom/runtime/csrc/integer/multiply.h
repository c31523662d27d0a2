/* Weights of int8 times a tile of codes.
 *
 * The step's table is [group][two outputs][quad][2][4] bytes. A quad is four inputs, in the order
 * 1, 3, 0, 2, which suits add_crossed. Zero weights fill the last quad and the last two outputs.
 * The pixels go in blocks of three, and then singly. Their codes are [block][pair][pixel].
 */

typedef struct {
    const Pair *codes;
    size_t quads, blocks;
    size_t pitch; /* of the sums, from one output to the next */
} Blocks;

/* Where the inputs run out, the last one is taken again. Returns the end of the block. */
INLINE Pair *pair_up(const Matrix *matrix, size_t first_pixel, Pair *to, int pixels) {
    const size_t pitch = matrix->pitch;
    const int8_t *from = matrix->codes + first_pixel, *last = from + (matrix->inputs - 1) * pitch;
    for (const Pair *end = to + (matrix->inputs + 3) / 4 * 2 * pixels; to != end; to += pixels) {
        const int8_t *second = from == last ? last : from + pitch;
        EACH(pixel, pixels) to[pixel] = pair(from[pixel], second[pixel]);
        from = second == last ? last : second + pitch;
    }
    return to;
}

INLINE void multiply_blocks(const Blocks *blocks, const int8_t *weights, int32_t *sums,
                            int pixels) {
    const Pair *codes = blocks->codes;
    const int8_t *const last = weights + 8 * (blocks->quads - 1);
    for (const int32_t *end = sums + blocks->blocks * pixels; sums != end; sums += pixels) {
        int32_t block[OUTPUTS_AT_ONCE][3] = {{0}};
        for (const int8_t *quad = weights;; quad += 8) {
            EACH(half, 2) {
                Pair pairs[OUTPUTS_AT_ONCE];
                EACH(i, OUTPUTS_AT_ONCE)
                    pairs[i] = half ? odd_bytes(quad + 4 * i) : even_bytes(quad + 4 * i);
                EACH(pixel, pixels) EACH(i, OUTPUTS_AT_ONCE)
                    block[i][pixel] = add_crossed(block[i][pixel], codes[pixel], pairs[i]);
                codes += pixels;
            }
            if (quad == last) break;
        }
        EACH(i, OUTPUTS_AT_ONCE) {
            int32_t *to = sums + i * blocks->pitch;
            EACH(pixel, pixels) to[pixel] = block[i][pixel];
        }
    }
}

APART void multiply_threes(const Blocks *blocks, const int8_t *weights, int32_t *sums) {
    multiply_blocks(blocks, weights, sums, 3);
}

APART void multiply_ones(const Blocks *blocks, const int8_t *weights, int32_t *sums) {
    multiply_blocks(blocks, weights, sums, 1);
}

/* The scratch space holds the codes, and a chunk's sums. Returns the weights of the next group. */
APART const uint8_t *multiply(const Work *work, const Matrix *matrix, const Strip *strip,
                              Span channels, const uint8_t *table, Pair *scratch) {
    const size_t pixels = strip->count, quads = (matrix->inputs + 3) / 4;
    const Blocks threes = {scratch, quads, pixels / 3, pixels};
    const size_t first_single = 3 * threes.blocks;
    for (size_t x = 0; x < first_single; x += 3) scratch = pair_up(matrix, x, scratch, 3);
    const Blocks ones = {scratch, quads, pixels - first_single, pixels};
    for (size_t x = first_single; x < pixels; x++) scratch = pair_up(matrix, x, scratch, 1);

    EACH_CHUNK(some, channels, work->step->chunk) {
        int32_t *sums = scratch;
        for (size_t output = some.start; output < some.end; output += 2, table += 8 * quads)
            for (int i = 0; i < 2; i += OUTPUTS_AT_ONCE, sums += OUTPUTS_AT_ONCE * pixels) {
                const int8_t *weights = (const int8_t *)table + 4 * i;
                if (threes.blocks) multiply_threes(&threes, weights, sums);
                if (ones.blocks) multiply_ones(&ones, weights, sums + first_single);
            }
        rescale(work, strip, some, scratch);
    }
    return table;
}
