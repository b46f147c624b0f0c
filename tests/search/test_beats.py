"""Peaks of the likelihood that lie a beat of the resonances apart."""

import numpy as np
import pytest

from pipeline.physics.likelihood import fit_direction, patterns
from pipeline.search.localize.beats import Rival, widening_for


def fit_of(tilt, snr2):
    axis = np.array([np.sin(tilt), 0, np.cos(tilt)])
    signal = patterns(axis) @ np.array([1, 1j])
    return fit_direction(signal * np.sqrt(snr2) / np.linalg.norm(signal), np.eye(5))


def test_a_rival_widens_the_error_by_its_odds_and_its_distance():
    best = fit_of(0.0, 400)
    own = best.error_radius()

    def radius(tilt, snr2):
        return own * widening_for([Rival(0.012, fit_of(tilt, snr2))], best, 1.0)

    assert radius(0.8, 380) == own
    assert radius(0.0, 399) == pytest.approx(own, rel=0.02)
    # With odds of 1 to 20, the best peak must give 94.5% of its own, which takes 1.12 times as far.
    assert radius(0.8, 394) == pytest.approx(1.12 * own, rel=0.03)
    assert radius(0.8, 399) > 0.8
