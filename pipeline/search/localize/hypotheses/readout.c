#include "doubles.h"

/* The size that has `rank` smaller ones before it, among every `stride`th of the values. */
static double ranked_size(
    const double *values, Index count, Index stride, Index rank, double *low
) {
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

/* Of the triangular mean. Returns the greatest size of a sample. */
static double level_changes(
    const double *row, Index count, Index length, double *sums, double *changes
) {
    /* A running mean is a difference of running sums. Without the offset they stay small. */
    double once = 0;
    double twice = 0;
    double greatest = 0;
    for (Index n = 0; n < count + 4 * length; n++) {
        once += row[n] - row[0];
        sums[n] = twice += once;
        greatest = at_least(fabs(row[n]), greatest);
    }
    const double scale = 1.0 / (length * length);
    for (Index t = 0; t < count; t++) {
        const double *at = sums + t;
        changes[t] = scale * (at[4 * length] - at[0] - 2 * (at[3 * length] - at[length]));
    }
    return greatest;
}

KERNEL(greatest_step) {
    const double *rows = input(call, NPY_DOUBLE, "cn");
    const Index length = input_integer(call);
    const Index channels = size(call, 'c');
    const Index samples = size(call, 'n');
    require(call, 0 < length && length <= (samples - 1) / 4, "the rows are too short");
    double *heights = output(call, NPY_DOUBLE, "c");
    double *sigmas = output(call, NPY_DOUBLE, "c");
    double *usual = scratch(call, NPY_DOUBLE, "c");
    double *table = scratch(call, NPY_DOUBLE, "cn");
    double *sums = scratch(call, NPY_DOUBLE, "n");
    if (call->failed) return;
    const Index count = samples - 4 * length;
    const Index stride = length > 1 ? length / 2 : 1;
    const Index independent = (count + stride - 1) / stride;
    Index at = 0;
    double most_sigmas = 0;
    for (Index c = 0; c < channels; c++) {
        double *changes = table + c * samples;
        double greatest = level_changes(rows + c * samples, count, length, sums, changes);
        double quartile = ranked_size(changes, count, stride, independent / 4, sums);
        usual[c] = at_least(quartile / 0.32, 1e-15 * greatest + 1e-200);
        double to_beat = most_sigmas * usual[c];
        for (Index t = 0; t < count; t++)
            if (fabs(changes[t]) > to_beat) {
                at = t;
                to_beat = fabs(changes[t]);
            }
        most_sigmas = to_beat / usual[c];
    }
    for (Index c = 0; c < channels; c++) {
        heights[c] = table[c * samples + at];
        sigmas[c] = fabs(heights[c]) / usual[c];
    }
}

MODULE(EXPORT(greatest_step))
