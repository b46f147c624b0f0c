/* In the bank's loops each lane is a step, since every step is treated alike. */
#include "floats.h"

/* So many templates share each load of the data. */
enum { TOGETHER = 4 };
enum { MOST_MODES = 6 };

/* A row of `Bank.layout`. */
typedef struct {
    long templates;
    long half;
    long stride;
} Level;

/* The samples at one distance on either side of a template's centre. */
typedef struct {
    ComplexFloats sum;
    ComplexFloats difference;
} Pair;

typedef struct {
    const Level *levels;
    Index level_count;
    const complex64 *taps;
    Index taps_width;
    const complex64 *matrices;
    Index templates;
    Index step;
    Index reach;
    Index steps;
    ComplexFloats *windows; /* shape (reach + step, modes) */
    Pair *pairs;            /* shape (modes, half + 1) */
    Floats *totals;         /* for each template, over its evaluations */
    float *statistic;
    float *means;
    float *peak;
} Scan;

/* The samples that each of `lanes` steps reaches. Spare lanes repeat the last. */
INLINE void gather(Scan *scan, const complex64 *matched, Index lanes, const int modes) {
    for (int lane = 0; lane < LANES; lane++) {
        const complex64 *samples = matched + lesser(lane, lanes - 1) * scan->step * modes;
        for (Index k = 0; k < (scan->reach + scan->step) * modes; k++) {
            scan->windows[k].re[lane] = crealf(samples[k]);
            scan->windows[k].im[lane] = cimagf(samples[k]);
        }
    }
}

/* A template's earlier taps are the conjugates of its later ones, so pairs halve the work. */
INLINE void pair_up(Scan *scan, Index centre, Index half, const int modes) {
    for (int mode = 0; mode < modes; mode++) {
        const ComplexFloats *middle = scan->windows + centre * modes + mode;
        Pair *pairs = scan->pairs + mode * (half + 1);
        pairs[0] = (Pair){.sum = *middle};
        for (Index lag = 1; lag <= half; lag++) {
            ComplexFloats later = middle[lag * modes];
            ComplexFloats earlier = middle[-lag * modes];
            pairs[lag].sum = (ComplexFloats){later.re + earlier.re, later.im + earlier.im};
            pairs[lag].difference = (ComplexFloats){later.re - earlier.re, later.im - earlier.im};
        }
    }
}

/* One mode through each of these templates. */
INLINE void correlate(
    const Pair *pairs, Index half, const complex64 *taps[TOGETHER], ComplexFloats z[][MOST_MODES],
    int mode
) {
    ComplexFloats sums[TOGETHER] = {0};
    for (Index lag = 0; lag <= half; lag++) {
        Floats sum_re = pairs[lag].sum.re;
        Floats sum_im = pairs[lag].sum.im;
        Floats difference_re = pairs[lag].difference.re;
        Floats difference_im = pairs[lag].difference.im;
        for (int j = 0; j < TOGETHER; j++) {
            sums[j].re += crealf(taps[j][lag]) * sum_re;
            sums[j].im += crealf(taps[j][lag]) * sum_im;
            sums[j].re -= cimagf(taps[j][lag]) * difference_im;
            sums[j].im += cimagf(taps[j][lag]) * difference_re;
        }
    }
    for (int j = 0; j < TOGETHER; j++) z[j][mode] = sums[j];
}

/* |matrix z|², for a lower triangular matrix. */
INLINE void normalized_square(
    const complex64 *matrix, const ComplexFloats *z, const int modes, Floats *square
) {
    *square = (Floats){0};
#pragma GCC unroll 6
    for (int row = 0; row < modes; row++) {
        ComplexFloats sum = {0};
#pragma GCC unroll 6
        for (int mode = 0; mode <= row; mode++)
            add_product(&sum, matrix[row * modes + mode], &z[mode]);
        *square += sum.re * sum.re + sum.im * sum.im;
    }
}

INLINE void store_lanes(float *out, const Floats *values, Index lanes) {
    if (lanes == LANES) *(Floats *)out = *values;
    else memcpy(out, values, lanes * sizeof(float));
}

/* Every template of a level, at one of its evaluations. `statistic` is the first template's row. */
INLINE void evaluate(
    Scan *scan, const Level *level, Index first, float *statistic, Index lanes, const int modes,
    Floats *peak
) {
    Index evaluations = scan->step / level->stride;
    for (Index group = 0; group < level->templates; group += TOGETHER) {
        Index count = lesser(TOGETHER, level->templates - group);
        const complex64 *taps[TOGETHER];
        for (int j = 0; j < TOGETHER; j++)
            taps[j] = scan->taps + (first + group + lesser(j, count - 1)) * scan->taps_width;
        ComplexFloats z[TOGETHER][MOST_MODES];
        for (int mode = 0; mode < modes; mode++)
            correlate(scan->pairs + mode * (level->half + 1), level->half, taps, z, mode);
        for (Index j = 0; j < count; j++) {
            Index template = first + group + j;
            Floats square;
            normalized_square(scan->matrices + template * modes * modes, z[j], modes, &square);
            store_lanes(statistic + (group + j) * evaluations * scan->steps, &square, lanes);
            scan->totals[template] += square;
            *peak = WHERE(square > *peak, square, *peak);
        }
    }
}

INLINE void scan_steps(Scan *scan, const complex64 *matched, Index step, const int modes) {
    Index lanes = lesser(LANES, scan->steps - step);
    gather(scan, matched + step * scan->step * modes, lanes, modes);
    memset(scan->totals, 0, scan->templates * sizeof(Floats));
    Floats peak = {0};
    Index first = 0;
    float *statistic = scan->statistic + step;
    for (const Level *level = scan->levels; level < scan->levels + scan->level_count; level++) {
        Index evaluations = scan->step / level->stride;
        for (Index evaluation = 0; evaluation < evaluations; evaluation++) {
            Index last = scan->reach + (evaluation + 1) * level->stride - 1;
            pair_up(scan, last - level->half, level->half, modes);
            evaluate(scan, level, first, statistic + evaluation * scan->steps, lanes, modes, &peak);
        }
        for (Index template = first; template < first + level->templates; template++) {
            Floats mean = scan->totals[template] / (float)evaluations;
            for (Index lane = 0; lane < lanes; lane++)
                scan->means[(step + lane) * scan->templates + template] = mean[lane];
        }
        first += level->templates;
        statistic += level->templates * evaluations * scan->steps;
    }
    store_lanes(scan->peak + step, &peak, lanes);
}

/* A constant number of modes lets the compiler unroll the loops over them. */
VECTORIZED void scan_all(Scan *scan, const complex64 *matched, bool breathing) {
    for (Index step = 0; step < scan->steps; step += LANES) {
        if (breathing) scan_steps(scan, matched, step, 6);
        else scan_steps(scan, matched, step, 5);
    }
}

/* How many values of the statistic a step has. Refuses levels that do not fit the arrays. */
static Index count_slots(Call *call, const Scan *scan) {
    Index templates = 0;
    Index slots = 0;
    for (const Level *level = scan->levels; level < scan->levels + scan->level_count; level++) {
        require(call, 0 < level->templates && level->templates <= scan->templates, "a bad count");
        require(call, 0 <= level->half && level->half < scan->taps_width, "a bad length");
        require(call, level->stride > 0 && scan->step % level->stride == 0, "a bad stride");
        if (call->failed) return 0;
        templates += level->templates;
        slots += level->templates * (scan->step / level->stride);
    }
    require(call, templates == scan->templates, "the levels do not add up to the templates");
    return slots;
}

KERNEL(bank_statistic) {
    Scan scan;
    const complex64 *matched = input(call, NPY_CFLOAT, "nm");
    scan.levels = input(call, NPY_LONG, "l3");
    scan.taps = input(call, NPY_CFLOAT, "tk");
    scan.matrices = input(call, NPY_CFLOAT, "tmm");
    scan.step = input_integer(call);
    scan.level_count = size(call, 'l');
    scan.templates = size(call, 't');
    scan.taps_width = size(call, 'k');
    scan.reach = 2 * (scan.taps_width - 1);
    Index modes = size(call, 'm');
    Index samples = size(call, 'n') - scan.reach;
    require(call, modes == 5 || modes == 6, "there must be five or six modes");
    require(call, scan.step > 0 && samples > 0 && samples % scan.step == 0, "not whole steps");
    require(call, scan.taps_width > 0, "no taps");
    if (call->failed) return;
    scan.steps = samples / scan.step;
    set_size(call, 's', scan.steps);
    set_size(call, 'v', count_slots(call, &scan));
    scan.statistic = output(call, NPY_FLOAT, "vs");
    scan.means = output(call, NPY_FLOAT, "st");
    scan.peak = output(call, NPY_FLOAT, "s");
    scan.windows = vector_scratch(call, 2 * modes * (scan.reach + scan.step));
    scan.pairs = vector_scratch(call, 4 * modes * scan.taps_width);
    scan.totals = vector_scratch(call, scan.templates);
    if (call->failed) return;
    scan_all(&scan, matched, modes == 6);
}

KERNEL(step_power) {
    const complex64 *samples = input(call, NPY_CFLOAT, "nc");
    Index step = input_integer(call);
    require(call, step > 0 && size(call, 'n') % step == 0, "not whole steps");
    if (call->failed) return;
    set_size(call, 's', size(call, 'n') / step);
    float *power = output(call, NPY_FLOAT, "sc");
    if (call->failed) return;
    Index channels = size(call, 'c');
    for (Index row = 0; row < size(call, 's'); row++) {
        for (Index channel = 0; channel < channels; channel++) {
            const complex64 *x = samples + row * step * channels + channel;
            float sum = 0;
            for (Index k = 0; k < step; k++, x += channels)
                sum += crealf(*x) * crealf(*x) + cimagf(*x) * cimagf(*x);
            power[row * channels + channel] = sum / step;
        }
    }
}

MODULE(EXPORT(bank_statistic), EXPORT(step_power))
