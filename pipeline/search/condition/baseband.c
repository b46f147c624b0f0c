#include "floats.h"

/* So many outputs share each load of the taps, and their sums fill half of the registers. */
enum { TOGETHER = 4 };

/* PAIR_SUMS adds neighbouring lanes, within each four of `a` and of `b`. */
#if VECTOR_BYTES == 32
#define REVERSED(v) ((Floats){v[7], v[6], v[5], v[4], v[3], v[2], v[1], v[0]})
#define PAIR_SUMS(a, b)                                                                           \
    ((Floats){a[0], a[2], b[0], b[2], a[4], a[6], b[4], b[6]} +                                   \
     (Floats){a[1], a[3], b[1], b[3], a[5], a[7], b[5], b[7]})
#define OVER_FOURS(v, lane) (v[lane] + v[4 + lane])
#else
#define REVERSED(v) ((Floats){v[3], v[2], v[1], v[0]})
#define PAIR_SUMS(a, b) ((Floats){a[0], a[2], b[0], b[2]} + (Floats){a[1], a[3], b[1], b[3]})
#define OVER_FOURS(v, lane) v[lane]
#endif

typedef struct {
    const ComplexFloats *taps; /* up to the middle one, which is halved, and then zeros */
    Index vectors;
    Index length;
    Index decimation;
} Filter;

/* Adds up the lanes of two sums at once. */
INLINE void total(const ComplexFloats sums[2], complex128 *first, complex128 *second) {
    Floats of_first = PAIR_SUMS(sums[0].re, sums[0].im);
    Floats of_second = PAIR_SUMS(sums[1].re, sums[1].im);
    Floats of_both = PAIR_SUMS(of_first, of_second);
    *first = CMPLX(OVER_FOURS(of_both, 0), OVER_FOURS(of_both, 1));
    *second = CMPLX(OVER_FOURS(of_both, 2), OVER_FOURS(of_both, 3));
}

/* Each window is read from both ends towards its middle. */
VECTORIZED void decimate_row(
    const Filter *filter, const float *row, Index count, complex128 *out, Index out_stride
) {
    for (Index first = 0; first < count; first += TOGETHER) {
        ComplexFloats sums[TOGETHER] = {0};
        const float *windows[TOGETHER];
        complex128 *places[TOGETHER];
        for (int j = 0; j < TOGETHER; j++) {
            Index n = lesser(first + j, count - 1);
            windows[j] = row + n * filter->decimation;
            places[j] = out + n * out_stride;
        }
        for (Index v = 0; v < filter->vectors; v++) {
            for (int j = 0; j < TOGETHER; j++) {
                Floats earlier = FLOATS_AT(windows[j] + v * LANES);
                Floats later = FLOATS_AT(windows[j] + filter->length - (v + 1) * LANES);
                later = REVERSED(later);
                sums[j].re += filter->taps[v].re * (earlier + later);
                sums[j].im += filter->taps[v].im * (earlier - later);
            }
        }
        for (int j = 0; j < TOGETHER; j += 2) total(sums + j, places[j], places[j + 1]);
    }
}

KERNEL(decimate) {
    Index stride = 0;
    const float *rows = input_rows(call, NPY_FLOAT, "cn", &stride);
    const complex64 *earlier_taps = input(call, NPY_CFLOAT, "k");
    Filter filter = {.decimation = input_integer(call)};
    Index middle = size(call, 'k') - 1;
    filter.length = 2 * middle + 1;
    filter.vectors = middle / LANES + 1;
    require(call, middle >= 4, "too few taps to fill a vector");
    require(call, filter.decimation > 0 && size(call, 'n') >= filter.length, "nothing to filter");
    if (call->failed) return;
    Index count = (size(call, 'n') - filter.length) / filter.decimation + 1;
    set_size(call, 'm', count);
    complex128 *out = output(call, NPY_CDOUBLE, "mc");
    ComplexFloats *taps = vector_scratch(call, 2 * filter.vectors);
    if (call->failed) return;

    for (Index k = 0; k < filter.vectors * LANES; k++) {
        complex64 tap = k < middle ? earlier_taps[k] : k == middle ? earlier_taps[k] / 2 : 0;
        taps[k / LANES].re[k % LANES] = crealf(tap);
        taps[k / LANES].im[k % LANES] = cimagf(tap);
    }
    filter.taps = taps;
    Index channels = size(call, 'c');
    for (Index channel = 0; channel < channels; channel++)
        decimate_row(&filter, rows + channel * stride, count, out + channel, channels);
}

MODULE(EXPORT(decimate))
