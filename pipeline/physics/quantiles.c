#include "kernel.h"

typedef struct {
    double value;
    double weight;
} Sample;

/* Moves the samples below the pivot to the front. Returns their number, and adds their weight. */
static Index partition(Sample *samples, Index count, double pivot, double *weight) {
    Index below = 0;
    for (Index k = 0; k < count; k++) { /* without branches, which could not be predicted */
        Sample sample = samples[k];
        bool is_below = sample.value < pivot;
        samples[k] = samples[below];
        samples[below] = sample;
        below += is_below;
        *weight += is_below * sample.weight;
    }
    return below;
}

/* Hoare's selection. Each pivot lands on one side of the quantile, and is the nearest so far. */
static double select_quantile(Sample *samples, Index count, double wanted) {
    double low = NAN, low_within = 0;
    double high = NAN, high_within = 0;
    double passed = 0;
    while (count > 0) {
        Sample pivot = samples[count / 2];
        samples[count / 2] = samples[count - 1];
        count--;
        double before = passed;
        Index below = partition(samples, count, pivot.value, &before);
        double within = before + pivot.weight / 2;
        if (within <= wanted) {
            low = pivot.value;
            low_within = within;
            passed = before + pivot.weight;
            samples += below;
            count -= below;
        } else {
            high = pivot.value;
            high_within = within;
            count = below;
        }
    }
    if (isnan(low) || isnan(high)) return isnan(low) ? high : low;
    return low + (high - low) * ((wanted - low_within) / (high_within - low_within));
}

KERNEL(weighted_quantile) {
    const double *values = input(call, NPY_DOUBLE, "n");
    const double *weights = input(call, NPY_DOUBLE, "n");
    double probability = input_real(call);
    Sample *samples = scratch(call, NPY_DOUBLE, "n2");
    if (call->failed) return;
    const Index count = size(call, 'n');
    double total = 0;
    double sum = 0;
    for (Index k = 0; k < count; k++) {
        samples[k] = (Sample){values[k], weights[k]};
        total += weights[k];
        sum += values[k];
    }
    require(call, count > 0 && isfinite(total + sum), "expected finite values and weights");
    if (!call->failed) output_real(call, select_quantile(samples, count, probability * total));
}

MODULE(EXPORT(weighted_quantile))
