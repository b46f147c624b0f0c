#include "doubles.h"

/* As in uncertainty.py. */
enum { NEWTON_STEPS = 2 };
static const double TRUSTED_GAIN = 3.0 * 3.0;

typedef struct {
    const double *offsets_hz;
    const complex128 *matched;
    const double *sensitivity;
    Index count;
} Signal;

/* A template at time zero. */
typedef struct {
    complex128 *spectrum;
    /* The derivative of the spectrum's logarithm in frequency. */
    complex128 *by_frequency;
    /* Of the weights, which are the squared spectrum times the sensitivity. */
    double size;
    double mean_hz;
    complex128 mean_by_frequency;
} Shape;

INLINE void make_shape(
    const Signal *signal, bool is_ringdown, bool is_burst, double tau_s, double offset_hz,
    Shape *shape
) {
    double size = 1e-300;
    double sum_hz = 0;
    complex128 sum = 0;
    for (Index f = 0; f < signal->count; f++) {
        double x = M_PI * tau_s * (signal->offsets_hz[f] - offset_hz);
        complex128 value = is_ringdown ? 1 / CMPLX(1, 2 * x) : exp(-x * x);
        complex128 change = is_ringdown ? CMPLX(0, 2 * M_PI * tau_s) * value : 2 * M_PI * tau_s * x;
        shape->spectrum[f] = value;
        shape->by_frequency[f] = is_burst ? 0 : change;
        double weight = squared(value) * signal->sensitivity[f];
        size += weight;
        sum_hz += weight * signal->offsets_hz[f];
        sum += weight * shape->by_frequency[f];
    }
    shape->size = size;
    shape->mean_hz = sum_hz / size;
    shape->mean_by_frequency = sum / size;
}

/* Of the log likelihood, in time (t) and frequency (f). */
typedef struct {
    complex128 z;
    double slope_t, slope_f;
    double tt, tf, ff;
} Parabola;

INLINE Parabola parabola_at(const Signal *signal, const Shape *shape, double time_s) {
    const double *offsets_hz = signal->offsets_hz;
    const Index last = signal->count - 1;
    double step_hz = last ? (offsets_hz[last] - offsets_hz[0]) / last : 0;
    complex128 step = phase_factor(2 * M_PI * time_s * step_hz);
    complex128 advance = phase_factor(2 * M_PI * time_s * offsets_hz[0]);
    complex128 z = 0, along_t = 0, along_f = 0;
    double tt = 0, tf = 0, ff = 0;
    for (Index f = 0; f <= last; f++, advance *= step) {
        complex128 overlap = conj(shape->spectrum[f]) * advance * signal->matched[f];
        complex128 by_t = CMPLX(0, -2 * M_PI * (offsets_hz[f] - shape->mean_hz));
        complex128 by_f = shape->by_frequency[f] - shape->mean_by_frequency;
        double weight = squared(shape->spectrum[f]) * signal->sensitivity[f];
        z += overlap;
        along_t += conj(by_t) * overlap;
        along_f += conj(by_f) * overlap;
        tt += weight * squared(by_t);
        tf += weight * real_product(by_t, by_f);
        ff += weight * squared(by_f);
    }
    complex128 amplitude = z / shape->size;
    double scale = squared(z) / shape->size / shape->size;
    double slope_t = real_product(amplitude, along_t);
    double slope_f = real_product(amplitude, along_f);
    return (Parabola){z, slope_t, slope_f, scale * tt, scale * tf, scale * ff};
}

KERNEL(fit_ladder) {
    Signal signal;
    signal.offsets_hz = input(call, NPY_DOUBLE, "f");
    signal.matched = input(call, NPY_CDOUBLE, "f");
    signal.sensitivity = input(call, NPY_DOUBLE, "f");
    signal.count = size(call, 'f');
    const double *taus_s = input(call, NPY_DOUBLE, "t");
    const Index gaussians = input_integer(call);
    const double *starts_hz = input(call, NPY_DOUBLE, "t");
    const double middle_s = input_real(call);
    const double *prior_curvatures = input(call, NPY_DOUBLE, "2");
    require(call, signal.count > 0, "there are no frequencies");
    double *peaks = output(call, NPY_DOUBLE, "t");
    double *volumes = output(call, NPY_DOUBLE, "t");
    double *times_s = output(call, NPY_DOUBLE, "t");
    double *time_variances = output(call, NPY_DOUBLE, "t");
    double *amplitudes = output(call, NPY_DOUBLE, "t");
    Shape shape = {scratch(call, NPY_CDOUBLE, "f"), scratch(call, NPY_CDOUBLE, "f")};
    if (call->failed) return;
    for (Index k = 0; k < size(call, 't'); k++) {
        double offset_hz = starts_hz[k];
        for (int turn = 0; turn < NEWTON_STEPS; turn++) {
            make_shape(&signal, k >= gaussians, k == 0, taus_s[k], offset_hz, &shape);
            if (turn == 0) times_s[k] = middle_s - cimag(shape.mean_by_frequency) / (2 * M_PI);
            Parabola p = parabola_at(&signal, &shape, times_s[k]);
            p.tt += prior_curvatures[0];
            p.ff += prior_curvatures[1];
            double determinant = p.tt * p.ff - p.tf * p.tf;
            double step_t = (p.ff * p.slope_t - p.tf * p.slope_f) / determinant;
            double step_f = (p.tt * p.slope_f - p.tf * p.slope_t) / determinant;
            double gain = step_t * p.slope_t + step_f * p.slope_f;
            double trusted = sqrt(TRUSTED_GAIN / at_least(gain, TRUSTED_GAIN));
            times_s[k] += trusted * step_t;
            offset_hz += trusted * step_f;
            peaks[k] = squared(p.z) / shape.size + (gain > TRUSTED_GAIN ? TRUSTED_GAIN : gain);
            volumes[k] = 1 / sqrt(fabs(determinant));
            time_variances[k] = p.ff / determinant;
            amplitudes[k] = cabs(p.z) / shape.size;
        }
    }
}

MODULE(EXPORT(fit_ladder))
