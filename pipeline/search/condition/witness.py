"""Whether an auxiliary channel, such as a seismometer or a cosmic-ray counter, saw something."""

import numpy as np

from pipeline.physics.arrays import Array

BASELINE_S = 2.0
_MAD_TO_SIGMA = 1.4826


def disturbed(baseline: Array, window: Array, threshold_sigma: float) -> bool:
    """Whether `window` strays from what came before it.

    Samples that are missing (NaN) say nothing.
    """
    baseline = baseline[:: len(baseline) // 2048 | 1]
    baseline = baseline[np.isfinite(baseline)]
    window = window[np.isfinite(window)]
    if len(baseline) < 16 or not len(window):
        return False
    centre = np.median(baseline)
    # A counter rests at zero, so that its median deviation is zero too.
    sigma = _MAD_TO_SIGMA * np.median(np.abs(baseline - centre)) or baseline.std()
    return bool(max(window.max() - centre, centre - window.min()) > threshold_sigma * sigma)
