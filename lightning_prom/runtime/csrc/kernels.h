/* The kernels, written once. A file for each instruction set defines these two and includes
 * vectors.h.
 *
 *   LANES, TARGET                floats in a vector, and the attribute that enables the set
 *
 * It then defines the following, and includes this. plain.h has the last four for any CPU.
 *
 *   KERNELS, NAME, supported()   the table to define, its name, and whether the CPU can run it
 *   TILE_PIXELS, TILE_PLANES     how many sums fit in registers; at most 3 planes
 *   dot(sums, codes, weights)    adds each lane's four products to it
 *   WIDE_ZERO                    128 if `dot` takes codes as unsigned, or 0
 *   multiply_add(a, b, c)        a × b + c
 *   maximum, minimum, larger     of floats, with a NaN in `b` kept, and the maximum of ints
 *   push(word, code)             shifts each word up by a byte, and takes in the code's low byte
 *   load_bytes, to_bytes         LANES bytes, one to a lane; and four vectors of floats, rounded
 *                                with ties to even, as bytes between those of `low` and `high`
 *
 * If codes from 0 to 127 have a faster dot product, it defines HAS_POSITIVE and positive_dot. If
 * 16-bit sums are faster, it also defines these, which serve ternary weights.
 *
 *   narrow_dot, NARROW_ZERO      like `dot` and WIDE_ZERO, with two 16-bit sums in each lane
 *   NARROW_PIXELS                like TILE_PIXELS, and no fewer
 *   widen(halves)                adds each lane's two sums
 *   NARROWS_SMALL                if they serve weights up to ±13 too
 *
 * If positive_dot may take any codes, ZERO_FOR_ANY_CODES names the function for PromKernels.
 *
 * If one instruction takes any lane of a vector into each lane, it defines HAS_PERMUTE and permute.
 */
#ifdef NARROW_PIXELS
#define HAS_NARROW 1
#else
#define HAS_NARROW 0
#define NARROW_PIXELS TILE_PIXELS
#define NARROW_ZERO WIDE_ZERO
#define narrow_dot dot
#define widen(halves) (halves)
#endif

#ifndef HAS_POSITIVE
#define HAS_POSITIVE 0
#define positive_dot dot
#endif

#ifndef NARROWS_SMALL
#define NARROWS_SMALL 0
#endif

#ifndef ZERO_FOR_ANY_CODES
#define ZERO_FOR_ANY_CODES NULL
#endif

#ifndef HAS_PERMUTE
INLINE floats permute(floats values, ints lanes) {
    floats taken = {0};
    EACH(lane, LANES) taken[lane] = values[lanes[lane]];
    return taken;
}
#endif

/* Each uses those above it. */
#include "peaks.h"
#include "activations.h"
#include "epilogue.h"
#include "quantize.h"
#include "convolve.h"
#include "depthwise.h"
#include "pool.h"
#include "moves.h"
#include "maps.h"
#include "norms.h"
#include "frames.h"

const PromKernels KERNELS = {
    .name = NAME,
    .supported = supported,
    .lanes = LANES,
    .panel_planes = TILE_PLANES,
    .has_narrow = HAS_NARROW,
    .has_positive = HAS_POSITIVE,
    .narrows_small = NARROWS_SMALL,
    .wide_zero = WIDE_ZERO,
    .narrow_zero = NARROW_ZERO,
    .zero_for_any_codes = ZERO_FOR_ANY_CODES,
    .peak = peak_of,
    .prepare = prepare,
    .encode = encode,
    .copy_padded = copy_padded,
    .convolve = convolve,
    .depthwise = depthwise,
    .identity = identity,
    .by_kind = {
        [PROM_MAX_POOL] = max_pool,
        [PROM_AVERAGE] = adaptive_pool,
        [PROM_GATE] = gate,
        [PROM_ADD] = combine,
        [PROM_CONCATENATE] = concatenate,
        [PROM_NEAREST] = resize,
        [PROM_NEAREST_EXACT] = resize,
        [PROM_BILINEAR] = resize,
        [PROM_BILINEAR_ALIGNED] = resize,
        [PROM_SUBTRACT] = combine,
        [PROM_MULTIPLY] = combine,
        [PROM_DIVIDE] = combine,
        [PROM_AVERAGE_POOL] = average_pool,
        [PROM_ADAPTIVE_AVERAGE] = adaptive_pool,
        [PROM_ADAPTIVE_MAX] = adaptive_pool,
        [PROM_SELECT] = select_channels,
        [PROM_PAD] = pad,
        [PROM_REGROUP] = regroup,
        [PROM_TRANSPOSE] = regroup,
        [PROM_CONSTANT] = constant,
        [PROM_LAYER_NORM] = layer_norm,
        [PROM_GROUP_NORM] = group_norm,
        [PROM_SOFTMAX] = softmax,
        [PROM_LOG_SOFTMAX] = softmax,
        [PROM_CHANNEL_MEAN] = reduce_channels,
        [PROM_CHANNEL_MAX] = reduce_channels,
        [PROM_MAGNITUDE] = magnitudes,
        [PROM_ACTIVATION] = activate,
    },
};
