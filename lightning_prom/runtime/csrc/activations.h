/* The smooth activations of MobileNetV3, EfficientNet, RegNetY and ConvNeXt, in float32. */

/* Each activation in ops.py has one of these numbers as its `kernel`. */
enum { HARDSIGMOID = PROM_ACTIVATION, HARDSWISH, SIGMOID, SILU, GELU, GELU_TANH };

/* Unlike `maximum`, this keeps a NaN on every CPU. */
INLINE floats clamp(floats x, float low, float high) {
    return choose(x < low, splat(low), choose(x > high, splat(high), x));
}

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

INLINE floats activated(floats x, int32_t kind) {
    switch (kind) {
    case HARDSIGMOID: return clamp(x + 3, 0, 6) / 6;
    case HARDSWISH: return x * clamp(x + 3, 0, 6) / 6;
    case SIGMOID: return 1 / (1 + exponential(-x));
    case SILU: return x / (1 + exponential(-x));
    case GELU: return gelu(x);
    case GELU_TANH: return gelu_tanh(x);
    default: return splat(__builtin_nanf(""));
    }
}

KERNEL float activate(const Job *job, Part part) {
    const PromShape shape = job->source.shape;
    const int32_t kind = job->kind;
    const Span planes = share(part, divide_up(shape.channels, LANES));
    const floats *from = job->source.data;
    floats *to = (floats *)job->target.data;
    ints peak = {0};
    for (size_t plane = planes.start; plane < planes.end; plane++) {
        ints is_channel; /* the other lanes must stay zero, and leave the peak alone */
        EACH(lane, LANES) is_channel[lane] = -(plane * LANES + lane < (size_t)shape.channels);
        for (size_t i = plane * area(shape), end = i + area(shape); i < end; i++) {
            to[i] = choose(is_channel, activated(from[i], kind), (floats){0});
            peak = raise_peak(peak, to[i]);
        }
    }
    return reduce_peak(peak);
}
