#include "doubles.h"

enum { MOST_MODES = 6, MOST_POLARIZATIONS = 3 };

KERNEL(pattern_table) {
    const double *axes = input(call, NPY_DOUBLE, "d3");
    const double *tensors = input(call, NPY_DOUBLE, "p33");
    const double *duals = input(call, NPY_DOUBLE, "m9");
    double *table = output(call, NPY_DOUBLE, "pmd");
    if (call->failed) return;
    const Index count = size(call, 'd');
    const Index modes = size(call, 'm');
    for (Index d = 0; d < count; d++) {
        double x = axes[3 * d], y = axes[3 * d + 1], z = axes[3 * d + 2];
        double sine = hypot(x, y);
        double across = sine ? -x / sine : 1;
        double along = sine ? y / sine : 0;
        double frame[3][3] = {{across * z, along, x}, {-along * z, across, y}, {sine, 0, z}};
        for (Index p = 0; p < size(call, 'p'); p++) {
            const double *tensor = tensors + 9 * p;
            double half[3][3] = {0};
            double turned[9] = {0};
            for (int i = 0; i < 3; i++)
                for (int j = 0; j < 3; j++)
                    for (int k = 0; k < 3; k++) half[i][j] += frame[i][k] * tensor[3 * k + j];
            for (int i = 0; i < 3; i++)
                for (int j = 0; j < 3; j++)
                    for (int k = 0; k < 3; k++) turned[3 * i + j] += half[i][k] * frame[j][k];
            for (Index m = 0; m < modes; m++) {
                double amplitude = 0;
                for (int k = 0; k < 9; k++) amplitude += duals[9 * m + k] * turned[k];
                table[(p * modes + m) * count + d] = amplitude;
            }
        }
    }
}

typedef struct {
    const double *table;
    Index count;
    const complex128 *z;
    Index samples;
    const complex128 *information;
} Problem;

/* a -= conj(b) c */
INLINE void take_out(ComplexDoubles *a, const ComplexDoubles *b, const ComplexDoubles *c) {
    a->re -= b->re * c->re + b->im * c->im;
    a->im -= b->re * c->im - b->im * c->re;
}

/* Of `lanes` directions from `first` on. */
INLINE void power_in_lanes(
    const Problem *problem, const int kinds, const int modes, Index first, int lanes, double *power
) {
    Doubles patterns[MOST_POLARIZATIONS][MOST_MODES];
    for (int p = 0; p < kinds; p++)
        for (int m = 0; m < modes; m++) {
            Doubles row = {0};
            const double *from = problem->table + (p * modes + m) * problem->count + first;
            memcpy(&row, from, lanes * sizeof *from);
            patterns[p][m] = row;
        }

    ComplexDoubles gram[MOST_POLARIZATIONS][MOST_POLARIZATIONS];
    for (int q = 0; q < kinds; q++) {
        for (int p = 0; p <= q; p++) gram[p][q] = (ComplexDoubles){0};
        for (int m = 0; m < modes; m++) {
            ComplexDoubles weighed = {0};
            for (int n = 0; n < modes; n++) {
                weighed.re += creal(problem->information[m * modes + n]) * patterns[q][n];
                weighed.im += cimag(problem->information[m * modes + n]) * patterns[q][n];
            }
            for (int p = 0; p <= q; p++) gram[p][q].re += patterns[p][m] * weighed.re;
            for (int p = 0; p < q; p++) gram[p][q].im += patterns[p][m] * weighed.im;
        }
    }

    Doubles pivots[MOST_POLARIZATIONS];
    ComplexDoubles factors[MOST_POLARIZATIONS][MOST_POLARIZATIONS];
    for (int p = 0; p < kinds; p++) {
        Doubles diagonal = gram[p][p].re;
        for (int k = 0; k < DOUBLE_LANES; k++) diagonal[k] = at_least(diagonal[k], 1e-300);
        pivots[p] = 1 / diagonal;
        for (int q = p + 1; q < kinds; q++) {
            factors[p][q] = (ComplexDoubles){gram[p][q].re * pivots[p], gram[p][q].im * pivots[p]};
            for (int r = q; r < kinds; r++) take_out(&gram[q][r], &factors[p][q], &gram[p][r]);
        }
    }

    Doubles sum = {0};
    for (Index sample = 0; sample < problem->samples; sample++) {
        const complex128 *z = problem->z + sample * modes;
        ComplexDoubles along[MOST_POLARIZATIONS];
        for (int q = 0; q < kinds; q++) {
            along[q] = (ComplexDoubles){0};
            for (int m = 0; m < modes; m++) {
                along[q].re += creal(z[m]) * patterns[q][m];
                along[q].im += cimag(z[m]) * patterns[q][m];
            }
            for (int p = 0; p < q; p++) take_out(&along[q], &factors[p][q], &along[p]);
            sum += (along[q].re * along[q].re + along[q].im * along[q].im) * pivots[q];
        }
    }
    memcpy(power + first, &sum, lanes * sizeof *power);
}

VECTORIZED void power_everywhere(const Problem *problem, int kinds, int modes, double *power) {
    const Index whole = problem->count - problem->count % DOUBLE_LANES;
    Index first = 0;
    /* The usual sizes as constants, which lets the compiler keep the sums in registers. */
    for (; modes == 5 && kinds == 1 && first < whole; first += DOUBLE_LANES)
        power_in_lanes(problem, 1, 5, first, DOUBLE_LANES, power);
    for (; modes == 5 && kinds == 2 && first < whole; first += DOUBLE_LANES)
        power_in_lanes(problem, 2, 5, first, DOUBLE_LANES, power);
    for (; first < whole; first += DOUBLE_LANES)
        power_in_lanes(problem, kinds, modes, first, DOUBLE_LANES, power);
    if (first < problem->count)
        power_in_lanes(problem, kinds, modes, first, problem->count - first, power);
}

KERNEL(power_of_patterns) {
    const double *table = input(call, NPY_DOUBLE, "pmd");
    const complex128 *z = input(call, NPY_CDOUBLE, "sm");
    const complex128 *information = input(call, NPY_CDOUBLE, "mm");
    require(call, size(call, 'p') <= MOST_POLARIZATIONS, "too many polarizations");
    require(call, size(call, 'm') <= MOST_MODES, "too many modes");
    double *power = output(call, NPY_DOUBLE, "d");
    if (call->failed) return;
    Problem problem = {table, size(call, 'd'), z, size(call, 's'), information};
    power_everywhere(&problem, size(call, 'p'), size(call, 'm'), power);
}

KERNEL(summits) {
    const double *axes = input(call, NPY_DOUBLE, "d3");
    const double *power = input(call, NPY_DOUBLE, "d");
    double least_power = input_real(call);
    double near_cosine = input_real(call);
    set_size(call, 'h', input_integer(call));
    npy_intp *high = scratch(call, NPY_INTP, "h");
    npy_intp *found = scratch(call, NPY_INTP, "h");
    if (call->failed) return;
    const Index most = size(call, 'h');
    Index count = 0;
    for (Index d = 0; d < size(call, 'd'); d++) { /* an insertion sort, which keeps the highest */
        if (!(power[d] >= least_power)) continue;
        Index at = count < most ? count++ : most;
        for (; at > 0 && power[high[at - 1]] < power[d]; at--)
            if (at < most) high[at] = high[at - 1];
        if (at < most) high[at] = d;
    }
    require(call, count > 0, "no direction has so much power");
    Index kept = 0;
    for (Index k = 0; k < count; k++) {
        const double *a = axes + 3 * high[k];
        bool is_summit = true;
        for (Index j = 0; j < k && is_summit; j++) {
            const double *b = axes + 3 * high[j];
            is_summit = fabs(a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) <= near_cosine;
        }
        if (is_summit) found[kept++] = high[k];
    }
    set_size(call, 'k', kept);
    double *result = output(call, NPY_DOUBLE, "k3");
    if (call->failed) return;
    for (Index k = 0; k < kept; k++) memcpy(result + 3 * k, axes + 3 * found[k], 3 * sizeof *axes);
}

MODULE(EXPORT(pattern_table), EXPORT(power_of_patterns), EXPORT(summits))
