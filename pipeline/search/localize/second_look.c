#include "floats.h"

typedef float Real;
typedef ComplexFloats Row;
#include "fourier.h"

typedef struct {
    const float *spectra;
    const complex64 *normalization;
    const complex64 *matched;
    Index templates;
    Index frequencies;
    Index modes;
    Index first;
    Index lags;
} Search;

/* Of the templates from `from` on, each in a lane. `work` has room for two spectra, and for each
 * mode's series. */
VECTORIZED void search_lanes(
    const Search *search, const Transform *plan, Index from, Row *work, float *statistic
) {
    const Index count = search->frequencies;
    const Index modes = search->modes;
    const Index lags = search->lags;
    const int used = lesser(LANES, search->templates - from);
    Floats *spectra = (Floats *)work;
    Row *overlaps = work + count;
    Row *z = overlaps + count;
    for (Index f = 0; f < count; f++)
        for (int lane = 0; lane < LANES; lane++)
            spectra[f][lane] = search->spectra[(from + lesser(lane, used - 1)) * count + f];
    for (Index m = 0; m < modes; m++) {
        for (Index f = 0; f < count; f++) {
            overlaps[f].re = crealf(search->matched[f * modes + m]) * spectra[f];
            overlaps[f].im = cimagf(search->matched[f * modes + m]) * spectra[f];
        }
        transform(plan, overlaps, count);
        memcpy(z + m * lags, plan->series + search->first, lags * sizeof *z);
    }

    /* The matrices are lower triangular, so each mode's series can be replaced, the last first. */
    for (Index m = modes - 1; m >= 0; m--)
        for (Index n = m; n >= 0; n--) {
            Row factor = {0};
            for (int lane = 0; lane < used; lane++) {
                complex64 entry = search->normalization[((from + lane) * modes + m) * modes + n];
                factor.re[lane] = crealf(entry);
                factor.im[lane] = cimagf(entry);
            }
            for (Index lag = 0; lag < lags; lag++) {
                const Row *x = z + n * lags + lag;
                Row *sum = z + m * lags + lag;
                Floats re = factor.re * x->re - factor.im * x->im;
                Floats im = factor.re * x->im + factor.im * x->re;
                if (n < m) {
                    re += sum->re;
                    im += sum->im;
                }
                sum->re = re;
                sum->im = im;
            }
        }
    for (Index lag = 0; lag < lags; lag++) {
        Floats sum = {0};
        for (const Row *x = z + lag; x < z + modes * lags; x += lags)
            sum += x->re * x->re + x->im * x->im;
        for (int lane = 0; lane < used; lane++) statistic[(from + lane) * lags + lag] = sum[lane];
    }
}

KERNEL(bank_over_time) {
    Search search;
    search.spectra = input(call, NPY_FLOAT, "tf");
    search.normalization = input(call, NPY_CFLOAT, "tmm");
    search.matched = input(call, NPY_CFLOAT, "fm");
    Transform plan = plan_transform(call, input_integer(call));
    search.first = input_integer(call);
    Index last = lesser(input_integer(call), plan.size);
    search.templates = size(call, 't');
    search.frequencies = size(call, 'f');
    search.modes = size(call, 'm');
    require(call, search.frequencies <= plan.size, "there are more frequencies than the size");
    require(call, 0 <= search.first && search.first < last, "there are no such delays");
    if (call->failed) return;
    search.lags = last - search.first;
    set_size(call, 'l', search.lags);
    float *statistic = output(call, NPY_FLOAT, "tl");
    Row *work = vector_scratch(call, 2 * (2 * search.frequencies + search.modes * search.lags));
    if (call->failed) return;
    for (Index from = 0; from < search.templates; from += LANES)
        search_lanes(&search, &plan, from, work, statistic);
}

MODULE(EXPORT(bank_over_time))
