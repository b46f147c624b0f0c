#include "floats.h"

typedef struct {
    float low;
    float high;
} Range;

INLINE Range joined(Range a, Range b) {
    return (Range){a.low < b.low ? a.low : b.low, a.high > b.high ? a.high : b.high};
}

/* Of finite samples. Any other sample makes a lane of `poison` NaN. */
INLINE Range range_of(const float *samples, Index count, Floats *poison) {
    Range range = {samples[0], samples[0]};
    if (count < LANES) {
        for (Index k = 0; k < count; k++) {
            range = joined(range, (Range){samples[k], samples[k]});
            *poison += samples[k] * 0;
        }
        return range;
    }
    /* The last vector may overlap the one before, which changes no extreme. */
    Floats low = FLOATS_AT(samples + count - LANES);
    Floats high = low;
    Floats zeros = low * 0;
    for (Index k = 0; k + LANES < count; k += LANES) {
        Floats v = FLOATS_AT(samples + k);
        low = WHERE(v < low, v, low);
        high = WHERE(v > high, v, high);
        zeros += v * 0;
    }
    *poison += zeros;
    for (int lane = 0; lane < LANES; lane++) range = joined(range, (Range){low[lane], high[lane]});
    return range;
}

/* How many samples share the commoner extreme. */
INLINE int ties_at(const float *samples, Index count, Range range) {
    int at_low = 0;
    int at_high = 0;
    for (Index k = 0; k < count; k++) {
        at_low += samples[k] == range.low;
        at_high += samples[k] == range.high;
    }
    return at_low > at_high ? at_low : at_high;
}

VECTORIZED void survey_row(
    const float *row, Index count, Index step, Index cells, float *size, float *span, long *ties
) {
    Floats poison = {0};
    Range overall = {0, 0};
    float least_span = INFINITY;
    int most_ties = 0;
    Index cell = step / cells;
    for (const float *samples = row; samples < row + count; samples += step) {
        Range of_step = {INFINITY, -INFINITY};
        for (Index at = 0; at < step; at += cell) {
            Range range = range_of(samples + at, cell, &poison);
            float difference = range.high - range.low;
            least_span = difference < least_span ? difference : least_span;
            of_step = joined(of_step, range);
        }
        int tied = ties_at(samples, step, of_step);
        most_ties = tied > most_ties ? tied : most_ties;
        overall = joined(overall, of_step);
    }
    bool finite = sum_of_lanes(&poison) == 0;
    *size = finite ? fmaxf(overall.high, -overall.low) : INFINITY;
    *span = finite ? least_span : 0;
    *ties = finite ? most_ties : 0;
}

KERNEL(survey) {
    Index stride = 0;
    const float *rows = input_rows(call, NPY_FLOAT, "cn", &stride);
    Index step = input_integer(call);
    Index cells = input_integer(call);
    Index count = size(call, 'n');
    bool whole = step > 0 && cells > 0 && count > 0 && count % step == 0 && step % cells == 0;
    require(call, whole, "the rows are not whole steps of whole cells");
    float *sizes = output(call, NPY_FLOAT, "c");
    float *spans = output(call, NPY_FLOAT, "c");
    long *ties = output(call, NPY_LONG, "c");
    if (call->failed) return;
    for (Index c = 0; c < size(call, 'c'); c++)
        survey_row(rows + c * stride, count, step, cells, sizes + c, spans + c, ties + c);
}

MODULE(EXPORT(survey))
