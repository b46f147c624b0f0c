#include "doubles.h"

typedef double Real;
typedef ComplexDoubles Row;
#include "fourier.h"

/* Transforms the `columns` of a table, and keeps the results at these `places`. */
VECTORIZED void transform_columns(
    const Transform *plan, const complex128 *table, Index rows, Index columns, Row *lanes,
    const npy_intp *places, Index count, complex128 *out
) {
    for (Index first = 0; first < columns; first += DOUBLE_LANES) {
        const int used = lesser(DOUBLE_LANES, columns - first);
        for (Index row = 0; row < rows; row++)
            for (int lane = 0; lane < DOUBLE_LANES; lane++) {
                complex128 value = table[row * columns + first + lesser(lane, used - 1)];
                lanes[row].re[lane] = creal(value);
                lanes[row].im[lane] = cimag(value);
            }
        transform(plan, lanes, rows);
        for (Index k = 0; k < count; k++) {
            const Row *result = plan->series + places[k];
            for (int lane = 0; lane < used; lane++)
                out[k * columns + first + lane] = CMPLX(result->re[lane], result->im[lane]);
        }
    }
}

KERNEL(spectrum_in) {
    const complex128 *samples = input(call, NPY_CDOUBLE, "tc");
    Transform plan = plan_transform(call, input_integer(call));
    const npy_intp *bins = input(call, NPY_INTP, "f");
    const Index rows = size(call, 't');
    require(call, rows <= plan.size, "there are more samples than the size");
    complex128 *spectrum = output(call, NPY_CDOUBLE, "fc");
    npy_intp *places = scratch(call, NPY_INTP, "f");
    Row *lanes = vector_scratch(call, 2 * rows);
    for (Index k = 0; k < size(call, 'f') && !call->failed; k++) {
        require(call, -plan.size <= bins[k] && bins[k] < plan.size, "there is no such bin");
        /* The FFT is its inverse, read backwards. */
        if (!call->failed) places[k] = -bins[k] & (plan.size - 1);
    }
    if (call->failed) return;
    const Index columns = size(call, 'c');
    transform_columns(&plan, samples, rows, columns, lanes, places, size(call, 'f'), spectrum);
}

KERNEL(series_between) {
    const complex128 *spectra = input(call, NPY_CDOUBLE, "fc");
    Transform plan = plan_transform(call, input_integer(call));
    const Index first = input_integer(call);
    const Index last = lesser(input_integer(call), plan.size);
    const Index rows = size(call, 'f');
    require(call, rows <= plan.size, "there are more frequencies than the size");
    require(call, first >= 0 && last >= 0, "a delay is negative");
    set_size(call, 't', last - lesser(first, last));
    complex128 *series = output(call, NPY_CDOUBLE, "tc");
    npy_intp *places = scratch(call, NPY_INTP, "t");
    Row *lanes = vector_scratch(call, 2 * rows);
    if (call->failed) return;
    for (Index k = 0; k < size(call, 't'); k++) places[k] = first + k;
    const Index columns = size(call, 'c');
    transform_columns(&plan, spectra, rows, columns, lanes, places, size(call, 't'), series);
}

VECTORIZED void project_each(
    const complex128 *data, const complex128 *responses, Index count, Index channels, Index n,
    complex128 *out
) {
    for (Index f = 0; f < count; f++, responses += channels * n, data += channels)
        for (Index k = 0; k < n; k++) out[f * n + k] = inner(responses + k, n, data, 1, channels);
}

KERNEL(project) {
    const complex128 *data = input(call, NPY_CDOUBLE, "fc");
    const complex128 *responses = input(call, NPY_CDOUBLE, "fcn");
    complex128 *out = output(call, NPY_CDOUBLE, "fn");
    if (call->failed) return;
    project_each(data, responses, size(call, 'f'), size(call, 'c'), size(call, 'n'), out);
}

INLINE void take_out(const complex128 *unit, complex128 *vector, Index channels) {
    complex128 along = inner(unit, 1, vector, 1, channels);
    for (Index c = 0; c < channels; c++) vector[c] -= unit[c] * along;
}

KERNEL(outside_span) {
    const complex128 *data = input(call, NPY_CDOUBLE, "fc");
    const complex128 *responses = input(call, NPY_CDOUBLE, "fcn");
    complex128 *left = output(call, NPY_CDOUBLE, "fc");
    complex128 *units = scratch(call, NPY_CDOUBLE, "nc");
    if (call->failed) return;
    const Index channels = size(call, 'c');
    const Index n = size(call, 'n');
    memcpy(left, data, size(call, 'f') * channels * sizeof *data);
    for (Index f = 0; f < size(call, 'f'); f++)
        for (Index k = 0; k < n; k++) {
            complex128 *unit = units + k * channels;
            for (Index c = 0; c < channels; c++) unit[c] = responses[(f * channels + c) * n + k];
            for (Index j = 0; j < k; j++) take_out(units + j * channels, unit, channels);
            double scale = 1 / sqrt(creal(inner(unit, 1, unit, 1, channels)) + 1e-300);
            for (Index c = 0; c < channels; c++) unit[c] *= scale;
            take_out(unit, left + f * channels, channels);
        }
}

MODULE(EXPORT(spectrum_in), EXPORT(series_between), EXPORT(project), EXPORT(outside_span))
