/* Several single-precision numbers that are worked on at once. */
#pragma once

#include "kernel.h"

/* The functions here are always inlined, so how a vector would be passed does not matter. */
#pragma GCC diagnostic ignored "-Wpsabi"

enum { LANES = VECTOR_BYTES / sizeof(float) };

/* It may lie anywhere in an array of floats. */
typedef float Floats __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
/* A comparison's result: -1 in the lanes where it holds, and 0 in the others. */
typedef int Truths __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));

typedef struct {
    Floats re;
    Floats im;
} ComplexFloats;

#define FLOATS_AT(address) (*(const Floats *)(address))
#define WHERE(truths, yes, no) ((Floats)(((truths) & (Truths)(yes)) | (~(truths) & (Truths)(no))))

/* Room for so many vectors, each within one line of the cache. It takes the size 'z'. */
static inline void *vector_scratch(Call *call, Index count) {
    set_size(call, 'z', (count + 1) * LANES);
    char *room = scratch(call, NPY_FLOAT, "z");
    return room ? room + -(uintptr_t)room % sizeof(Floats) : NULL;
}

INLINE float sum_of_lanes(const Floats *v) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += (*v)[lane];
    return sum;
}

/* sum += factor × x */
INLINE void add_product(ComplexFloats *sum, complex64 factor, const ComplexFloats *x) {
    sum->re += crealf(factor) * x->re;
    sum->im += crealf(factor) * x->im;
    sum->re -= cimagf(factor) * x->im;
    sum->im += cimagf(factor) * x->re;
}

INLINE Index lesser(Index a, Index b) { return a < b ? a : b; }

INLINE Index rounded_up(Index count, Index unit) { return (count + unit - 1) / unit * unit; }
