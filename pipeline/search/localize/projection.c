#include "inverting.h"

/* As in projection.py. */
static const double RIDGE = 1e-9;

/* The sum of the table's matrices, each of `parts` real numbers, by the spectrum's power. */
VECTORIZED void weigh_table(
    const complex128 *spectrum, const double *restrict table, Index count, Index parts,
    double *restrict sum
) {
    for (Index k = 0; k < parts; k++) sum[k] = 0;
    for (Index f = 0; f < count; f++) {
        double weight = squared(spectrum[f]);
        for (Index k = 0; k < parts; k++) sum[k] += weight * table[f * parts + k];
    }
}

KERNEL(best_amplitudes) {
    const complex128 *spectrum = input(call, NPY_CDOUBLE, "f");
    const complex128 *matched = input(call, NPY_CDOUBLE, "fn");
    const double *table = input(call, NPY_CDOUBLE, "fnn");
    complex128 *z = output(call, NPY_CDOUBLE, "n");
    complex128 *information = output(call, NPY_CDOUBLE, "nn");
    complex128 *inverse = output(call, NPY_CDOUBLE, "nn");
    complex128 *amplitudes = output(call, NPY_CDOUBLE, "n");
    complex128 *work = scratch(call, NPY_CDOUBLE, "nn");
    if (call->failed) return;
    const Index count = size(call, 'f');
    const Index n = size(call, 'n');
    for (Index k = 0; k < n; k++) z[k] = inner(spectrum, 1, matched + k, n, count);
    weigh_table(spectrum, table, count, 2 * n * n, (double *)information);
    bool regular = invert_with_ridge(information, n, RIDGE, work, inverse);
    require(call, regular, "the matrix is singular");
    for (Index k = 0; k < n; k++) {
        amplitudes[k] = 0;
        for (Index j = 0; j < n; j++) amplitudes[k] += inverse[k * n + j] * z[j];
    }
    output_real(call, creal(inner(z, 1, amplitudes, 1, n)));
}

typedef struct {
    const complex128 *spectrum;
    const complex128 *changes;
    const complex128 *amplitudes;
    const complex128 *matched;
    const complex128 *table;
    Index count;
    Index n;
} Signal;

/* `work` has room for n + 1 spectra. */
VECTORIZED void differentiate(
    const Signal *signal, complex128 *work, double *slope, double *curvature, complex128 *coupling
) {
    const Index count = signal->count;
    const Index n = signal->n;
    const complex128 *amplitudes = signal->amplitudes;
    /* conj(|spectrum|² GᴴG a), for which the Hermitian table is read by columns. */
    complex128 *weighed = work;
    complex128 *unexplained = work + n * count;
    double sums[3][3] = {0};
    for (Index f = 0; f < count; f++) {
        double weight = squared(signal->spectrum[f]);
        double snr2 = 0;
        for (Index k = 0; k < n; k++) {
            complex128 value = weight * inner(amplitudes, 1, signal->table + f * n * n + k, n, n);
            snr2 += real_product(conj(value), amplitudes[k]);
            weighed[k * count + f] = value;
        }
        complex128 overlap = inner(amplitudes, 1, signal->matched + f * n, 1, n);
        unexplained[f] = conj(signal->spectrum[f]) * overlap - snr2;
        const complex128 *changes = signal->changes + f;
        for (int p = 0; p < 3; p++)
            for (int q = 0; q <= p; q++)
                sums[p][q] += snr2 * real_product(changes[p * count], changes[q * count]);
    }
    for (int p = 0; p < 3; p++) {
        const complex128 *change = signal->changes + p * count;
        slope[p] = creal(inner(change, 1, unexplained, 1, count));
        for (int q = 0; q <= p; q++) curvature[3 * p + q] = curvature[3 * q + p] = sums[p][q];
        for (Index k = 0; k < n; k++)
            coupling[p * n + k] = inner(weighed + k * count, 1, change, 1, count);
    }
}

KERNEL(likelihood_derivatives) {
    Signal signal;
    signal.spectrum = input(call, NPY_CDOUBLE, "f");
    signal.changes = input(call, NPY_CDOUBLE, "3f");
    signal.amplitudes = input(call, NPY_CDOUBLE, "n");
    const complex128 *inverse = input(call, NPY_CDOUBLE, "nn");
    signal.matched = input(call, NPY_CDOUBLE, "fn");
    signal.table = input(call, NPY_CDOUBLE, "fnn");
    signal.count = size(call, 'f');
    signal.n = size(call, 'n');
    double *slope = output(call, NPY_DOUBLE, "3");
    double *curvature = output(call, NPY_DOUBLE, "33");
    complex128 *coupling = output(call, NPY_CDOUBLE, "3n");
    double *free_curvature = output(call, NPY_DOUBLE, "33");
    set_size(call, 'w', signal.n + 1);
    complex128 *work = scratch(call, NPY_CDOUBLE, "wf");
    if (call->failed) return;
    differentiate(&signal, work, slope, curvature, coupling);
    const Index n = signal.n;
    memcpy(free_curvature, curvature, 9 * sizeof *curvature);
    for (int p = 0; p < 3; p++)
        for (Index k = 0; k < n; k++) {
            complex128 left = inner(coupling + p * n, 1, inverse + k, n, n);
            for (int q = 0; q < 3; q++)
                free_curvature[3 * p + q] -= creal(left * coupling[q * n + k]);
        }
}

KERNEL(weighed_sum) {
    const complex128 *spectrum = input(call, NPY_CDOUBLE, "f");
    const double *table = input(call, NPY_CDOUBLE, "fnn");
    double *sum = output(call, NPY_CDOUBLE, "nn");
    const Index n = size(call, 'n');
    if (!call->failed) weigh_table(spectrum, table, size(call, 'f'), 2 * n * n, sum);
}

MODULE(EXPORT(best_amplitudes), EXPORT(likelihood_derivatives), EXPORT(weighed_sum))
