/* The inverse of a small matrix. */
#pragma once

#include "doubles.h"

INLINE double rough_size(complex128 z) { return fabs(creal(z)) + fabs(cimag(z)); }

/* Also of a number whose square is out of range. */
INLINE complex128 reciprocal(complex128 z) {
    double scale = 1 / rough_size(z);
    return conj(z * scale) * (scale / squared(z * scale));
}

INLINE void exchange(complex128 *a, complex128 *b, Index count) {
    for (Index k = 0; k < count; k++) {
        complex128 kept = a[k];
        a[k] = b[k];
        b[k] = kept;
    }
}

/* `pipeline.physics.matrices.ridged_inverse`, by Gauss-Jordan elimination with row pivoting.
 * `work` has room for a matrix. Returns false if the sum is singular. */
INLINE bool invert_with_ridge(
    const complex128 *matrix, Index n, double share, complex128 *work, complex128 *inverse
) {
    complex128 trace = 0;
    for (Index k = 0; k < n; k++) trace += matrix[k * n + k];
    for (Index k = 0; k < n * n; k++) {
        work[k] = matrix[k];
        inverse[k] = 0;
    }
    for (Index k = 0; k < n; k++) {
        work[k * n + k] += share * trace + 1e-200;
        inverse[k * n + k] = 1;
    }
    for (Index k = 0; k < n; k++) {
        Index pivot = k;
        for (Index row = k + 1; row < n; row++)
            if (rough_size(work[row * n + k]) > rough_size(work[pivot * n + k])) pivot = row;
        if (work[pivot * n + k] == 0) return false;
        exchange(work + k * n, work + pivot * n, n);
        exchange(inverse + k * n, inverse + pivot * n, n);
        complex128 scale = reciprocal(work[k * n + k]);
        for (Index j = 0; j < n; j++) {
            work[k * n + j] *= scale;
            inverse[k * n + j] *= scale;
        }
        for (Index row = 0; row < n; row++) {
            if (row == k) continue;
            complex128 factor = work[row * n + k];
            for (Index j = k; j < n; j++) work[row * n + j] -= factor * work[k * n + j];
            for (Index j = 0; j < n; j++) inverse[row * n + j] -= factor * inverse[k * n + j];
        }
    }
    return true;
}
