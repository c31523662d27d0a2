/* Where a network's input lies in a camera's frame, and how much each pixel there counts. */

/* How the input's pixels lie over the frame's, along one axis. */
typedef struct {
    int length;     /* of the frame */
    int crop;       /* where the input starts in the scaled frame. Below 0, it has a border */
    int first, end; /* the input's pixels that show the frame */
    float scale, sharpness, radius;
    bool is_bicubic;
} Axis;

/* The frame's pixels that count for one of the input's. */
typedef struct {
    int first, end;
    float centre;
} Reach;

INLINE Axis axis_of(int length, int scaled, int crop, bool is_bicubic) {
    const int spare = scaled - crop; /* half of it, with ties to even as in torchvision */
    const int start = spare < 0 ? spare / 2 : (spare + (spare >> 1 & 1)) / 2;
    const float scale = (float)length / scaled, blur = scale > 1 ? scale : 1;
    return (Axis){length,   start,    start < 0 ? -start : 0,       smaller(crop, scaled - start),
                  scale,    1 / blur, is_bicubic ? 2 * blur : blur, is_bicubic};
}

INLINE Reach reach_of(const Axis *axis, int place) {
    const float centre = (axis->crop + place + 0.5f) * axis->scale;
    const int first = (int)(centre - axis->radius + 0.5f);
    const int end = (int)(centre + axis->radius + 0.5f);
    return (Reach){first < 0 ? 0 : first, smaller(end, axis->length), centre};
}

/* A triangle, or Keys' cubic with a = −0.5. */
INLINE float weight_of(const Axis *axis, Reach reach, int pixel) {
    const float d = __builtin_fabsf(pixel + 0.5f - reach.centre) * axis->sharpness;
    if (!axis->is_bicubic) return d < 1 ? 1 - d : 0;
    return d < 1 ? (1.5f * d - 2.5f) * d * d + 1 : d < 2 ? ((2.5f - 0.5f * d) * d - 4) * d + 2 : 0;
}

/* At least 1, and with ties to even as in Python. */
INLINE int rounded_side(double length) {
    const int whole = length;
    return most(1, whole + (2 * (length - whole) > 1 || (2 * (length - whole) == 1 && whole % 2)));
}

/* As Preprocessing.scaled_size. */
INLINE PromShape scaled_shape(const PromPreprocessing *steps, PromShape in) {
    const uint32_t height = steps->cover_height, width = steps->cover_width;
    if (steps->squashes) return (PromShape){in.channels, height, width};
    if (!steps->pads)
        return (PromShape){in.channels, most(height, width * in.height / in.width),
                           most(width, height * in.width / in.height)};
    const double down = (double)in.height / height, across = (double)in.width / width;
    const double ratio = down > across ? down : across;
    return (PromShape){in.channels, rounded_side(in.height / ratio),
                       rounded_side(in.width / ratio)};
}
