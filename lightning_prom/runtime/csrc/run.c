/* Runs a program: finds each operation's values in the workspace, and calls its kernel. */
#include "internal.h"

const PromKernels *prom_kernels(int32_t index) {
    static const PromKernels *const all[] = {
#if defined(__x86_64__)
        &prom_avx512_vnni,
        &prom_avx512,
#if HAS_AVX_VNNI_KERNELS
        &prom_avx_vnni,
#endif
        &prom_avx2,
#elif defined(__aarch64__)
        &prom_neon_dot,
        &prom_neon,
#endif
    /* A program that is built for these can run nowhere without them, and should be small. */
#if defined(__wasm_simd128__)
        &prom_wasm,
#elif defined(__ARM_FEATURE_SIMD32) && !defined(__ARM_NEON)
        &prom_cortex_m,
#else
        &prom_portable,
#endif
    };
    for (size_t i = 0; i < sizeof all / sizeof *all; i++)
        if (all[i]->supported() && index-- == 0) return all[i];
    return NULL;
}

const char *prom_kernels_name(const PromKernels *kernels) { return kernels->name; }

const PromKernels *prom_hungriest(bool on_x86) {
    static const PromKernels wide = {.lanes = MOST_LANES, .panel_planes = 3, .wide_zero = 128};
    static const PromKernels narrow = {.lanes = 4, .panel_planes = 3};
    return on_x86 ? &wide : &narrow;
}

size_t prom_value_bytes(const PromValue *value) {
    const size_t channels = divide_up(value->shape.channels, MOST_LANES) * MOST_LANES;
    if (value->storage == PROM_CODES) return channels * pitch(area(value->shape));
    return value->storage == PROM_IMAGE ? 0 : channels * area(value->shape) * sizeof(float);
}

static size_t peaks_bytes(const PromProgram *program) {
    return aligned((program->inputs + program->count) * sizeof(float));
}

static void *place_of(const PromProgram *program, const void *workspace, int value) {
    return (uint8_t *)workspace + peaks_bytes(program) + program->values[value].place;
}

static Tensor described(const PromProgram *program, int index) {
    if (index == PROM_NONE) return (Tensor){0};
    const PromValue *value = &program->values[index];
    return (Tensor){value->shape, value->storage, value->peak, NULL};
}

static Job job_of(const PromProgram *program, int index) {
    const PromOperation *operation = &program->operations[index];
    return (Job){
        .kind = operation->kind,
        .rows = operation->rows,
        .columns = operation->columns,
        .source = described(program, operation->source),
        .other = described(program, operation->residual),
        .target = described(program, program->inputs + index),
        .table = operation->table,
        .number = operation->number,
    };
}

size_t prom_workspace_bytes(const PromProgram *program, int32_t threads) {
    size_t scratch = 0;
    for (int i = 0; i < program->count; i++)
        if (program->operations[i].kind == PROM_CONVOLVE)
            scratch = most(scratch, prom_scratch_bytes(program, i, job_of(program, i), threads));
    return peaks_bytes(program) + program->value_bytes + scratch;
}

static void take_input(const PromProgram *program, const float *image, void *workspace, int index) {
    const PromShape shape = program->values[index].shape;
    const int lanes = program->kernels->lanes;
    ((float *)workspace)[index] = program->kernels->peak(image, shape.channels * area(shape));
    if (program->values[index].storage == PROM_IMAGE) return;
    float *planes = place_of(program, workspace, index);
    fill_bytes(planes, 0, divide_up(shape.channels, lanes) * lanes * area(shape) * sizeof(float));
    for (int channel = 0; channel < shape.channels; channel++) {
        float *to = planes + channel_start(shape, channel, lanes);
        for (size_t pixel = 0; pixel < area(shape); pixel++) to[pixel * lanes] = *image++;
    }
}

static Kernel *kernel_for(const PromKernels *kernels, int32_t kind) {
    return kernels->by_kind[kind < PROM_ACTIVATION ? kind : PROM_ACTIVATION];
}

void prom_run_one(const PromProgram *program, const float *const *inputs, void *workspace,
                  PromTeam *team, int32_t index) {
    for (int i = 0; index == 0 && i < program->inputs; i++)
        take_input(program, inputs[i], workspace, i);
    const int source = program->operations[index].source;
    const int other = program->operations[index].residual;
    float *peaks = workspace;
    Job job = job_of(program, index);
    const float fixed_peak = job.source.peak;
    const bool is_lent = job.source.storage == PROM_IMAGE;
    job.source.data = is_lent ? (void *)inputs[source] : place_of(program, workspace, source);
    job.source.peak = peaks[source];
    if (other != PROM_NONE) {
        job.other.data = place_of(program, workspace, other);
        job.other.peak = peaks[other];
    }
    job.target.data = place_of(program, workspace, program->inputs + index);
    uint8_t *scratch = (uint8_t *)workspace + peaks_bytes(program) + program->value_bytes;
    peaks[program->inputs + index] =
        job.kind == PROM_CONVOLVE ? prom_convolve(program, index, job, fixed_peak, scratch, team)
                                  : run_kernel(team, kernel_for(program->kernels, job.kind), &job);
}

void prom_run(const PromProgram *program, const float *const *inputs, void *workspace,
              PromTeam *team) {
    for (int i = 0; i < program->count; i++) prom_run_one(program, inputs, workspace, team, i);
}

void prom_read(const PromProgram *program, const void *workspace, int32_t value, float *image) {
    const PromShape shape = program->values[value].shape;
    const float *planes = place_of(program, workspace, value);
    const int lanes = program->kernels->lanes;
    for (int channel = 0; channel < shape.channels; channel++) {
        const float *from = planes + channel_start(shape, channel, lanes);
        for (size_t pixel = 0; pixel < area(shape); pixel++) *image++ = from[pixel * lanes];
    }
}

void prom_read_some(const PromProgram *program, const void *workspace, int32_t value, int32_t first,
                    int32_t stride, int32_t count, float *numbers) {
    const PromShape shape = program->values[value].shape;
    const float *planes = place_of(program, workspace, value);
    const int32_t lanes = program->kernels->lanes, size = area(shape);
    for (int32_t i = 0; i < count; i++) {
        const int32_t at = first + i * stride;
        numbers[i] = planes[channel_start(shape, at / size, lanes) + (size_t)(at % size) * lanes];
    }
}

void prom_prepare(const PromKernels *kernels, const PromPreprocessing *steps,
                  const PromFrame *frame, float *input) {
    kernels->prepare(steps, frame, input);
}
