"""Stated errors hold the truth nine times in ten. benchmarks/errors.py counts thousands."""

import numpy as np
import pytest
from searching import antenna, error_deg, search

from pipeline.simulate import Population, as_built

CONFIG = as_built(antenna("tiga", 20, input={"sample_rate_hz": 8192}), 1)
WAVES = 100
# Four standard deviations of a share of 0.9 among so many.
SCATTER = 4 * np.sqrt(0.9 * 0.1 / WAVES)


def waves_of(shape, snr):
    end_s = 21 + WAVES * 0.25
    options = {"snr": snr, "shapes": (shape,), "duration_s": (0.003, 0.012)}
    return search(CONFIG, end_s + 1, [Population(start_s=21, end_s=end_s, every_s=0.25, **options)])


@pytest.mark.parametrize("shape", ["burst", "sine_gaussian", "ringdown"])
def test_errors_of_direction_time_and_strain_are_neither_too_small_nor_too_large(shape):
    waves = waves_of(shape, (10, 40)).waves
    assert len(waves) > 0.9 * WAVES
    directions = [1.645 * error_deg(t, c) / c["error90_deg"] for t, c in waves]
    times = [(c["gps_ns"] - t.gps_ns) / 1e9 / c["time_error_s"] for t, c in waves]
    # Of a burst only strain × duration is measured.
    strains = [
        (c["strain"] - t.strain * (t.duration_s / c["duration_s"] if shape == "burst" else 1))
        / c["strain_error"]
        for t, c in waves
        if (c["shape"] == "burst") == (shape == "burst")
    ]
    for pulls in np.abs(directions), np.abs(times), np.abs(strains):
        assert np.mean(pulls < 1.645) > 0.9 - SCATTER
        # For a normal distribution it is 0.67, with a scatter of 0.08 here.
        assert np.median(pulls) > 0.3


def test_a_faint_ringdown_that_is_taken_for_another_shape_has_the_wider_time_error():
    mistaken = [(t, c) for t, c in waves_of("ringdown", 9).waves if c["shape"] != "ringdown"]
    pulls = [(c["gps_ns"] - t.gps_ns) / 1e9 / c["time_error_s"] for t, c in mistaken]
    # With the errors of the mistaken shape alone it is about 6.
    assert len(pulls) > 12 and np.median(pulls) < 2.5
