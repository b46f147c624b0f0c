"""Whether an auxiliary channel, such as a seismometer or a cosmic-ray counter, saw something."""

import numpy as np

from pipeline.physics.arrays import Array

BASELINE_S = 2.0
_MAD_TO_SIGMA = 1.4826  # for a normal distribution
_BASELINE_SAMPLES = 2048  # measure the scatter to 3%
_FEWEST_SAMPLES = 16


def disturbed(baseline: Array, window: Array, threshold_sigma: float) -> bool:
    """Whether `window` strays, either way, from what came before it. NaN says nothing."""
    if baseline.dtype.kind == "c":
        in_phase = disturbed(baseline.real, window.real, threshold_sigma)
        return in_phase or disturbed(baseline.imag, window.imag, threshold_sigma)
    odd_stride = len(baseline) // _BASELINE_SAMPLES | 1
    baseline = baseline[::odd_stride]
    baseline = baseline[np.isfinite(baseline)]
    window = window[np.isfinite(window)]
    if len(baseline) < _FEWEST_SAMPLES or not len(window):
        return False
    centre = np.median(baseline)
    # A counter rests at zero, so that its median deviation is zero too.
    sigma = _MAD_TO_SIGMA * np.median(np.abs(baseline - centre)) or baseline.std()
    return bool(max(window.max() - centre, centre - window.min()) > threshold_sigma * sigma)
