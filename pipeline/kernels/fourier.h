/* An inverse FFT of several spectra at once, each in a lane.
 *
 * Before including this, define `Real` as float or double, and `Row` as the complex vector of it.
 */
#pragma once

#include "doubles.h"

typedef struct {
    Index size;
    /* exp(2πi k / size), for half a turn. */
    complex128 *roots;
    /* The result of the latest transform. */
    Row *series;
} Transform;

/* It takes the size 'z'. */
static inline Transform plan_transform(Call *call, Index size) {
    require(call, size > 0 && size <= 1 << 28 && !(size & (size - 1)), "the size is no power of 2");
    if (call->failed) return (Transform){0};
    Transform plan = {size, vector_scratch(call, size / 4 + 1), vector_scratch(call, 2 * size)};
    if (call->failed) return plan;
    plan.roots[0] = 1;
    for (Index known = 1; known < size / 2; known *= 2) {
        complex128 step = phase_factor(2 * M_PI * known / size);
        for (Index k = 0; k < known; k++) plan.roots[known + k] = plan.roots[k] * step;
    }
    return plan;
}

/* series[t] = Σ spectrum[k] exp(2πi kt / size), of at most `size` values. By Cooley and Tukey's
 * decimation in time, whose first stages only copy if most of the spectrum is padding. */
INLINE void transform(const Transform *plan, const Row *spectrum, Index count) {
    const Index size = plan->size;
    Row *series = plan->series;
    Index copies = size;
    while (size / copies < count) copies /= 2;
    for (Index k = 0, reversed = 0; k < size / copies; k++) {
        for (Index copy = 0; copy < copies; copy++) {
            series[reversed + copy].re = k < count ? spectrum[k].re : (Row){0}.re;
            series[reversed + copy].im = k < count ? spectrum[k].im : (Row){0}.im;
        }
        Index bit = size / 2;
        for (; reversed & bit; bit /= 2) reversed ^= bit;
        reversed |= bit;
    }
    for (Index half = copies; half < size; half *= 2) {
        const Index stride = size / (2 * half);
        for (Index k = 0; k < half; k++) {
            Real cosine = creal(plan->roots[k * stride]);
            Real sine = cimag(plan->roots[k * stride]);
            for (Index at = k; at < size; at += 2 * half) {
                Row *even = series + at;
                Row *odd = even + half;
                Row a = {even->re, even->im};
                Row b = {cosine * odd->re - sine * odd->im, cosine * odd->im + sine * odd->re};
                even->re = a.re + b.re;
                even->im = a.im + b.im;
                odd->re = a.re - b.re;
                odd->im = a.im - b.im;
            }
        }
    }
}
