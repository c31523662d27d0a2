/* Runs one convolution: lays out its scratch space, encodes its input, and calls a kernel. */
#include "internal.h"

#define EPSILON 1e-5f /* as in quantizers.py */

/* Where the parts of the scratch space start. The codes come first. */
typedef struct {
    bool reads_source; /* which needs no copy */
    size_t steps, tables, layer, end;
} Scratch;

static PromWindow resolved(PromWindow w, int length) {
    if (w.before != PROM_SAME) return w;
    const int64_t needed = (int64_t)(w.size - 1) * w.dilation - (length - 1) % w.stride;
    const int32_t total = needed > 0 ? needed : 0;
    w.before = total / 2;
    w.after = total - w.before;
    return w;
}

/* A layer that was not unpacked beforehand runs in slices of this many planes. */
static Span slice_from(size_t plane, const PromKernels *kernels, const Job *job) {
    const size_t all = divide_up(job->target.shape.channels, kernels->lanes);
    return (Span){least(plane, all), least(plane + kernels->panel_planes, all)};
}

static size_t slice_bytes(const PromKernels *kernels, const PromOperation *operation,
                          const Job *job) {
    size_t bytes = 0;
    for (Span s = slice_from(0, kernels, job); s.start < s.end; s = slice_from(s.end, kernels, job))
        bytes = most(bytes, prom_planes_bytes(kernels, operation, s));
    return bytes;
}

/* Completes the job's geometry. depthwise.h says what its part of the scratch space holds. */
static Scratch lay_out(const PromProgram *program, int index, Job *job, int threads) {
    const PromKernels *kernels = program->kernels;
    const PromOperation *operation = &program->operations[index];
    const PromShape in = job->source.shape, out = job->target.shape;
    const PromWindow rows = job->rows = resolved(operation->rows, in.height);
    const PromWindow columns = job->columns = resolved(operation->columns, in.width);
    const size_t height = padded(in.height, rows), width = padded(in.width, columns);
    job->method = prom_method(kernels, operation);

    Scratch scratch = {0};
    Codes *codes = &job->codes;
    if (job->method.is_depthwise) {
        const size_t vectors =
            (divide_up(rows.size, WORD) + 1) * width + out.width + DEPTHWISE_STRIP;
        codes->plane_size = aligned(vectors * kernels->lanes * WORD);
        scratch.layer = scratch.tables = threads * codes->plane_size;
    } else if (!job->method.is_identity) {
        const size_t channels = job->source.storage == PROM_IMAGE ? WORD : kernels->lanes;
        codes->planes = divide_up(in.channels, channels);
        codes->pixel_size = job->method.sums == FLOAT ? channels * sizeof(float) : channels;
        codes->row_size = width * codes->pixel_size;
        codes->plane_size = pitch(height * width) * codes->pixel_size;
        scratch.reads_source = job->source.storage == PROM_CODES && job->method.zero == 0 &&
                               height * width == area(in);
        scratch.steps = codes->planes * (codes->pixel_size / WORD) * rows.size * columns.size;
        scratch.tables = scratch.reads_source ? 0 : aligned(codes->planes * codes->plane_size);
        scratch.layer = scratch.tables + aligned((area(out) + scratch.steps) * sizeof(uint32_t));
    }
    scratch.end =
        scratch.layer + (program->layers[index] ? 0 : slice_bytes(kernels, operation, job));
    return scratch;
}

size_t prom_scratch_bytes(const PromProgram *program, int index, Job job, int threads) {
    return lay_out(program, index, &job, threads).end;
}

/* Where each window is, and each step within a window. */
static void write_tables(Job *job, uint32_t *entry) {
    const PromShape out = job->target.shape;
    const PromWindow rows = job->rows, columns = job->columns;
    const Codes codes = job->codes;
    job->codes.origins = entry;
    job->codes.steps = entry + area(out);
    const uint32_t down = rows.stride * codes.row_size, right = columns.stride * codes.pixel_size;
    for (int y = 0; y < out.height; y++)
        for (int x = 0; x < out.width; x++) *entry++ = y * down + x * right;
    const size_t taps = (size_t)rows.size * columns.size, words = codes.pixel_size / WORD;
    for (size_t y = 0; y < (size_t)rows.size; y++)
        for (size_t x = 0; x < (size_t)columns.size; x++)
            *entry++ = y * rows.dilation * codes.row_size + x * columns.dilation * codes.pixel_size;
    for (size_t i = taps; i < words * taps; i++, entry++) *entry = *(entry - taps) + WORD;
    for (size_t i = words * taps; i < codes.planes * words * taps; i++, entry++)
        *entry = *(entry - words * taps) + codes.plane_size;
}

float prom_convolve(const PromProgram *program, int index, Job job, float fixed_peak,
                    uint8_t *memory, PromTeam *team) {
    const PromKernels *kernels = program->kernels;
    const PromOperation *operation = &program->operations[index];
    const Scratch scratch = lay_out(program, index, &job, team ? team->size : 1);

    /* An image with an infinity or a NaN has no scale, and all its outputs are NaN. */
    const bool is_sound = is_finite(job.source.peak);
    const float own = job.source.peak > EPSILON ? job.source.peak : EPSILON;
    const float peak = !is_sound ? __builtin_nanf("") : fixed_peak ? fixed_peak : own;
    job.gain = 127 / peak;
    job.scale = job.method.sums == FLOAT && is_sound ? 1 : peak / 127;
    job.clips = fixed_peak != 0;
    job.ceiling = operation->convolution.ceiling;
    job.activation = operation->convolution.activation;

    job.codes.bytes = scratch.reads_source ? job.source.data : memory;
    Kernel *kernel = job.method.is_depthwise ? kernels->depthwise : kernels->identity;
    if (!job.method.is_depthwise && !job.method.is_identity) {
        kernel = kernels->convolve;
        write_tables(&job, (uint32_t *)(memory + scratch.tables));
        Kernel *copy = job.method.sums == FLOAT ? kernels->copy_padded : kernels->encode;
        if (!scratch.reads_source) run_kernel(team, copy, &job);
    }
    float result = 0;
    if ((job.layer = program->layers[index]))
        result = run_kernel(team, kernel, &job);
    else
        for (Span s = slice_from(0, kernels, &job); s.start < s.end;
             s = slice_from(s.end, kernels, &job)) {
            job.layer = prom_unpack_planes(kernels, operation, s, memory + scratch.layer);
            result = higher(result, run_kernel(team, kernel, &job));
        }
    if (job.target.storage != PROM_CODES) return result;
    /* Codes cannot hold a NaN, so their peak passes it on. */
    return is_sound && is_finite(job.other.peak) ? job.target.peak : __builtin_nanf("");
}
