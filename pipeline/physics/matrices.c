#include "inverting.h"

KERNEL(ridged_inverse) {
    bool is_real = next_type(call) == NPY_DOUBLE;
    int type = is_real ? NPY_DOUBLE : NPY_CDOUBLE;
    const void *matrix = input(call, type, "nn");
    double share = input_real(call);
    void *result = output(call, type, "nn");
    complex128 *work = scratch(call, NPY_CDOUBLE, "3nn");
    if (call->failed) return;
    const Index n = size(call, 'n');
    complex128 *copy = work + n * n;
    complex128 *inverse = is_real ? copy + n * n : result;
    for (Index k = 0; is_real && k < n * n; k++) copy[k] = ((const double *)matrix)[k];
    bool regular = invert_with_ridge(is_real ? copy : matrix, n, share, work, inverse);
    require(call, regular, "the matrix is singular");
    for (Index k = 0; is_real && k < n * n; k++) ((double *)result)[k] = creal(inverse[k]);
}

KERNEL(quadratic_forms) {
    const complex128 *rows = input(call, NPY_CDOUBLE, "tn");
    const complex128 *matrix = input(call, NPY_CDOUBLE, "nn");
    double *forms = output(call, NPY_DOUBLE, "t");
    if (call->failed) return;
    const Index n = size(call, 'n');
    for (Index t = 0; t < size(call, 't'); t++) {
        const complex128 *z = rows + t * n;
        double sum = 0;
        for (Index k = 0; k < n; k++) sum += creal(inner(z, 1, matrix + k, n, n) * z[k]);
        forms[t] = sum;
    }
}

/* Jacobi's method converges quadratically, and takes four or five. */
enum { MOST_SWEEPS = 20 };

INLINE void turn(double *a, double *b, double cosine, double sine) {
    double first = cosine * *a - sine * *b;
    *b = sine * *a + cosine * *b;
    *a = first;
}

/* Turns axes p and q so that a[p][q] vanishes. Returns false if it was only rounding. */
static bool jacobi_turn(double a[3][3], double axes[3][3], int p, int q) {
    if (fabs(a[p][q]) <= 1e-18 * (fabs(a[p][p]) + fabs(a[q][q]))) return false;
    double cotangent = (a[q][q] - a[p][p]) / (2 * a[p][q]); /* of twice the angle */
    double tangent = copysign(1, cotangent) / (fabs(cotangent) + sqrt(1 + cotangent * cotangent));
    double cosine = 1 / sqrt(1 + tangent * tangent);
    int other = 3 - p - q;
    a[p][p] -= tangent * a[p][q];
    a[q][q] += tangent * a[p][q];
    a[p][q] = a[q][p] = 0;
    turn(&a[p][other], &a[q][other], cosine, tangent * cosine);
    a[other][p] = a[p][other];
    a[other][q] = a[q][other];
    for (int k = 0; k < 3; k++) turn(&axes[p][k], &axes[q][k], cosine, tangent * cosine);
    return true;
}

KERNEL(principal_axes) {
    const double *matrix = input(call, NPY_DOUBLE, "33");
    double *values = output(call, NPY_DOUBLE, "3");
    double *rows = output(call, NPY_DOUBLE, "33");
    for (int k = 0; k < 9 && !call->failed; k++)
        require(call, isfinite(matrix[k]), "the matrix is not finite");
    if (call->failed) return;
    double a[3][3];
    double axes[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    memcpy(a, matrix, sizeof a);
    bool turned = true;
    for (int sweep = 0; turned && sweep < MOST_SWEEPS; sweep++) {
        turned = jacobi_turn(a, axes, 0, 1);
        turned |= jacobi_turn(a, axes, 0, 2);
        turned |= jacobi_turn(a, axes, 1, 2);
    }
    for (int k = 0; k < 3; k++) {
        int rank = 0;
        for (int j = 0; j < 3; j++) rank += a[j][j] < a[k][k] || (a[j][j] == a[k][k] && j < k);
        values[rank] = a[k][k];
        for (int j = 0; j < 3; j++) rows[3 * rank + j] = axes[k][2] < 0 ? -axes[k][j] : axes[k][j];
    }
}

MODULE(EXPORT(ridged_inverse), EXPORT(quadratic_forms), EXPORT(principal_axes))
