#include "doubles.h"

KERNEL(spectrum_of) {
    const double *offsets_hz = input(call, NPY_DOUBLE, "f");
    bool is_ringdown = input_integer(call);
    double time_s = input_real(call);
    double offset_hz = input_real(call);
    double tau_s = input_real(call);
    complex128 *spectrum = output(call, NPY_CDOUBLE, "f");
    const Index count = size(call, 'f');
    if (call->failed || !count) return;
    double step_hz = count > 1 ? (offsets_hz[count - 1] - offsets_hz[0]) / (count - 1) : 0;
    complex128 step = phase_factor(-2 * M_PI * time_s * step_hz);
    complex128 delay = phase_factor(-2 * M_PI * time_s * offsets_hz[0]);
    for (Index f = 0; f < count; f++, delay *= step) {
        double x = M_PI * tau_s * (offsets_hz[f] - offset_hz);
        spectrum[f] = is_ringdown ? delay / CMPLX(1, 2 * x) : delay * exp(-x * x);
    }
}

KERNEL(log_derivatives_of) {
    const double *offsets_hz = input(call, NPY_DOUBLE, "f");
    bool is_ringdown = input_integer(call);
    double offset_hz = input_real(call);
    double tau_s = input_real(call);
    complex128 *by_time = output(call, NPY_CDOUBLE, "3f");
    if (call->failed) return;
    const Index count = size(call, 'f');
    complex128 *by_frequency = by_time + count;
    complex128 *by_width = by_frequency + count;
    for (Index f = 0; f < count; f++) {
        double detuning = offsets_hz[f] - offset_hz;
        by_time[f] = CMPLX(0, -2 * M_PI * detuning);
        by_width[f] = is_ringdown ? 1 / (by_time[f] - 1 / tau_s) : -detuning * detuning;
        by_frequency[f] = is_ringdown ? CMPLX(0, -2 * M_PI) * by_width[f] : detuning;
    }
}

MODULE(EXPORT(spectrum_of), EXPORT(log_derivatives_of))
