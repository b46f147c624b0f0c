/* Eight single-precision numbers that are worked on at once, on any processor. */
#pragma once

#include "kernel.h"

/* The functions here are always inlined, so how a vector would be passed does not matter. */
#pragma GCC diagnostic ignored "-Wpsabi"

enum { LANES = 8 };

/* It may lie anywhere in an array of floats. */
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
/* A comparison's result: -1 in the lanes where it holds, and 0 in the others. */
typedef int Truths __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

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
    float halves[LANES / 2];
    for (int lane = 0; lane < LANES / 2; lane++) halves[lane] = (*v)[lane] + (*v)[lane + LANES / 2];
    return (halves[0] + halves[2]) + (halves[1] + halves[3]);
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
