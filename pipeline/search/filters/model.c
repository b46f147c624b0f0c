#include "kernel.h"

static const double NEGLIGIBLE = 1e-4;

/* Of S and of S², summed over frequency. */
typedef struct {
    double first;
    double second;
} Traces;

/* With S = gain × information × precision, for which `s` is room. */
INLINE void add_traces(
    double gain, const complex128 *information, const complex128 *precision, Index modes,
    complex128 *restrict s, Traces *traces
) {
    for (Index i = 0; i < modes; i++) {
        for (Index j = 0; j < modes; j++) {
            complex128 sum = 0;
            for (Index k = 0; k < modes; k++)
                sum += information[i * modes + k] * precision[k * modes + j];
            s[i * modes + j] = gain * sum;
        }
    }
    for (Index i = 0; i < modes; i++) {
        traces->first += creal(s[i * modes + i]);
        for (Index j = 0; j < modes; j++)
            traces->second += creal(s[i * modes + j] * s[j * modes + i]);
    }
}

VECTORIZED double of_template(
    const double *gain, const complex128 *precision, const complex128 *information,
    const double *density, Index bins, Index modes, complex128 *room
) {
    double passed = 0;
    for (Index f = 0; f < bins; f++) passed += gain[f] * density[f];
    Traces traces = {0};
    for (Index f = 0; f < bins; f++, information += modes * modes) {
        if (!(gain[f] * density[f] > NEGLIGIBLE * passed / bins)) continue;
        /* A constant number of modes lets the compiler unroll the loops over them. */
        if (modes == 5) add_traces(gain[f], information, precision, 5, room, &traces);
        else add_traces(gain[f], information, precision, modes, room, &traces);
    }
    return traces.first * traces.first / (bins * traces.second);
}

KERNEL(independent_values) {
    const double *gains = input(call, NPY_DOUBLE, "tf");
    const complex128 *precisions = input(call, NPY_CDOUBLE, "tmm");
    const complex128 *information = input(call, NPY_CDOUBLE, "fmm");
    double *values = output(call, NPY_DOUBLE, "t");
    double *density = scratch(call, NPY_DOUBLE, "f");
    complex128 *room = scratch(call, NPY_CDOUBLE, "mm");
    if (call->failed) return;
    Index bins = size(call, 'f');
    Index modes = size(call, 'm');
    for (Index f = 0; f < bins; f++) {
        density[f] = 0;
        for (Index i = 0; i < modes; i++)
            density[f] += creal(information[(f * modes + i) * modes + i]);
    }
    /* A large bank takes milliseconds, in a refit that must not hold up a candidate. */
    Py_BEGIN_ALLOW_THREADS
    for (Index t = 0; t < size(call, 't'); t++) {
        const complex128 *precision = precisions + t * modes * modes;
        const double *gain = gains + t * bins;
        values[t] = of_template(gain, precision, information, density, bins, modes, room);
    }
    Py_END_ALLOW_THREADS
}

MODULE(EXPORT(independent_values))
