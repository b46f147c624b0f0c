#include "doubles.h"

/* The value that has `rank` smaller ones before it, among every `stride`th of the sizes. */
static double ranked_size(const double *values, Index count, Index stride, Index rank, double *low) {
    for (Index k = 0; k <= rank; k++) low[k] = INFINITY;
    for (Index n = 0; n < count; n += stride) {
        double size = fabs(values[n]);
        for (Index k = 0; k <= rank; k++) { /* an insertion without branches */
            double kept = low[k];
            low[k] = size < kept ? size : kept;
            size = size < kept ? kept : size;
        }
    }
    return low[rank];
}

KERNEL(level_changes) {
    const double *rows = input(call, NPY_DOUBLE, "cn");
    const Index length = input_integer(call);
    const Index samples = size(call, 'n');
    require(call, 0 < length && length <= (samples - 1) / 4, "the rows are too short");
    if (call->failed) return;
    const Index count = samples - 4 * length;
    const Index stride = length > 1 ? length / 2 : 1;
    set_size(call, 't', count);
    double *changes = output(call, NPY_DOUBLE, "ct");
    double *quartiles = output(call, NPY_DOUBLE, "c");
    double *sums = scratch(call, NPY_DOUBLE, "n");
    if (call->failed) return;
    const double scale = 1.0 / (length * length);
    for (Index c = 0; c < size(call, 'c'); c++, rows += samples, changes += count) {
        /* A running mean is a difference of running sums. Without the offset they stay small. */
        double once = 0;
        double twice = 0;
        for (Index n = 0; n < samples; n++) {
            once += rows[n] - rows[0];
            sums[n] = twice += once;
        }
        for (Index t = 0; t < count; t++) {
            const double *at = sums + t;
            changes[t] = scale * (at[4 * length] - at[0] - 2 * (at[3 * length] - at[length]));
        }
        Index independent = (count + stride - 1) / stride;
        quartiles[c] = ranked_size(changes, count, stride, independent / 4, sums);
    }
}

MODULE(EXPORT(level_changes))
