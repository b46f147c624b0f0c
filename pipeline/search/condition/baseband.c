#include "floats.h"

/* So many outputs share each load of the taps, and their sums fill half of the registers. */
enum { TOGETHER = 4 };

/* The taps' parts are padded with zeros to whole vectors, and the samples are `padded` likewise. */
VECTORIZED void decimate_channel(
    const float *padded, const float *taps_re, const float *taps_im, Index length,
    Index decimation, Index count, complex128 *out, Index out_stride
) {
    for (Index first = 0; first < count; first += TOGETHER) {
        ComplexFloats sums[TOGETHER] = {0};
        const float *windows[TOGETHER];
        for (int j = 0; j < TOGETHER; j++)
            windows[j] = padded + lesser(first + j, count - 1) * decimation;
        for (Index k = 0; k < length; k += LANES) {
            for (int j = 0; j < TOGETHER; j++) {
                Floats samples = FLOATS_AT(windows[j] + k);
                sums[j].re += samples * FLOATS_AT(taps_re + k);
                sums[j].im += samples * FLOATS_AT(taps_im + k);
            }
        }
        for (int j = 0; j < TOGETHER; j++) {
            complex128 sum = CMPLX(sum_of_lanes(&sums[j].re), sum_of_lanes(&sums[j].im));
            out[lesser(first + j, count - 1) * out_stride] = sum;
        }
    }
}

KERNEL(decimate) {
    Index stride = 0;
    const float *rows = input_rows(call, NPY_FLOAT, "cn", &stride);
    const complex64 *taps = input(call, NPY_CFLOAT, "k");
    Index decimation = input_integer(call);
    Index samples = size(call, 'n');
    Index length = size(call, 'k');
    require(call, decimation > 0 && length > 0 && samples >= length, "nothing to filter");
    if (call->failed) return;
    Index count = (samples - length) / decimation + 1;
    Index whole = rounded_up(length, LANES);
    set_size(call, 'm', count);
    set_size(call, 'e', whole + LANES);
    complex128 *out = output(call, NPY_CDOUBLE, "mc");
    float *taps_re = vector_scratch(call, 2 * whole / LANES);
    float *ending = scratch(call, NPY_FLOAT, "e");
    if (call->failed) return;

    float *taps_im = taps_re + whole;
    for (Index k = 0; k < whole; k++) {
        taps_re[k] = k < length ? crealf(taps[k]) : 0;
        taps_im[k] = k < length ? cimagf(taps[k]) : 0;
    }
    /* The last windows would read past the row's end, so they are taken from a padded copy. */
    Index inside = samples < whole ? 0 : (samples - whole) / decimation + 1;
    Index channels = size(call, 'c');
    for (Index channel = 0; channel < channels; channel++) {
        const float *row = rows + channel * stride;
        complex128 *column = out + channel;
        decimate_channel(row, taps_re, taps_im, whole, decimation, inside, column, channels);
        if (inside == count) continue;
        memset(ending, 0, size(call, 'e') * sizeof(float));
        memcpy(ending, row + inside * decimation, (samples - inside * decimation) * sizeof(float));
        column += inside * channels;
        decimate_channel(
            ending, taps_re, taps_im, whole, decimation, count - inside, column, channels);
    }
}

MODULE(EXPORT(decimate))
