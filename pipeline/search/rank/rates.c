#include "doubles.h"

VECTORIZED void smooth(
    const double *restrict powers, const double *restrict own_hz, Index rows, Index origins,
    double *restrict sums, double *restrict densities_hz
) {
    for (Index k = 0; k < origins; k++) sums[k] = 0;
    for (Index row = 0; row < rows; row++) {
        double inverse = 1 / powers[row];
        for (Index k = 0; k < origins; k++) {
            densities_hz[row * origins + k] = sums[k] * inverse;
            sums[k] += own_hz[row * origins + k] * powers[row];
        }
    }
    for (Index k = 0; k < origins; k++) sums[k] = 0;
    for (Index row = rows - 1; row >= 0; row--) {
        double inverse = 1 / powers[row];
        for (Index k = 0; k < origins; k++) {
            densities_hz[row * origins + k] += sums[k] * powers[row];
            sums[k] += own_hz[row * origins + k] * inverse;
        }
    }
}

KERNEL(smoothed_without_own) {
    const double *powers = input(call, NPY_DOUBLE, "r");
    const double *own_hz = input(call, NPY_DOUBLE, "ro");
    double *densities_hz = output(call, NPY_DOUBLE, "ro");
    double *sums = scratch(call, NPY_DOUBLE, "o");
    if (!call->failed) smooth(powers, own_hz, size(call, 'r'), size(call, 'o'), sums, densities_hz);
}

MODULE(EXPORT(smoothed_without_own))
