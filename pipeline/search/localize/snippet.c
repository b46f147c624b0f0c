#include "doubles.h"

KERNEL(vertex) {
    const double *snr2 = input(call, NPY_DOUBLE, "t");
    const Index count = size(call, 't');
    require(call, count > 0, "the series is empty");
    if (call->failed) return;
    Index at = 0;
    for (Index k = 1; k < count && !isnan(snr2[at]); k++)
        if (!(snr2[k] <= snr2[at])) at = k;
    double shift = 0;
    double height = snr2[at];
    if (0 < at && at < count - 1) {
        double least = at_least(1e-3 * height, 1e-300);
        double before = log(at_least(snr2[at - 1], least));
        double top = log(at_least(height, least));
        double after = log(at_least(snr2[at + 1], least));
        shift = (after - before) / at_least(2 * (2 * top - before - after), 1e-300);
        height = exp(top + shift * (after - before) / 4);
    }
    output_real(call, at + shift);
    output_real(call, height);
}

MODULE(EXPORT(vertex))
