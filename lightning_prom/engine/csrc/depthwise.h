/* Depthwise convolution, which encodes its input as it goes.
 *
 * Each pixel's word holds its own code and those of the three pixels to its left, so one dot
 * product covers a whole row of a 3×3 filter. A ring holds as many rows of words as the filter has.
 * Rows are read before they are overwritten, so the output may take the input's place.
 */

/* `from` is NULL for a row of padding. */
INLINE void encode_row(Encoder encoder, const floats *from, int width, Window columns, words *to) {
    const words zero = to_code(encoder, (floats){0});
    words word = (zero & 255) * 0x01010101;
    for (int x = 0; x < columns.before; x++) *to++ = word;
    if (from)
        for (int x = 0; x < width; x++) *to++ = word = push(word, to_code(encoder, from[x]));
    else
        for (int x = 0; x < width; x++) *to++ = word;
    for (int x = 0; x < columns.after; x++) *to++ = word = push(word, zero);
}

/* `height` and `row_words` are the filter's. With `plain`, they are constants for 3×3 filters. */
INLINE float depthwise_planes(const Layer *layer, const Tensor *source, float gain, words *ring,
                              const Output *output, int height, int row_words, bool plain) {
    const Encoder encoder = encoder_for(layer, gain);
    const Shape in = source->shape, out = output->shape;
    const Window rows = layer->rows, columns = layer->columns;
    ints peak = {0};
    for (int index = 0; index * LANES < in.channels; index++) {
        const floats *values = (const floats *)source->planes.data + index * area(in);
        const Plane plane = output_plane(layer, output, index);
        words weights[LARGEST_DEPTHWISE * LARGEST_DEPTHWISE / WORD], *window[LARGEST_DEPTHWISE];
        for (int i = 0; i < height * row_words; i++)
            weights[i] = ((const words *)layer->weights)[index * height * row_words + i];
        for (int i = 0; i < height; i++) window[i] = ring + i * padded(in.width, columns);

        size_t pixel = 0;
        for (int y = 0, next = -rows.before; y < out.height; y++) {
            for (; next < y * rows.stride - rows.before + height; next++) {
                words *oldest = window[0];
                for (int i = 1; i < height; i++) window[i - 1] = window[i];
                window[height - 1] = oldest;
                const bool inside = next >= 0 && next < in.height;
                encode_row(encoder, inside ? values + (size_t)next * in.width : NULL, in.width,
                           columns, oldest);
            }
            for (size_t x = 0; x < (size_t)out.width; x++) {
                const size_t rightmost = x * columns.stride + columns.size - 1;
                ints sums = plane.offset;
                for (int i = 0; i < height; i++)
                    for (int j = 0; j < row_words; j++)
                        sums = dot(sums, window[i][rightmost - j * WORD], weights[i * row_words + j]);
                peak = finish(&plane, pixel++, sums, peak, plain);
            }
        }
    }
    return reduce_peak(peak);
}

KERNEL float depthwise(const Layer *layer, const Tensor *source, float gain, void *ring,
                       const Output *output) {
    const int height = layer->rows.size, row_words = divide_up(layer->columns.size, WORD);
    if (height != 3 || row_words != 1)
        return depthwise_planes(layer, source, gain, ring, output, height, row_words, false);
    if (!is_plain(layer, output))
        return depthwise_planes(layer, source, gain, ring, output, 3, 1, false);
    return depthwise_planes(layer, source, gain, ring, output, 3, 1, true);
}
