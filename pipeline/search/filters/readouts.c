#include "doubles.h"

/* Row by row, Cholesky's factor and then its inverse. Returns false if there is no such factor. */
static bool invert_factor(
    const complex128 *covariance, Index n, complex128 *factor, complex128 *inverse
) {
    for (Index i = 0; i < n; i++) {
        complex128 *row = factor + i * n;
        for (Index j = 0; j < i; j++) {
            complex128 left = covariance[i * n + j] - inner(factor + j * n, 1, row, 1, j);
            row[j] = left * creal(inverse[j * n + j]);
        }
        double variance = creal(covariance[i * n + i] - inner(row, 1, row, 1, i));
        if (variance <= 0) return false;
        double scale = 1 / sqrt(variance);
        for (Index j = 0; j < n; j++) {
            complex128 sum = i == j;
            for (Index k = j; k < i; k++) sum -= row[k] * inverse[k * n + j];
            inverse[i * n + j] = sum * scale;
        }
    }
    return true;
}

KERNEL(inverse_factors) {
    const complex128 *covariances = input(call, NPY_CDOUBLE, "knn");
    complex128 *inverses = output(call, NPY_CDOUBLE, "knn");
    complex128 *factor = scratch(call, NPY_CDOUBLE, "nn");
    const Index n = size(call, 'n');
    for (Index k = 0; k < size(call, 'k') && !call->failed; k++) {
        bool definite = invert_factor(covariances + k * n * n, n, factor, inverses + k * n * n);
        require(call, definite, "a matrix is not positive definite");
    }
}

MODULE(EXPORT(inverse_factors))
