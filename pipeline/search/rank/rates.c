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

KERNEL(odds_of) {
    const double *restrict likelihoods = input(call, NPY_DOUBLE, "ro");
    const npy_bool *witnessed = input(call, NPY_BOOL, "r");
    const double *seen = input(call, NPY_DOUBLE, "o");
    const double *restrict densities_hz = input(call, NPY_DOUBLE, "ro");
    const double *claims = input(call, NPY_DOUBLE, "o");
    const Index origins = size(call, 'o');
    require(call, origins >= 2, "the last two origins must be noise and wave");
    double *odds = output(call, NPY_DOUBLE, "r");
    double *restrict shares = output(call, NPY_DOUBLE, "ro");
    double *unseen = scratch(call, NPY_DOUBLE, "o");
    if (call->failed) return;
    const Index noise = origins - 2;
    const Index wave = origins - 1;
    for (Index k = 0; k < origins; k++) unseen[k] = 1 - seen[k];
    for (Index row = 0; row < size(call, 'r'); row++) {
        const double *chances = witnessed[row] ? seen : unseen;
        double others = 0;
        double claimed = 0;
        for (Index k = 0; k < origins; k++) {
            double weighed = likelihoods[k] * chances[k] * (k == noise ? 1 : densities_hz[k]);
            if (k != wave) others += weighed;
            claimed += shares[k] = weighed * claims[k];
        }
        odds[row] = likelihoods[wave] * chances[wave] / (others + 1e-300);
        for (Index k = 0; k < origins; k++) shares[k] /= claimed;
        likelihoods += origins;
        densities_hz += origins;
        shares += origins;
    }
}

MODULE(EXPORT(smoothed_without_own), EXPORT(odds_of))
