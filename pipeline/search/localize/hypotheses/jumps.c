#include "doubles.h"

/* Each lane is a length of slip. `work` has room for two values of each sinusoid. */
VECTORIZED void fit_each_slip(
    const complex128 *one_sample, const complex128 *z, const complex128 *gram, Index count,
    Index longest, ComplexDoubles *work, complex128 *overlaps, double *sizes
) {
    ComplexDoubles *turned = work;
    ComplexDoubles *changes = work + count;
    for (Index k = 0; k < count; k++) {
        complex128 power = one_sample[k];
        for (int lane = 0; lane < DOUBLE_LANES; lane++, power *= one_sample[k]) {
            turned[k].re[lane] = creal(power);
            turned[k].im[lane] = cimag(power);
        }
    }
    for (Index first = 0; first < longest; first += DOUBLE_LANES) {
        ComplexDoubles overlap = {0};
        Doubles size = {0};
        for (Index k = 0; k < count; k++) {
            ComplexDoubles c = changes[k] = (ComplexDoubles){turned[k].re - 1, turned[k].im};
            overlap.re += c.re * creal(z[k]) + c.im * cimag(z[k]);
            overlap.im += c.re * cimag(z[k]) - c.im * creal(z[k]);
            /* The matrix is Hermitian, so each entry below its diagonal counts twice. */
            const complex128 *row = gram + k * count;
            ComplexDoubles sum = {c.re * (creal(row[k]) / 2), c.im * (creal(row[k]) / 2)};
            for (Index j = 0; j < k; j++) {
                sum.re += creal(row[j]) * changes[j].re - cimag(row[j]) * changes[j].im;
                sum.im += creal(row[j]) * changes[j].im + cimag(row[j]) * changes[j].re;
            }
            size += 2 * (c.re * sum.re + c.im * sum.im);

            complex128 step = one_sample[k];
            for (int power = 1; power < DOUBLE_LANES; power *= 2) step *= step;
            Doubles re = turned[k].re * creal(step) - turned[k].im * cimag(step);
            turned[k].im = turned[k].re * cimag(step) + turned[k].im * creal(step);
            turned[k].re = re;
        }
        for (int lane = 0; lane < lesser(DOUBLE_LANES, longest - first); lane++) {
            overlaps[first + lane] = CMPLX(overlap.re[lane], overlap.im[lane]);
            sizes[first + lane] = size[lane] + 1e-300;
        }
    }
}

KERNEL(slip_fits) {
    const complex128 *one_sample = input(call, NPY_CDOUBLE, "sk");
    const complex128 *z = input(call, NPY_CDOUBLE, "k");
    const complex128 *gram = input(call, NPY_CDOUBLE, "kk");
    set_size(call, 'l', input_integer(call));
    complex128 *overlaps = output(call, NPY_CDOUBLE, "sl");
    double *sizes = output(call, NPY_DOUBLE, "sl");
    const Index count = size(call, 'k');
    const Index longest = size(call, 'l');
    ComplexDoubles *work = vector_scratch(call, 4 * count);
    if (call->failed) return;
    for (Index s = 0; s < size(call, 's'); s++, overlaps += longest, sizes += longest)
        fit_each_slip(one_sample + s * count, z, gram, count, longest, work, overlaps, sizes);
}

MODULE(EXPORT(slip_fits))
