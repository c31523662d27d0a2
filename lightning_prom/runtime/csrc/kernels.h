/* The kernels, written once. A file for each instruction set defines these two and includes
 * vectors.h.
 *
 *   LANES, TARGET                floats in a vector, and the attribute that enables the set
 *
 * It then defines the following, and includes this.
 *
 *   KERNELS, NAME, supported()   the table to define, its name, and whether the CPU can run it
 *   TILE_PIXELS, TILE_PLANES     how many sums fit in registers; at most 3 planes
 *   dot(sums, codes, weights)    adds each lane's four products to it
 *   WIDE_ZERO                    128 if `dot` takes codes as unsigned, or 0
 *   multiply_add(a, b, c)        a × b + c
 *   maximum(a, b), larger(a, b)  the maximum of floats, and of ints
 *   push(word, code)             shifts each word up by a byte, and takes in the code's low byte
 *   store_bytes(to, vector)      stores the low byte of each lane
 *
 * If 16-bit sums are faster, it also defines these, which serve ternary weights.
 *
 *   narrow_dot, NARROW_ZERO      like `dot` and WIDE_ZERO, with two 16-bit sums in each lane
 *   NARROW_STEPS                 how many calls those sums are sure to hold
 *   widen(halves)                adds each lane's two sums
 */
#ifndef NARROW_STEPS
#define NARROW_STEPS 0
#define NARROW_ZERO WIDE_ZERO
#define narrow_dot dot
#define widen(halves) (halves)
#endif

/* Each uses those above it. */
#include "finish.h"
#include "encode.h"
#include "convolve.h"
#include "depthwise.h"
#include "pool.h"
#include "curves.h"
#include "maps.h"

const PromKernels KERNELS = {
    .name = NAME,
    .supported = supported,
    .lanes = LANES,
    .panel_planes = TILE_PLANES,
    .narrow_ternary = NARROW_STEPS > 0,
    .wide_zero = WIDE_ZERO,
    .narrow_zero = NARROW_ZERO,
    .peak = peak_of,
    .encode = encode,
    .convolve = convolve,
    .copy_padded = copy_padded,
    .convolve_floats = convolve_floats,
    .depthwise = depthwise,
    .max_pool = max_pool,
    .average = average,
    .curve = curve,
    .combine = combine,
    .concatenate = concatenate,
    .resize = resize,
};
