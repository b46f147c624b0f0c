/* Several double-precision numbers that are worked on at once, and sums of complex ones. */
#pragma once

#include "floats.h"

enum { DOUBLE_LANES = VECTOR_BYTES / sizeof(double) };

/* As large as `Floats`, so `vector_scratch` has room for either. */
typedef double Doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));

typedef struct {
    Doubles re;
    Doubles im;
} ComplexDoubles;

INLINE double squared(complex128 z) { return creal(z) * creal(z) + cimag(z) * cimag(z); }

/* Re(conj(a) b) */
INLINE double real_product(complex128 a, complex128 b) {
    return creal(a) * creal(b) + cimag(a) * cimag(b);
}

/* As numpy's `maximum`, it keeps a value that is not a number. */
INLINE double at_least(double value, double least) { return value < least ? least : value; }

INLINE complex128 phase_factor(double radians) { return CMPLX(cos(radians), sin(radians)); }

/* The sum of conj(a) b. Strides are in items. */
INLINE complex128 inner(
    const complex128 *a, Index a_stride, const complex128 *b, Index b_stride, Index count
) {
    typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
    Pair by_real = {0};
    Pair by_imaginary = {0};
    for (Index k = 0; k < count; k++) {
        Pair parts = *(const Pair *)(a + k * a_stride);
        by_real += parts * creal(b[k * b_stride]);
        by_imaginary += parts * cimag(b[k * b_stride]);
    }
    return CMPLX(by_real[0] + by_imaginary[1], by_imaginary[0] - by_real[1]);
}
