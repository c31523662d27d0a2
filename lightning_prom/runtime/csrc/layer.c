/* Rearranges a convolution's weights, once, into the order in which the kernels read them. */
#include "internal.h"

static void *zeros(PromLayer *layer, size_t size) {
    layer->bytes += size;
    void *memory = allocate(size);
    return memory ? memset(memory, 0, size) : NULL;
}

static size_t fan_in(const PromConvolution *c) {
    return (size_t)(c->inputs / c->groups) * c->rows.size * c->columns.size;
}

static bool is_ternary(const PromConvolution *c) {
    for (size_t i = 0, count = c->outputs * fan_in(c); i < count; i++)
        if (abs(c->weights[i]) > 1) return false;
    return true;
}

/* The depthwise kernel may overwrite its input, so its output must not be the larger. */
static bool suits_depthwise(PromWindow w) {
    return w.dilation == 1 && w.size <= LARGEST_DEPTHWISE && w.before + w.after < w.size;
}

/* [plane][line][column][lane][byte], with a column's taps from the bottom up. */
static bool pack_depthwise(PromLayer *layer, const PromConvolution *c, int lanes) {
    const size_t height = c->rows.size, width = c->columns.size, lines = divide_up(height, WORD);
    layer->weights =
        zeros(layer, divide_up(c->outputs, lanes) * lines * width * lanes * WORD);
    if (!layer->weights) return false;
    const int8_t *weight = c->weights;
    for (int output = 0; output < c->outputs; output++)
        for (size_t age = height; age-- > 0;)
            for (size_t column = 0; column < width; column++) {
                const size_t vector = (output / lanes * lines + age / WORD) * width + column;
                layer->weights[(vector * lanes + output % lanes) * WORD + age % WORD] = *weight++;
            }
    return true;
}

/* A plane reads the inputs of every group that it overlaps, with zero weights where they are
 * another group's. So one kernel serves every number of groups. Returns the weights' size. */
static size_t plan_panels(PromLayer *layer, const PromConvolution *c, const PromKernels *kernels) {
    const int lanes = kernels->lanes, taps = c->rows.size * c->columns.size;
    const int group_inputs = c->inputs / c->groups, group_outputs = c->outputs / c->groups;
    const int per_word = c->float_weights ? 1 : WORD; /* inputs */
    size_t size = 0;
    Panel *panel = NULL;
    for (int plane = 0; plane * lanes < c->outputs; plane++) {
        const int first_group = plane * lanes / group_outputs;
        const int last_group = (smaller((plane + 1) * lanes, c->outputs) - 1) / group_outputs;
        const int first_step = first_group * group_inputs / per_word * taps;
        const int steps = divide_up((last_group + 1) * group_inputs, per_word) * taps - first_step;
        if (!panel || panel->planes == kernels->panel_planes || panel->first_step != first_step ||
            panel->steps != steps) {
            panel = &layer->panels[layer->panel_count++];
            *panel = (Panel){plane, 0, first_step, steps, size};
        }
        panel->planes++;
        size += (size_t)steps * lanes * WORD;
    }
    return size;
}

static void fill_panel(int8_t *weights, Panel panel, const PromConvolution *c, int lanes) {
    const int taps = c->rows.size * c->columns.size, group_inputs = c->inputs / c->groups;
    const int first_output = panel.first_plane * lanes, width = panel.planes * lanes;
    const float *floats = c->float_weights;
    for (int column = 0; column < smaller(width, c->outputs - first_output); column++) {
        const int output = first_output + column;
        const int first_input = output / (c->outputs / c->groups) * group_inputs;
        size_t from = output * fan_in(c);
        for (int input = first_input; input < first_input + group_inputs; input++)
            for (int tap = 0; tap < taps; tap++, from++) {
                const size_t step = (floats ? input : input / WORD) * taps + tap - panel.first_step;
                int8_t *word = weights + (step * width + column) * WORD;
                if (floats)
                    memcpy(word, &floats[from], WORD);
                else
                    word[input % WORD] = c->weights[from];
            }
    }
}

static bool pack_panels(PromLayer *layer, const PromConvolution *c, const PromKernels *kernels) {
    layer->panels = zeros(layer, divide_up(c->outputs, kernels->lanes) * sizeof(Panel));
    if (!layer->panels) return false;
    layer->weights = zeros(layer, plan_panels(layer, c, kernels));
    if (!layer->weights) return false;
    for (const Panel *panel = layer->panels; panel < layer->panels + layer->panel_count; panel++)
        fill_panel(layer->weights + panel->first_weight, *panel, c, kernels->lanes);
    return true;
}

/* The lanes past the last output get zeros, so they give zeros, and leave the peak alone. */
static bool copy_channels(PromLayer *layer, const PromConvolution *c, int lanes) {
    const size_t size = divide_up(c->outputs, lanes) * lanes * sizeof(float), count = fan_in(c);
    if (!(layer->offset = zeros(layer, size)) || !(layer->scale = zeros(layer, size)) ||
        !(layer->bias = zeros(layer, size)) || !(layer->slope = zeros(layer, size)))
        return false;
    for (int output = 0; output < c->outputs; output++) {
        int64_t sum = 0;
        if (!layer->is_float)
            for (size_t i = 0; i < count; i++) sum += c->weights[output * count + i];
        layer->offset[output] = (int32_t)(-layer->zero * sum);
        layer->scale[output] = c->scale[output];
        layer->bias[output] = c->bias[output];
        layer->slope[output] = c->slope[output];
        layer->steep |= !(c->slope[output] <= 1);
    }
    return true;
}

PromLayer *prom_layer_new(const PromKernels *kernels, const PromConvolution *c) {
    PromLayer *layer = malloc(sizeof(PromLayer));
    if (!layer) return NULL;
    const bool is_float = c->float_weights != NULL;
    const bool depthwise = !is_float && c->groups == c->inputs && c->groups == c->outputs &&
                           suits_depthwise(c->rows) && suits_depthwise(c->columns);
    const bool narrow = kernels->narrow_ternary && !is_float && !depthwise && is_ternary(c);
    *layer = (PromLayer){
        .inputs = c->inputs,
        .outputs = c->outputs,
        .rows = c->rows,
        .columns = c->columns,
        .is_float = is_float,
        .depthwise = depthwise,
        .narrow = narrow,
        .zero = narrow ? kernels->narrow_zero : kernels->wide_zero,
        .ceiling = c->ceiling,
    };
    if (copy_channels(layer, c, kernels->lanes) &&
        (depthwise ? pack_depthwise(layer, c, kernels->lanes) : pack_panels(layer, c, kernels)))
        return layer;
    prom_layer_free(layer);
    return NULL;
}

void prom_layer_free(PromLayer *layer) {
    release(layer->offset);
    release(layer->scale);
    release(layer->bias);
    release(layer->slope);
    release(layer->weights);
    release(layer->panels);
    free(layer);
}

size_t prom_layer_bytes(const PromLayer *layer) { return sizeof *layer + layer->bytes; }
