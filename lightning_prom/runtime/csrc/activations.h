/* The smooth activations of MobileNetV3, EfficientNet, RegNetY and ConvNeXt, in float32. */

/* Each activation in ops/activations.py has one of these numbers as its `kernel`. */
enum { HARDSIGMOID = PROM_ACTIVATION, HARDSWISH, SIGMOID, SILU, GELU, GELU_TANH, TANH, MISH, ELU };

/* This keeps a NaN. */
INLINE floats clamp(floats x, float low, float high) {
    return minimum(splat(high), maximum(splat(low), x));
}

INLINE floats hardswish(floats x) { return x * clamp(x + 3, 0, 6) / 6; }

/* 2ⁿ × e^rest, where the rest is small enough for seven terms of its series. */
INLINE floats exponential(floats x) {
    x = clamp(x, -87, 87);
    const float shift = ROUNDER + 127; /* leaves 2ⁿ's exponent, n + 127, in the low bits */
    const words exponent = (words)(x * 1.44269504f + shift);
    const floats n = __builtin_convertvector((ints)(exponent - bits_of(shift)), floats);
    const floats rest = x - n * 0.693359375f + n * 2.12194440e-4f; /* ln 2, in two parts */
    static const float terms[] = {1 / 120.f, 1 / 24.f, 1 / 6.f, 1 / 2.f, 1, 1};
    floats sum = splat(1 / 720.f);
    EACH(i, 6) sum = multiply_add(sum, rest, splat(terms[i]));
    return sum * (floats)(exponent << 23);
}

/* x × Φ(x). The normal distribution's tail is Abramowitz and Stegun's 26.2.17, within 7.5e-8. */
INLINE floats gelu(floats x) {
    static const float terms[] = {-1.821255978f, 1.781477937f, -0.356563782f, 0.319381530f};
    const floats t = 1 / (1 + 0.2316419f * choose(x < 0, -x, x));
    floats sum = splat(1.330274429f);
    EACH(i, 4) sum = multiply_add(sum, t, splat(terms[i]));
    const floats tail = sum * t * 0.398942280f * exponential(x * x * -0.5f);
    return x * choose(x < 0, tail, 1 - tail);
}

/* (1 + tanh(y)) / 2 is the sigmoid of 2y, and 1.5957… is 2√(2/π). */
INLINE floats gelu_tanh(floats x) {
    return x / (1 + exponential(-1.595769122f * (x + 0.044715f * x * x * x)));
}

/* Near zero the difference would lose its digits, and three terms of the series suffice. */
INLINE floats hyperbolic_tangent(floats x) {
    const floats square = x * x, series = x + x * square * (square * (2 / 15.f) - 1 / 3.f);
    return choose(square < 0.01f, series, 1 - 2 / (1 + exponential(x + x)));
}

/* tanh(ln(1 + e)) is n / (n + 2), where n = e × (e + 2). */
INLINE floats mish(floats x) {
    const floats e = exponential(minimum(splat(20), x)), n = e * (e + 2);
    return x * (n / (n + 2));
}

INLINE floats activated(floats x, int32_t kind) {
    switch (kind) {
    case HARDSIGMOID: return clamp(x + 3, 0, 6) / 6;
    case HARDSWISH: return hardswish(x);
    case SIGMOID: return 1 / (1 + exponential(-x));
    case SILU: return x / (1 + exponential(-x));
    case GELU: return gelu(x);
    case GELU_TANH: return gelu_tanh(x);
    case TANH: return hyperbolic_tangent(x);
    case MISH: return mish(x);
    case ELU: return choose(x > 0, x, exponential(x) - 1);
    default: return splat(__builtin_nanf(""));
    }
}

/* The floats come as ints, which is how the epilogue holds its sums. */
KERNEL __attribute__((noinline)) void activate_some(const ints *from, ints *to, size_t count,
                                                    int32_t kind) {
    for (size_t i = 0; i < count; i++) to[i] = (ints)activated((floats)from[i], kind);
}

KERNEL float activate(const Job *job, Part part) {
    const size_t size = area(job->source.shape), channels = job->source.shape.channels;
    const Span planes = share(part, divide_up(channels, LANES));
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        ints *to = (ints *)job->target.data + plane * size;
        const ints is_real = real_lanes(plane, channels);
        activate_some((const ints *)job->source.data + plane * size, to, size, job->kind);
        for (size_t i = 0; i < size; i++) peak = raise_peak(peak, (floats)(to[i] &= is_real));
    }
    return reduce_peak(peak);
}
