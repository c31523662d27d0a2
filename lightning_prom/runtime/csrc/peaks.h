/* The largest magnitude of a value, which each kernel finds as it writes. */

/* Magnitudes order as their bits do, with NaN above infinity, so an integer maximum keeps NaN. */
INLINE ints raise_peak(ints peak, floats values) { return larger(peak, (ints)values & INT32_MAX); }

INLINE float reduce_peak(ints peak) {
    int32_t bits = 0;
    for (int lane = 0; lane < LANES; lane++) bits = peak[lane] > bits ? peak[lane] : bits;
    float value;
    copy_bytes(&value, &bits, sizeof value);
    return value;
}

KERNEL float peak_of(const float *values, size_t count) {
    ints peak = {0};
    for (; count >= LANES; count -= LANES, values += LANES)
        peak = raise_peak(peak, load_some(values, LANES));
    return reduce_peak(raise_peak(peak, load_some(values, count)));
}
