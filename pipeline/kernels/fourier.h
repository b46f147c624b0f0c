/* An inverse FFT of several spectra at once, each in a lane.
 *
 * Before including this, define `Real` as float or double, and `Row` as the complex vector of it.
 */
#pragma once

#include "doubles.h"

typedef struct {
    Index size;
    /* The cosine and the sine of 2πk / size, for half a turn. */
    Real *roots;
    /* The result of the latest transform. */
    Row *series;
} Transform;

/* It takes the size 'z'. */
static inline Transform plan_transform(Call *call, Index size) {
    require(call, size > 0 && size <= 1 << 28 && !(size & (size - 1)), "the size is no power of 2");
    if (call->failed) return (Transform){0};
    Transform plan = {.size = size};
    plan.roots = vector_scratch(call, size / DOUBLE_LANES + 1);
    plan.series = vector_scratch(call, 2 * size);
    if (call->failed) return plan;
    complex128 *roots = (complex128 *)plan.series; /* which is still free */
    roots[0] = 1;
    for (Index known = 1; known < size / 2; known *= 2) {
        complex128 step = phase_factor(2 * M_PI * known / size);
        for (Index k = 0; k < known; k++) roots[known + k] = roots[k] * step;
    }
    for (Index k = 0; k < size / 2; k++) {
        plan.roots[2 * k] = creal(roots[k]);
        plan.roots[2 * k + 1] = cimag(roots[k]);
    }
    return plan;
}

INLINE void put(Row *place, const Row *value) {
    place->re = value->re;
    place->im = value->im;
}

/* a + w b and a - w b, in their places. */
INLINE void butterfly(Row *a, Row *b, Real cosine, Real sine) {
    Row sum = {a->re + cosine * b->re - sine * b->im, a->im + cosine * b->im + sine * b->re};
    b->re = 2 * a->re - sum.re;
    b->im = 2 * a->im - sum.im;
    put(a, &sum);
}

/* Joins each four transforms of this length into one: two stages in one pass over the memory. */
INLINE void join_fours(const Transform *plan, Index length) {
    const Index stride = plan->size / (4 * length);
    for (Row *block = plan->series; block < plan->series + plan->size; block += 4 * length)
        for (Index k = 0; k < length; k++) {
            Row *at = block + k;
            Row a = {at->re, at->im};
            Row b = {at[length].re, at[length].im};
            Row c = {at[2 * length].re, at[2 * length].im};
            Row d = {at[3 * length].re, at[3 * length].im};
            const Real *root = plan->roots + 4 * k * stride;
            butterfly(&a, &b, root[0], root[1]);
            butterfly(&c, &d, root[0], root[1]);
            root = plan->roots + 2 * k * stride;
            butterfly(&a, &c, root[0], root[1]);
            butterfly(&b, &d, -root[1], root[0]);
            put(at, &a);
            put(at + length, &b);
            put(at + 2 * length, &c);
            put(at + 3 * length, &d);
        }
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
    Index length = copies;
    for (; 4 * length <= size; length *= 4) join_fours(plan, length);
    for (Index k = 0; length < size && k < length; k++)
        butterfly(series + k, series + length + k, plan->roots[2 * k], plan->roots[2 * k + 1]);
}
