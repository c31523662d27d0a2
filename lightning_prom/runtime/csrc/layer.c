/* Rearranges a convolution's weights into the order in which the kernels read them. */
#include "internal.h"

static size_t taps_of(const PromOperation *o) { return (size_t)o->rows.size * o->columns.size; }

/* 0 for weights that are not packed. */
static int terms_of(const PromConvolution *c) {
    if (c->type == PROM_THREE_TERMS) return 3;
    return c->type == PROM_TWO_TERMS ? 2 : c->type == PROM_TERNARY;
}

/* Each byte's five digits, in five bits each, which hold the 26 that three terms can add up to. */
#define DIGITS_1(n) n, n + 1, n + 2
#define DIGITS_2(n) DIGITS_1(n), DIGITS_1(n + (1 << 5)), DIGITS_1(n + (2 << 5))
#define DIGITS_3(n) DIGITS_2(n), DIGITS_2(n + (1 << 10)), DIGITS_2(n + (2 << 10))
#define DIGITS_4(n) DIGITS_3(n), DIGITS_3(n + (1 << 15)), DIGITS_3(n + (2 << 15))
static const uint32_t digits_of[243] = {DIGITS_4(0), DIGITS_4((1 << 20)), DIGITS_4((2 << 20))};

/* Hands out a layer's weights, from any one on. */
typedef struct {
    const uint8_t *next;
    size_t term_bytes;
    int terms, largest;
    uint32_t digits, left;
} Reader;

static inline int read_weight(Reader *reader) {
    if (!reader->terms) return (int8_t)*reader->next++;
    if (!reader->left) {
        const uint8_t *byte = reader->next++;
        for (int term = reader->terms; term-- > 0;)
            reader->digits = 3 * reader->digits + digits_of[byte[term * reader->term_bytes]];
        reader->left = 5;
    }
    const int weight = (int)(reader->digits & 31) - reader->largest;
    reader->digits >>= 5, reader->left--;
    return weight;
}

static inline Reader reader_at(const PromOperation *operation, size_t index) {
    const PromConvolution *c = &operation->convolution;
    const int terms = terms_of(c), largest = terms == 3 ? 13 : terms == 2 ? 4 : 1;
    const size_t count = (size_t)c->outputs * (c->inputs / c->groups) * taps_of(operation);
    const uint8_t *byte = (const uint8_t *)c->weights + (terms ? index / 5 : index);
    Reader reader = {byte, divide_up(count, 5), terms, largest, 0, 0};
    for (size_t skipped = terms ? index % 5 : 0; skipped > 0; skipped--) read_weight(&reader);
    return reader;
}

static bool suits_depthwise(PromWindow w) { return w.dilation == 1 && w.size <= LARGEST_DEPTHWISE; }

Method prom_method(const PromKernels *kernels, const PromOperation *operation) {
    const PromConvolution *c = &operation->convolution;
    if (c->type == PROM_FLOAT || c->type == PROM_IDENTITY)
        return (Method){false, FLOAT, 0, c->type == PROM_IDENTITY};
    const bool is_depthwise = c->groups > 1 && c->groups == c->inputs && c->groups == c->outputs &&
                              suits_depthwise(operation->rows) &&
                              suits_depthwise(operation->columns);
    const bool fits = c->type == PROM_TERNARY || (terms_of(c) && kernels->narrows_small);
    const bool is_narrow = kernels->has_narrow && fits && !is_depthwise;
    const Sums positive = kernels->has_positive ? POSITIVE : WIDE;
    if (c->reads_no_negatives)
        return (Method){is_depthwise, is_narrow ? NARROW : positive, 0, false};
    if (is_narrow) return (Method){false, NARROW, kernels->narrow_zero, false};
    if (kernels->zero_for_any_codes && !is_depthwise) {
        const int zero = kernels->zero_for_any_codes(terms_of(c) ? 13 : 127);
        if (zero != PROM_NONE) return (Method){false, POSITIVE, zero, false};
    }
    return (Method){is_depthwise, WIDE, kernels->wide_zero, false};
}

/* A plane reads the inputs of every group that it overlaps, with zero weights where they are
 * another group's. So one kernel serves every number of groups. */
static Panel lone_panel(const PromOperation *operation, int plane, int lanes) {
    const PromConvolution *c = &operation->convolution;
    if (c->type == PROM_IDENTITY) return (Panel){plane, 1, 0, 0, 0, 0};
    const int taps = taps_of(operation), per_word = c->type == PROM_FLOAT ? 1 : WORD;
    const int group_inputs = c->inputs / c->groups, group_outputs = c->outputs / c->groups;
    const int first_group = plane * lanes / group_outputs;
    const int last_group = (smaller((plane + 1) * lanes, c->outputs) - 1) / group_outputs;
    const int first_step = first_group * group_inputs / per_word * taps;
    const int steps = divide_up((last_group + 1) * group_inputs, per_word) * taps - first_step;
    return (Panel){plane, 1, first_step, steps, 0, 0};
}

static size_t depthwise_vectors(const PromOperation *operation) {
    return divide_up(operation->rows.size, WORD) * operation->columns.size;
}

static size_t plane_count(Span planes) { return planes.end - planes.start; }

static size_t head_bytes(Span planes) {
    return aligned(sizeof(PromLayer) + plane_count(planes) * sizeof(Panel));
}

size_t prom_planes_bytes(const PromKernels *kernels, const PromOperation *operation, Span planes) {
    const bool is_depthwise = prom_method(kernels, operation).is_depthwise;
    size_t vectors = plane_count(planes) * CHANNEL_VECTORS;
    for (size_t plane = planes.start; plane < planes.end; plane++)
        vectors += is_depthwise ? depthwise_vectors(operation)
                                : (size_t)lone_panel(operation, plane, kernels->lanes).steps;
    return head_bytes(planes) + aligned(vectors * kernels->lanes * WORD);
}

/* [line][column][lane][byte], with a column's taps from the bottom up. Returns their sum. */
static int fill_depthwise(int8_t *lane, const PromOperation *operation, int output, int lanes) {
    const size_t width = operation->columns.size;
    Reader reader = reader_at(operation, output * taps_of(operation));
    int sum = 0;
    for (size_t age = operation->rows.size; age-- > 0;)
        for (size_t column = 0; column < width; column++)
            sum += lane[(age / WORD * width + column) * lanes * WORD + age % WORD] =
                read_weight(&reader);
    return sum;
}

/* One output's words, which lie `stride` bytes apart. Returns the sum of its codes. */
static int fill_dense(int8_t *lane, size_t stride, const Panel *panel,
                      const PromOperation *operation, int output) {
    const PromConvolution *c = &operation->convolution;
    const size_t taps = taps_of(operation), inputs = c->inputs / c->groups;
    const size_t first = output / (c->outputs / c->groups) * inputs, from = output * inputs * taps;
    if (c->type == PROM_IDENTITY) return 0;
    if (c->type == PROM_FLOAT) {
        for (size_t i = 0; i < inputs * taps; i++)
            copy_bytes(lane + (first * taps + i - panel->first_step) * stride,
                       (const uint8_t *)c->weights + (from + i) * WORD, WORD);
        return 0;
    }
    Reader reader = reader_at(operation, from);
    int sum = 0;
    for (size_t input = first; input < first + inputs; input++) {
        int8_t *to = lane + (input / WORD * taps - panel->first_step) * stride + input % WORD;
        for (size_t tap = 0; tap < taps; tap++) sum += to[tap * stride] = read_weight(&reader);
    }
    return sum;
}

static void plan_panels(PromLayer *layer, const PromOperation *operation,
                        const PromKernels *kernels) {
    const bool is_depthwise = prom_method(kernels, operation).is_depthwise;
    size_t size = 0;
    Panel *panel = NULL;
    for (int plane = layer->first_plane; plane < layer->first_plane + layer->planes; plane++) {
        Panel next = lone_panel(operation, plane, kernels->lanes);
        if (is_depthwise) next.steps = depthwise_vectors(operation);
        next.first_weight = size;
        if (panel && !is_depthwise && panel->planes < kernels->panel_planes &&
            panel->first_step == next.first_step && panel->steps == next.steps)
            panel->planes++;
        else
            *(panel = &layer->panels[layer->panel_count++]) = next;
        size += (size_t)next.steps * kernels->lanes * WORD;
    }
}

/* Codes that start at 0 in the place of 128 are half as large. */
static int ternary_run(const Panel *panel, Method method) {
    const int run = TERNARY_RUN * (method.zero ? 1 : 2);
    return panel->steps <= run ? 0 : run;
}

/* Most weights are far below the largest, so this goes by the weights themselves. Each pair of
 * bytes in a step belongs to one 16-bit sum, which is largest if the codes meet only one sign. */
static bool holds_run(const int8_t *weights, int steps, int run, int width, int largest_code) {
    enum { MOST_BYTES = 3 * MOST_LANES * WORD };
    const int size = width * WORD, room = INT16_MAX / largest_code;
    for (int first = 0; first < steps; first += run) {
        int16_t above[MOST_BYTES] = {0}, below[MOST_BYTES] = {0};
        for (int step = first; step < smaller(first + run, steps); step++, weights += size)
            for (int i = 0; i < size; i++) {
                above[i] += weights[i] > 0 ? weights[i] : 0;
                below[i] -= weights[i] < 0 ? weights[i] : 0;
            }
        for (int i = 0; i < size; i += 2)
            if (above[i] + above[i + 1] > room || below[i] + below[i + 1] > room) return false;
    }
    return true;
}

static int small_run(const Panel *panel, Method method, const int8_t *weights, int width) {
    /* The offset of all four bytes goes into one of the two sums, which must leave room for it. */
    const int steps = panel->steps, largest_code = method.zero ? 255 : 127;
    int run = smaller(steps, 2 * TERNARY_RUN);
    if (run == steps && holds_run(weights, steps, run, width, largest_code + method.zero)) return 0;
    while (!holds_run(weights, steps, run, width, largest_code)) run = run * 3 / 4;
    return run;
}

static Activation activation_of(const PromConvolution *c, float slope) {
    if (c->activation) return SMOOTH;
    if (slope == 0) return RECTIFIED;
    const bool has_ceiling = bits_of(c->ceiling) != INFINITY_BITS;
    return has_ceiling || !(slope <= 1) ? ANY : slope == 1 ? LINEAR : LEAKY;
}

/* A positive factor may as well come before a slope, where it costs nothing. */
static void fill_channel(PromLayer *layer, const PromConvolution *c, int output, int32_t offset,
                         int lanes) {
    const size_t plane = output / lanes - layer->first_plane, size = lanes * WORD;
    uint8_t *lane = layer->channels + plane * CHANNEL_VECTORS * size + output % lanes * WORD;
    const float factor = c->factors ? float_at(c->factors, output) : 1;
    const float early = c->activation ? 1 : factor;
    const float rows[CHANNEL_VECTORS] = {
        [SCALE] = float_at(c->channels, output) * early,
        [BIAS] = float_at(c->channels, (size_t)c->outputs + output) * early,
        [SLOPE] = float_at(c->channels, (size_t)2 * c->outputs + output),
        [CEILING] = c->ceiling * factor,
        [FACTOR] = factor,
    };
    copy_bytes(lane + OFFSET * size, &offset, WORD);
    for (size_t row = SCALE; row < CHANNEL_VECTORS; row++)
        copy_bytes(lane + row * size, &rows[row], WORD);
    const Activation own = activation_of(c, rows[SLOPE]), others = layer->activation;
    if (output == layer->first_plane * lanes || own == others)
        layer->activation = own;
    else
        layer->activation = own == ANY || others == ANY ? ANY : LEAKY;
}

/* The lanes past the last output get zeros, so they give zeros, and leave the peak alone. */
const PromLayer *prom_unpack_planes(const PromKernels *kernels, const PromOperation *operation,
                                    Span planes, void *memory) {
    const PromConvolution *c = &operation->convolution;
    const Method method = prom_method(kernels, operation);
    const int lanes = kernels->lanes;
    PromLayer *layer = fill_bytes(memory, 0, prom_planes_bytes(kernels, operation, planes));
    layer->first_plane = planes.start;
    layer->planes = plane_count(planes);
    layer->panels = (Panel *)(layer + 1);
    layer->channels = (uint8_t *)memory + head_bytes(planes);
    layer->weights =
        (int8_t *)layer->channels + plane_count(planes) * CHANNEL_VECTORS * lanes * WORD;
    plan_panels(layer, operation, kernels);
    for (Panel *panel = layer->panels; panel < layer->panels + layer->panel_count; panel++) {
        const int first = panel->first_plane * lanes, width = panel->planes * lanes;
        for (int output = first; output < smaller(first + width, c->outputs); output++) {
            int8_t *lane = layer->weights + panel->first_weight + (output - first) * WORD;
            const int sum = method.is_depthwise
                                ? fill_depthwise(lane, operation, output, lanes)
                                : fill_dense(lane, width * WORD, panel, operation, output);
            fill_channel(layer, c, output, -method.zero * sum, lanes);
        }
        if (method.sums == NARROW && c->type == PROM_TERNARY)
            panel->run = ternary_run(panel, method);
        else if (method.sums == NARROW)
            panel->run = small_run(panel, method, layer->weights + panel->first_weight, width);
    }
    return layer;
}

static Span all_planes(const PromKernels *kernels, const PromOperation *operation) {
    return (Span){0, divide_up(operation->convolution.outputs, kernels->lanes)};
}

size_t prom_layer_bytes(const PromKernels *kernels, const PromOperation *operation) {
    return prom_planes_bytes(kernels, operation, all_planes(kernels, operation));
}

const PromLayer *prom_unpack(const PromKernels *kernels, const PromOperation *operation,
                             void *memory) {
    return prom_unpack_planes(kernels, operation, all_planes(kernels, operation), memory);
}
