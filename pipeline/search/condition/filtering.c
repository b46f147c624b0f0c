#include "floats.h"

/* The sums of so many outputs, and one input, fill the registers. */
enum { MOST_TOGETHER = 6 };
/* Samples are taken apart in pieces that stay in the nearest cache. */
enum { PIECE = 256 };

typedef struct {
    const complex64 *taps;
    Index length;
    Index outputs;
    Index inputs;
} Filter;

/* Each input's real parts and then its imaginary parts, as rows of `width` padded with zeros. */
INLINE void take_apart(const complex64 *x, Index count, Index inputs, float *planes, Index width) {
    for (Index input = 0; input < inputs; input++) {
        float *re = planes + 2 * input * width;
        float *im = re + width;
        for (Index n = 0; n < count; n++) {
            re[n] = crealf(x[n * inputs + input]);
            im[n] = cimagf(x[n * inputs + input]);
        }
        for (Index n = count; n < width; n++) re[n] = im[n] = 0;
    }
}

/* `together` outputs from `first` on, at `count` times. Each lane is a time. */
INLINE void filter_outputs(
    const Filter *filter, Index first, const int together, const float *planes, Index width,
    Index count, complex64 *out
) {
    const Index inputs = filter->inputs;
    for (Index at = 0; at < count; at += LANES) {
        ComplexFloats sums[MOST_TOGETHER] = {0};
        for (Index input = 0; input < inputs; input++) {
            const float *re = planes + 2 * input * width + at;
            const complex64 *taps = filter->taps + first * inputs + input;
            for (Index k = 0; k < filter->length; k++, taps += filter->outputs * inputs) {
                ComplexFloats x = {FLOATS_AT(re + k), FLOATS_AT(re + width + k)};
                for (int j = 0; j < together; j++) add_product(&sums[j], taps[j * inputs], &x);
            }
        }
        for (int j = 0; j < together; j++) {
            ComplexFloats sum = sums[j];
            for (Index lane = 0; lane < lesser(LANES, count - at); lane++)
                out[(at + lane) * filter->outputs + first + j] = CMPLXF(sum.re[lane], sum.im[lane]);
        }
    }
}

VECTORIZED void filter_piece(
    const Filter *filter, const complex64 *x, Index count, float *planes, complex64 *out
) {
    Index width = rounded_up(count, LANES) + filter->length - 1;
    take_apart(x, count + filter->length - 1, filter->inputs, planes, width);
    Index first = 0;
    /* A constant number of outputs lets the compiler keep their sums in registers. */
    for (; filter->outputs - first >= 6; first += 6)
        filter_outputs(filter, first, 6, planes, width, count, out);
    for (; filter->outputs - first >= 5; first += 5)
        filter_outputs(filter, first, 5, planes, width, count, out);
    for (; first < filter->outputs; first++)
        filter_outputs(filter, first, 1, planes, width, count, out);
}

KERNEL(filter_in_single) {
    const complex64 *x = input(call, NPY_CFLOAT, "ni");
    const complex64 *taps = input(call, NPY_CFLOAT, "koi");
    Filter filter = {taps, size(call, 'k'), size(call, 'o'), size(call, 'i')};
    Index count = size(call, 'n') - filter.length + 1;
    require(call, filter.length > 0 && count > 0, "nothing to filter");
    set_size(call, 'm', count);
    set_size(call, 'w', PIECE + filter.length);
    complex64 *out = output(call, NPY_CFLOAT, "mo");
    float *planes = scratch(call, NPY_FLOAT, "i2w");
    if (call->failed) return;
    for (Index at = 0; at < count; at += PIECE) {
        Index piece = lesser(PIECE, count - at);
        filter_piece(&filter, x + at * filter.inputs, piece, planes, out + at * filter.outputs);
    }
}

MODULE(EXPORT(filter_in_single))
