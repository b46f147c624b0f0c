"""Each class's p-value is uniform for its own waves, which needs the right degrees of freedom."""

import numpy as np
import pytest

from pipeline.physics.quadrupole import wave_frame
from pipeline.physics.theories import NewmanPenrose, classify

WAVES = 4000


@pytest.mark.parametrize("knows_axis", [False, True])
@pytest.mark.parametrize(
    "name, amplitudes",
    [("O1", {"phi22": 50}), ("N2", {"psi4": 50 + 30j}), ("N3", {"psi4": 50 + 30j, "phi22": 25})],
)
def test_p_values_are_uniform_for_waves_of_the_class(name, amplitudes, knows_axis):
    rng = np.random.default_rng(1)
    axes = rng.standard_normal((WAVES, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    g = NewmanPenrose(**amplitudes).mode_amplitudes(wave_frame(axes))
    g = g + rng.standard_normal(g.shape)
    p_values = classify(g, sigma=1, axis=axes if knows_axis else None).p_values[name]
    # Four standard deviations are 0.018. One degree of freedom more or less moves it by 0.1.
    assert p_values.mean() == pytest.approx(0.5, abs=4 / np.sqrt(12 * WAVES))
