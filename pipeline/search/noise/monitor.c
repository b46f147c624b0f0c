#include "kernel.h"

KERNEL(mean_ratios) {
    const float *power = input(call, NPY_FLOAT, "sw");
    const double *allowed = input(call, NPY_DOUBLE, "w");
    double *ratios = output(call, NPY_DOUBLE, "w");
    if (call->failed) return;
    Index steps = size(call, 's');
    Index width = size(call, 'w');
    memset(ratios, 0, width * sizeof(double));
    for (Index step = 0; step < steps; step++)
        for (Index k = 0; k < width; k++) ratios[k] += power[step * width + k];
    for (Index k = 0; k < width; k++) {
        double mean = ratios[k] / steps;
        ratios[k] = (mean < 1e-30 ? 1e-30 : mean) / allowed[k];
    }
}

KERNEL(blend) {
    double *means = in_place(call, NPY_DOUBLE, "rw");
    const double *ratios = input(call, NPY_DOUBLE, "w");
    const double *shares = input(call, NPY_DOUBLE, "r");
    if (call->failed) return;
    Index width = size(call, 'w');
    for (Index row = 0; row < size(call, 'r'); row++, means += width)
        for (Index k = 0; k < width; k++) means[k] += (ratios[k] - means[k]) * shares[row];
}

KERNEL(greatest_squares) {
    const double *ratios = input(call, NPY_DOUBLE, "rw");
    const double *weights = input(call, NPY_DOUBLE, "w");
    double *greatest = output(call, NPY_DOUBLE, "r");
    if (call->failed) return;
    Index width = size(call, 'w');
    for (Index row = 0; row < size(call, 'r'); row++, ratios += width) {
        double most = -INFINITY;
        for (Index k = 0; k < width; k++) {
            double square = (ratios[k] - 1) * (ratios[k] - 1) * weights[k];
            if (square > most || isnan(square)) most = square;
        }
        greatest[row] = most;
    }
}

MODULE(EXPORT(mean_ratios), EXPORT(blend), EXPORT(greatest_squares))
